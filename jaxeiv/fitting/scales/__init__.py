"""The coefficients of a generalised linear model on other scales."""
