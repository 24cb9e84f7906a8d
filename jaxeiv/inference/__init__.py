"""Tests, confidence sets and bounds on arrays, and the summary of a Monte Carlo study.

`delta`, `wald_test`, `difference_test` and `bounds` return NumPy values, and also run under ``jit`` and ``vmap``.

Examples:
    >>> import jaxeiv as eiv
    >>> estimate = eiv.estimate(eiv.OLS(), [1.0, 3.0, 2.0, 6.0], [0.0, 1.0, 2.0, 3.0])
    >>> print(eiv.inference.wald_test(estimate, lambda params: params[0]).df)
    1.0
"""

from jaxeiv.inference.bounding import Bounds, bounds
from jaxeiv.inference.conf_sets import conf_set
from jaxeiv.inference.delta_method import delta
from jaxeiv.inference.difference import difference_test
from jaxeiv.inference.monte_carlo import monte_carlo_table
from jaxeiv.inference.wald import wald_test

__all__ = ["Bounds", "bounds", "conf_set", "delta", "difference_test", "monte_carlo_table", "wald_test"]
