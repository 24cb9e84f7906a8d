"""Lewbel's estimators, of a triangular and of a simultaneous system. Pickles of format 1 look for `Lewbel` here."""

from jaxeiv.estimators.lewbel.lewbel import Lewbel

__all__ = ["Lewbel"]
