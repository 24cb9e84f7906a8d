"""Lewbel's estimators, of a triangular and of a simultaneous system."""

from jaxeiv.estimators.lewbel.lewbel import Lewbel

__all__ = ["Lewbel"]
