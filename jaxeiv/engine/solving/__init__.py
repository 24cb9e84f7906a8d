"""Least squares, searches, weight matrices, and the derivative of an optimum."""
