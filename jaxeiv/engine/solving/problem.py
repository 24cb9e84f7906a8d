"""Moment conditions, and the search for the parameters that bring them closest to 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.means import Means
from jaxeiv.engine.rows import summands
from jaxeiv.engine.rows.columns import Columnwise, on_columns, shifted
from jaxeiv.engine.solving.free import Free
from jaxeiv.engine.solving.gauss_newton import (
    TOLERANCE,
    Misfit,
    OptimizerStop,
    converged,
    last_point,
    least_squares,
    reached,
)
from jaxeiv.engine.solving.optimizers import Optimizer, Slope, search_with
from jaxeiv.engine.solving.search import Point, Search
from jaxeiv.engine.solving.subsample import Exploration, explore
from jaxeiv.engine.status import Failure, Status


@dataclass(frozen=True)
class Problem:
    """Conditions ``transform(params, mean of moments(params, row))`` that should be 0, and how to search for that.

    Attributes:
        moments: A row's terms, or a block's if it is `Columnwise`. None if ``transform`` closes over all the means it
            needs, which spares the search its passes over the rows.
        transform: Returns real conditions of shape ``(m,)``, or ``(nodes, m)``. By default they are the means.
        linear: Whether the conditions are linear in the parameters, so that one step finds the minimum.
        free: From `restricted`, for an optimizer, which is shown the fixed parameters too.
        patient: As in `GaussNewton`.
    """

    sample: Means
    moments: Callable[[PyTree, Any], PyTree] | None
    transform: Callable[[PyTree, PyTree], Array] | None = None
    optimizer: Optimizer | None = None
    max_steps: Array | int | None = None
    linear: bool = False
    free: Free | None = None
    patient: Array | bool = False

    def restricted(self, free: Free) -> "Problem":
        """The problem in the ``free`` parameters alone. Its moments must be those of a row."""
        moments, transform = (fn and free.taken_by(fn) for fn in (self.moments, self.transform))
        return replace(self, moments=moments, transform=transform, free=free)

    def moments_at(self, params: PyTree) -> Columnwise:
        assert self.moments is not None
        fn = partial(self.moments, params)
        return Columnwise(fn if isinstance(self.moments, Columnwise) else on_columns(fn))

    def means(self, params: PyTree, known: PyTree = None) -> PyTree:
        return None if self.moments is None else self.sample.mean(self.moments_at(params), known)

    def of_means(self, params: PyTree, means: PyTree) -> Float[Array, "... m"]:
        return means if self.transform is None else self.transform(params, means)

    def conditions(self, params: PyTree) -> Float[Array, "... m"]:
        return self.of_means(params, self.means(params))

    def terms(self, params: PyTree, means: PyTree = None) -> Columnwise:
        """Each row's part in the conditions: its moments as they are, or centred and put through the transform."""
        moments, transform = self.moments_at(params), self.transform
        if transform is None:
            return Columnwise(lambda rows: summands.dense(moments(rows)))
        means = self.means(params) if means is None else means
        linear = jax.vmap(jax.linearize(lambda means: transform(params, means), means)[1], -1, -1)
        return Columnwise(lambda rows: linear(jax.tree.map(shifted, summands.dense(moments(rows)), means)))

    def search(self, start: PyTree, root: Callable[[PyTree], Array], noise: Array | float = 1.0) -> Search:
        """Minimise the norm of ``root(params) @ conditions``, with ``noise`` as in `GaussNewton`.

        Gauss-Newton steps go on from where an optimizer stops. `converged` then says whether that was near enough.
        """
        theta, unravel = ravel_pytree(start)

        def residual(theta: Array) -> Array:
            return jnp.matvec(root(unravel(theta)), self.conditions(unravel(theta))).ravel()

        if self.linear:
            at = Misfit.of(residual, theta)
            end = at._replace(residual=at.residual + at.jacobian @ at.step, gap=jnp.where(at.gap < jnp.inf, 0, at.gap))
            return Search(theta + at.step, end, jnp.array(1), None)
        if self.optimizer is None:
            return least_squares(residual, theta, self.max_steps, noise, self.patient)
        scale = jnp.where(noise > 0, 1 / self.sample.nobs, 1.0)  # so that an optimizer's steps need not depend on n

        def slope(theta: Array) -> Slope:
            at = Misfit.of(residual, theta)
            return Slope(scale * at.value, scale * at.residual @ at.jacobian, at)

        def spread(point: Point) -> Array:
            return (scale * (at := point.at.source).unit(noise)) ** 2 * at.jacobian.T @ at.jacobian

        run = search_with(self.optimizer, slope, spread, TOLERANCE, self.free or Free(start), theta, self.max_steps)
        found = least_squares(residual, run.theta, None, noise, self.patient)
        return found._replace(
            steps=run.steps, state=OptimizerStop(run.theta, found.at.jacobian @ (run.theta - found.theta))
        )

    def explore(
        self, starts: Sequence[PyTree], root: Array, noise: Array | float = 1.0, afar: Array | bool = True
    ) -> Exploration:
        """`search` from each start, by way of a subsample. Its criteria are on the scale of all the rows."""
        unravel = ravel_pytree(starts[0])[1]

        def attempt(rows: Means, start: Array) -> tuple[Search, Array]:
            share = rows.nobs / self.sample.nobs
            found = replace(self, sample=rows).search(unravel(start), lambda _: root * jnp.sqrt(share), noise)
            squares = 2 * found.at.value
            unit = jnp.where(noise > 0, noise, jnp.sqrt(squares))
            if self.optimizer is not None:  # of several runs towards one minimum, any that got there is the best
                squares += 1e-4 * (1 + squares) * (converged(found, unit).code != 0)
            return found, jnp.where(reached(found, unit).code == 0, squares / share, jnp.inf)

        explored = explore(self.sample, attempt, jnp.stack([ravel_pytree(start)[0] for start in starts]), afar)
        if self.optimizer is None:
            return explored
        best = explored.best
        return explored._replace(best=best._replace(theta=last_point(best, converged(best, noise))))


def enough_units(sample: Means, conditions: Array | int) -> Status:
    """A weight matrix summed over no more clusters than it has rows is singular, or gives a constant criterion."""
    if sample.clustered:
        return Status.require(sample.units > conditions, Failure.TOO_FEW_CLUSTERS, sample.units, conditions)
    return enough_rows(sample, conditions)


def enough_rows(sample: Means, conditions: Array | int) -> Status:
    """`enough_units` for a weight matrix that ignores clusters."""
    return Status.require(sample.nobs > conditions, Failure.TOO_FEW_ROWS_TO_WEIGHT, sample.nobs, conditions)
