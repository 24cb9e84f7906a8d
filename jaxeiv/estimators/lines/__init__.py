"""Lines through points that have errors in every coordinate."""
