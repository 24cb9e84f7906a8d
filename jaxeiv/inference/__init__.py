"""Tests, confidence sets and bounds on arrays. Results are NumPy values, so none of this runs under ``jit``."""

from jaxeiv.inference.identified_set import Bounds, bounds
from jaxeiv.inference.inversion import conf_set
from jaxeiv.inference.wald import delta, difference_test, wald_test

__all__ = ["Bounds", "bounds", "conf_set", "delta", "difference_test", "wald_test"]
