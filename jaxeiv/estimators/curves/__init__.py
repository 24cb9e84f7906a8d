"""Estimators of a user's own curve."""
