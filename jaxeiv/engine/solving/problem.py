"""Moment conditions, and the search for the parameters that bring them closest to 0."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.means import Means
from jaxeiv.engine.rows import summands
from jaxeiv.engine.rows.columns import Columnwise, on_columns, shifted
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.search import CLOSE_ENOUGH, Point, Search, point_at, search
from jaxeiv.engine.status import Failure, Status

_SUBSAMPLE_ROWS = 2**14  # enough to end within a few standard errors of the whole sample's minimum


@dataclass(frozen=True)
class Problem:
    """Conditions ``transform(params, mean of moments(params, row))`` that should be 0, and how to search for that.

    Attributes:
        moments: A row's terms, or a block's if it is `Columnwise`. None if ``transform`` closes over all the means it
            needs, which spares the search its passes over the rows.
        transform: Returns real conditions of shape ``(m,)``, or ``(nodes, m)``. By default they are the means.
        linear: Whether the conditions are linear in the parameters, so that one step finds the minimum.
    """

    sample: Means
    moments: Callable[[PyTree, Any], PyTree] | None
    transform: Callable[[PyTree, PyTree], Array] | None = None
    optimizer: Optimizer | None = None
    max_steps: int | None = None
    linear: bool = False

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
        """Minimise the norm of ``root(params) @ conditions``. Call it under `detached`."""
        theta, unravel = ravel_pytree(start)

        def residual(theta: Array) -> Array:
            return jnp.matvec(root(unravel(theta)), self.conditions(unravel(theta))).ravel()

        if self.linear:
            point, step = point_at(residual, theta)
            gap = jnp.where(jnp.isfinite(point.gap), 0.0, jnp.inf)
            best = Point(theta + step, point.residual + point.jacobian @ step, point.jacobian, gap)
            return Search(best, best.theta, jnp.array(1))
        loss_scale = jnp.where(noise > 0, 1 / self.sample.nobs, 1.0)
        return search(residual, start, self.optimizer, self.max_steps, noise, loss_scale)

    def search_part(self, start: PyTree, root: Array, noise: Array | float, stride: Array) -> tuple[Search, Array]:
        """`search` on one block in every ``stride``, with ``root`` scaled to suit; and the share of the rows used."""
        part = self.sample.thinned(stride)
        share = part.nobs / self.sample.nobs
        return replace(self, sample=part).search(start, lambda _: root * jnp.sqrt(share), noise), share

    def search_from_afar(self, start: PyTree, root: Array, noise: Array | float, afar: Array | bool) -> Search:
        """`search`, which takes its first steps on a subsample if the sample is large and the start may be ``afar``.

        A subsample can mislead, as when it lacks a rare category. So if either search fails, the whole sample is
        searched from ``start``.
        """
        stride = self.sample.stride_for(_SUBSAMPLE_ROWS)
        if stride < 4 or self.linear or self.optimizer is not None or self.max_steps is not None:
            return self.search(start, lambda _: root, noise)
        (theta, unravel), (on_part, from_part, from_start, done) = ravel_pytree(start), range(4)

        @jax.jit
        def attempt(phase: Array, at: Array) -> tuple[Array, Search]:
            found, _ = self.search_part(unravel(at), root, noise, jnp.where(phase == on_part, stride, 1))
            good = converged(found, jnp.maximum(noise, jnp.linalg.norm(found.best.residual))).code == 0
            following = jnp.where(good, jnp.where(phase == on_part, from_part, done), from_start)
            return jnp.where(phase == from_start, done, following), found

        first = jnp.where(afar, on_part, from_start).astype(int)
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(attempt, first, theta)[1])
        return lax.while_loop(
            lambda carry: carry[0] != done,
            lambda carry: attempt(carry[0], jnp.where(carry[0] == from_part, carry[1].theta, theta)),
            (first, blank),
        )[1]


def converged(found: Search, noise: Array | float = 1.0) -> Status:
    """Whether a search ended within a thousandth of a standard error of a minimum."""
    best = found.best
    return Status.require(jnp.isfinite(best.gap), Failure.NOT_FINITE_START) & Status.require(
        best.gap <= CLOSE_ENOUGH * noise + 1e-12 * best.size, Failure.NOT_CONVERGED, found.steps
    )


def enough_units(sample: Means, conditions: Any) -> Status:
    """A weight matrix summed over no more clusters than it has rows is singular, or gives a constant criterion."""
    if sample.clustered:
        return Status.require(sample.units > conditions, Failure.TOO_FEW_CLUSTERS, sample.units, conditions)
    return enough_rows(sample, conditions)


def enough_rows(sample: Means, conditions: Any) -> Status:
    """`enough_units` for a weight matrix that ignores clusters."""
    return Status.require(sample.nobs > conditions, Failure.TOO_FEW_ROWS_TO_WEIGHT, sample.nobs, conditions)
