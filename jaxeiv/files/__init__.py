"""Reading data files and taking any kind of table. Nothing here uses JAX."""
