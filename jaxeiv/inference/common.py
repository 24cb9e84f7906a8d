"""What the modules of this package share."""

from dataclasses import replace
from numbers import Real

import numpy as np

from jaxeiv.engine.errors import EstimationError, InputError
from jaxeiv.engine.result import Estimate
from jaxeiv.engine.run import Inputs
from jaxeiv.engine.variance.covariance import HAC, Robust


def require_alpha(alpha: float) -> None:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}")


def require_ok(estimate: Estimate) -> None:
    if np.ndim(estimate.status.code):
        raise InputError("this is a batch of estimates; take one with jax.tree.map(lambda a: a[i], estimates)")
    if estimate.status.code != 0:
        raise EstimationError(estimate.status.message)


def with_full_influences(inputs: Inputs) -> Inputs:
    """The same inputs with `Robust` in place of the textbook's formula or the bootstrap."""
    return inputs if isinstance(inputs.cov, HAC) else replace(inputs, cov=Robust())
