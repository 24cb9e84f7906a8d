"""Finding where a function of one variable is not positive, narrow intervals included."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeiv.engine.errors import EstimationError

_MOST_POINTS = 4096


class Scan(NamedTuple):
    """A function's values at ``count`` rising points. The entries after those are padding."""

    points: Float[Array, "most"]
    values: Float[Array, "most"]
    count: Any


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
    rise = jnp.stack([jnp.where(values[1:-1] > 0, 1, -1) * (side - values[1:-1]) for side in (values[:-2], values[2:])])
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
