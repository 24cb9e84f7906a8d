"""Comparisons, export and plots."""
