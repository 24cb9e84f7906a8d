"""Influences, the covariances built from them, and tests."""
