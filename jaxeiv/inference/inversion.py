"""Confidence sets that stay valid under weak identification (Anderson and Rubin 1949; Stock and Wright 2000)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxeiv.core.arrays import prepare
from jaxeiv.core.driver import Inputs, evaluate, run
from jaxeiv.core.errors import EstimationError, InputError
from jaxeiv.core.estimator import Estimator
from jaxeiv.core.result import Estimate
from jaxeiv.core.sample import Sample
from jaxeiv.core.status import Failure
from jaxeiv.estimators.linear import partial_out
from jaxeiv.inference.common import require_alpha, with_full_influences

_NEAR = np.sinh(np.linspace(-5, 5, 60))  # standard errors from the estimate
_FAR = 10.0 ** np.arange(2, 7.1, 0.5)  # the last of these stands for infinity
_WIDE = np.concatenate([-_FAR, np.tan(np.pi * np.arange(-63, 64) / 128), _FAR])  # natural units from least squares
_MOST_POINTS = 4096
_NO_ESTIMATE = (Failure.NOT_IDENTIFIED, Failure.NOT_CONVERGED, Failure.WEIGHTS_NOT_CONVERGED)


def conf_set(
    estimator: Estimator, y: ArrayLike, x: ArrayLike, *, alpha: float = 0.05, **options: Any
) -> list[tuple[float, float]]:
    """The slopes on one regressor ``x`` that the estimator's `Estimator.slope_test` does not reject.

    Args:
        estimator: `IV`, `Lewbel`, `Cumulant` or `IGMM`.
        y: The outcome.
        x: The mismeasured regressor.
        alpha: One minus the confidence level.
        **options: Those of `jaxeiv.estimate`, such as ``controls``, ``instruments``, ``weights`` and ``cluster``.

    Returns:
        Intervals ``(low, high)`` in rising order, perhaps with infinite ends. None at all means that the data reject
        the model at every slope.
    """
    inputs = with_full_influences(prepare(estimator, y, x, **options))
    _require_invertible(inputs, alpha)
    estimate = jax.device_get(run(inputs))
    if estimate.status.code not in (Failure.NONE, *_NO_ESTIMATE):  # the set needs sound data, but no estimate
        raise EstimationError(estimate.status.message)
    return conf_set_of(inputs, estimate, alpha)


def conf_set_of(inputs: Inputs, estimate: Estimate, alpha: float) -> list[tuple[float, float]]:
    """`conf_set` for checked inputs. The estimate only says where to look closely."""
    _require_invertible(inputs, alpha)
    near = estimate.params[0] + estimate.bse[0] * _NEAR
    scan, df = jax.device_get(evaluate(with_full_influences(inputs), _scan_slopes, near, np.asarray(float(alpha))))
    if df == 0:
        raise InputError("conf_set needs more clusters than moment conditions; use fewer conditions or finer clusters")
    return intervals(scan)


def _require_invertible(inputs: Inputs, alpha: float) -> None:
    require_alpha(alpha)
    if type(inputs.estimator).slope_test is Estimator.slope_test:
        raise InputError(f"{inputs.estimator} has no conf_set; IV, Lewbel, Cumulant and IGMM do")
    if inputs.table.rows.x.size > inputs.table.length:
        raise InputError("conf_set works with one mismeasured regressor only")


class Scan(NamedTuple):
    """A function's values at ``count`` rising points. The entries after those are padding."""

    points: Float[Array, "most"]
    values: Float[Array, "most"]
    count: Any


def _scan_slopes(estimator: Estimator, sample: Sample, near: Array, alpha: Array) -> tuple[Scan, Array]:
    test, within = estimator.slope_test(sample), partial_out(sample)[0].covariance
    least_squares = within[0, 1] / within[0, 0]
    unit = jnp.sqrt(jnp.maximum(within[1, 1] / within[0, 0] - least_squares**2, 1e-14 * least_squares**2))

    def excess(slope: Array) -> tuple[Array, Array]:
        """Positive where the slope is rejected. Where the p-value underflows, the statistic shows the way down."""
        result = test(slope[None])
        return jnp.where(result.pvalue < 1e-300, 700 + result.statistic, jnp.log(alpha / result.pvalue)), result.df

    near = jnp.where(jnp.isfinite(near), near, least_squares + unit * _NEAR / 10)
    return scan_for_roots(excess, jnp.concatenate([near, least_squares + unit * _WIDE]))


def scan_for_roots(fn: Callable[[Array], tuple[Array, Array]], grid: Float[Array, "g"]) -> tuple[Scan, Array]:
    """Evaluate ``fn`` on a grid, then halve the gaps that may hold a root until none is left.

    ``fn`` returns its value and a count, of which the largest is passed on. It is traced once.
    """

    def one_round(carry: tuple) -> tuple:
        (points, values, done), wanted, largest = carry

        def fill(at: Array, carry: tuple) -> tuple:
            value, count = fn(points[at])
            return carry[0].at[at].set(value), jnp.fmax(carry[1], count)

        values, largest = lax.fori_loop(done, wanted, fill, (values, largest))
        points, values = lax.sort((points, values), num_keys=1)
        split = _worth_halving(points, values)
        places = jnp.where(split, wanted + jnp.cumsum(split) - 1, _MOST_POINTS)
        points = points.at[places].set((points[1:] + points[:-1]) / 2, mode="drop")
        return Scan(points, values, wanted), jnp.minimum(wanted + split.sum(), _MOST_POINTS), largest

    points = jnp.full(_MOST_POINTS, jnp.nan).at[: len(grid)].set(grid)  # NaN sorts last, and is never worth halving
    start = Scan(points, jnp.full(_MOST_POINTS, jnp.nan), jnp.array(0)), jnp.array(len(grid)), jnp.zeros(())
    scan, _, largest = lax.while_loop(lambda carry: carry[0].count < carry[1], one_round, start)
    return scan, largest


def _worth_halving(points: Array, values: Array) -> Bool[Array, "most-1"]:
    """Gaps with a change of sign, and those beside a turn towards 0, which may hide a narrow interval or hole."""
    crossing = ((values[1:] > 0) != (values[:-1] > 0)) & (jnp.abs(jnp.diff(values)) > 1e-7)
    rise = jnp.where(values[1:-1] > 0, 1, -1) * (jnp.stack([values[:-2], values[2:]]) - values[1:-1])
    turn = jnp.pad((rise.min(0) >= 0) & (rise.max(0) > 1e-4 * jnp.abs(values[1:-1]) + 1e-7), 1)
    return (crossing | turn[1:] | turn[:-1]) & (jnp.diff(points) > 1e-13 * jnp.abs(points[1:]))


def intervals(scan: Scan) -> list[tuple[float, float]]:
    """Where the scanned function is not positive."""
    points, values = np.asarray(scan.points)[: scan.count], np.asarray(scan.values)[: scan.count]
    if np.isnan(values).any():
        raise EstimationError(f"the test cannot be computed at a slope of {points[np.isnan(values)][0]:.6g}")
    if len(points) == _MOST_POINTS:
        raise EstimationError("the test's p-value is too ragged a function of the slope to be inverted")
    inside = values <= 0
    at = np.flatnonzero(inside[1:] != inside[:-1])
    roots = points[at] + (points[at + 1] - points[at]) * values[at] / (values[at] - values[at + 1])
    ends = [-np.inf] * int(inside[0]) + roots.tolist() + [np.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))
