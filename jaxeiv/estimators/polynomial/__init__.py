"""Polynomials in mismeasured regressors."""

from jaxeiv.estimators.polynomial.polynomial import Polynomial

__all__ = ["Polynomial"]
