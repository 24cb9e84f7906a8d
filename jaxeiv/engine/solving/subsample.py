"""The one start on a subsample: a large sample takes its first steps, and compares starts, on a part of its rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.engine.means import Means
from jaxeiv.engine.solving.search import Search, blank

_ROWS = 2**15  # enough to end within a few standard errors of the whole sample's solution
_ROWS_TO_COMPARE = 2**16  # the minima from several starts
_LEAST_SAVING = 4  # the number of starts, times the ratio of all the rows to those of the subsample


class Exploration(NamedTuple):
    """Searches from one or more starts.

    Attributes:
        best: The one to go on with.
        ends: Where each ended, on the subsample if there was one; NaN if it failed.
        criteria: Each one's criterion there; infinite if it failed.
    """

    best: Search
    ends: Float[Array, "s k"]
    criteria: Float[Array, "s"]


def explore(
    sample: Means,
    attempt: Callable[[Means, Array], tuple[Search, Array]],
    starts: Float[Array, "s k"],
    afar: Array | bool = True,
    needed: Array | bool = True,
    lead: Array | float = 0.0,
) -> Exploration:
    """Search a subsample from each start, and all the rows from the best end. Call it under `Means.detached`.

    A subsample can mislead, as when it lacks a rare category. So if either search fails, all the rows are searched
    from the first start. One loop has every search, so that ``attempt`` is compiled once.

    Args:
        sample: If it is small, every search is on all its rows.
        attempt: From some rows and a start: a search, and its criterion, which is infinite if it failed.
        starts: Flat parameters.
        afar: Whether a lone start may be far from the solution. If not, the subsample is skipped.
        needed: Whether the solution of all the rows is, for a lone start. If not, that of the subsample will do.
        lead: How far the solution of all the rows is expected to be from that of the subsample.
    """
    count = len(starts)
    stride = sample.stride_for(_ROWS if count == 1 else _ROWS_TO_COMPARE)
    if stride == 1 or stride * count < _LEAST_SAVING:
        searches, criteria = lax.map(partial(attempt, sample), starts)
        ends = jnp.where(criteria[:, None] < jnp.inf, searches.theta, jnp.nan)
        return Exploration(jax.tree.map(lambda a: a[jnp.argmin(criteria)], searches), ends, criteria)

    @jax.jit
    def on_rows(start: Array, exploring: Array) -> tuple[Search, Array]:
        return attempt(sample.thinned(jnp.where(exploring, stride, 1)), start)

    def advance(carry: tuple[Array, Array, Exploration]) -> tuple[Array, Array, Exploration]:
        number, _, (_, ends, criteria) = carry
        exploring, following = number < count, (number == count) & (criteria.min() < jnp.inf)
        start = jnp.where(following, ends[jnp.argmin(criteria)] + lead, starts[jnp.where(exploring, number, 0)])
        found, criterion = on_rows(start, exploring)
        own, failed = jnp.arange(count) == number, criterion == jnp.inf
        ends = jnp.where(own[:, None], jnp.where(failed, jnp.nan, found.theta)[None], ends)
        so_far = Exploration(found, ends, jnp.where(own, criterion, criteria))
        return number + 1, jnp.where(exploring, needed | failed, following & failed), so_far

    nothing = Exploration(blank(on_rows, starts[0], jnp.array(True))[0], starts, jnp.full(count, jnp.inf))
    return lax.while_loop(lambda carry: carry[1], advance, (jnp.where(afar, 0, count), jnp.array(True), nothing))[2]
