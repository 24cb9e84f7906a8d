"""Bounds for when the drivers may be correlated with the product of the errors (Lewbel 2012, Theorem 3)."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxeiv.core.arrays import prepare
from jaxeiv.core.covariance import Robust, Textbook
from jaxeiv.core.driver import Inputs, run
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Row, Solution
from jaxeiv.core.result import Estimate
from jaxeiv.core.sample import Sample
from jaxeiv.estimators.lewbel import Lewbel
from jaxeiv.estimators.linear import all_coefficients, error_mix, partial_out
from jaxeiv.inference.common import interval_limits, require_alpha, require_ok


class Bounds(NamedTuple):
    """Each coefficient's identified set, and limits that cover the whole of that set."""

    low: Float[np.ndarray, "k"]
    high: Float[np.ndarray, "k"]
    conf_low: Float[np.ndarray, "k"]
    conf_high: Float[np.ndarray, "k"]


def bounds(tau: float, y: ArrayLike, x: ArrayLike, *, alpha: float = 0.05, **options: Any) -> Bounds:
    """The coefficients that fit the data if ``|corr(Z, ε₁ε₂)| <= tau * |corr(Z, ε₂²)|``, for one regressor ``x``.

    Several drivers are combined as two-stage least squares combines them, so ``tau=0`` gives `Lewbel`'s estimate.

    Args:
        tau: At least 0, and below 1.
        y: The outcome.
        x: The mismeasured regressor.
        alpha: One minus the confidence level.
        **options: Those of `jaxeiv.estimate`, such as ``controls``, ``drivers``, ``weights`` and ``cluster``.
    """
    return bounds_of(prepare(Lewbel(), y, x, **options), tau, alpha)


def bounds_of(
    inputs: Inputs, tau: float, alpha: float, restore: Callable[[Estimate], Estimate] | None = None
) -> Bounds:
    """`bounds` for checked inputs. ``restore`` maps an estimate linearly to the coefficients that are wanted."""
    require_alpha(alpha)
    if not isinstance(inputs.estimator, Lewbel):
        raise InputError(f"bounds relax an assumption of Lewbel, not of {inputs.estimator}; fit Lewbel() first")
    if not isinstance(tau, Real) or not 0 <= tau < 1:
        raise InputError(f"tau must be a number that is at least 0 and below 1, not {tau!r}")
    if inputs.table.rows.x.size > inputs.table.length:
        raise InputError("bounds are known for one mismeasured regressor only")
    if inputs.table.rows.instruments is not None:
        raise InputError("bounds rest on the drivers alone and would ignore the outside instruments; leave those out")
    cov = Robust() if isinstance(inputs.cov, Textbook) else inputs.cov  # no textbook has a formula for these
    values, limits = [], []
    for side in (-1.0, 1.0):
        end = jax.device_get(run(replace(inputs, estimator=_End(np.asarray(side * float(tau))), cov=cov)))
        require_ok(end)
        end = end if restore is None else restore(end)
        values.append(end.params)
        limits.extend(interval_limits(end, alpha))
    # A coefficient is linear in the slope. Each side of its set is missed with probability alpha / 2 at most.
    return Bounds(np.min(values, 0), np.max(values, 0), np.min(limits, 0), np.max(limits, 0))


class _End(Estimator):
    """The coefficients at the upper root of equation (15), or at the lower one if ``tau`` is negative.

    With a the point estimate, and r and s the slope and the scaled residual spread of W₁W₂ regressed on W₂², that
    equation is (γ − a)² = τ²((γ − r)² + s²). Drivers enter through a alone. If the assumption holds for all their
    combinations then all have the same a, and all give the smallest set. Searching a sample for the smallest one would
    always end at a = r, whatever the truth, on a combination that has next to no heteroskedasticity.
    """

    tau: Any

    heavy_tailed: ClassVar[bool] = True

    def solve(self, sample: Sample) -> Solution:
        point, (partialled, _) = Lewbel().solve(sample), partial_out(sample)
        slope, tau = point.params[:1], self.tau

        def products(row: Row) -> tuple[Array, Array]:
            residual = partialled.residual(row)
            pair = residual[0] * jnp.array([residual[0], residual @ error_mix(slope)])
            return pair, jnp.outer(pair, pair)

        first, second = sample.mean(products)
        covariance = second - jnp.outer(first, first)
        gap, spread = covariance[1] / covariance[0, 0]  # r − a, and (r − a)² + s²
        move = tau * (jnp.sqrt((1 - tau**2) * spread + (tau * gap) ** 2) - tau * gap) / (1 - tau**2)
        return Solution(all_coefficients(partialled, slope + move), status=point.status, leverage=point.leverage)
