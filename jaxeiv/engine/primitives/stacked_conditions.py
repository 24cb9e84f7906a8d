"""Sets of conditions on `NetRows`, one after another, with the weight matrix that their influences give."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeiv.engine.conditions import FlatConditions
from jaxeiv.engine.linalg import diagonal, has_variance, inverse
from jaxeiv.engine.primitives.bands import band_average, band_dummies, within_bands
from jaxeiv.engine.primitives.net_rows import NetRows
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.solving.gauss_newton import converged
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.optimum import Optimum, optimum_at
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.variance.diagnostics import without_repeats

_REMOVED = 1e-20  # a condition with less than this share of its variance left is one that the partialling makes 0

Slopes = Float[Array, "p"]


class StackExpansion:
    """The conditions at some ``slopes``, and beside them their derivatives if those are wanted.

    Attributes:
        value: A row for each condition. A ``mix`` of its columns, such as (1, change in the slopes), is a vector.
        terms: A row's influence on the flattened ``value``.
        weight: The inverse of the `Sample.spread` of those.
    """

    def __init__(self, rows: NetRows, sets: Sequence[FlatConditions], slopes: Slopes, derivatives: bool) -> None:
        self._rows, self.slopes = rows, slopes
        self._parts = [_of_one_row(rows, *_expanded(one, slopes, derivatives)) for one in sets]
        mean, self.terms, self.weight = rows.mean(self._own)
        self.value: Float[Array, "m q"] = mean.reshape(-1, 1 + derivatives * len(slopes))

    def mix(self, slopes: Slopes) -> Float[Array, "q"]:
        """That which gives the conditions at other slopes, to first order."""
        return jnp.append(1.0, slopes - self.slopes)[: self.value.shape[1]]

    def along(self, mix: Float[Array, "q"]) -> Float[Array, "m m*q"]:
        """The matrix that takes the flattened ``value`` to ``value @ mix``."""
        return jnp.kron(np.eye(len(self.value)), mix[None])

    def covariance(self) -> Float[Array, "m q m q"]:
        """The `Sample.covariance` of ``value``, for tests."""
        return self._rows.sample.covariance(self.terms, self.weight.covariance).reshape(self.value.shape * 2)

    def mean_squares(self) -> Float[Array, "m"]:
        """Those of the conditions' terms, without their influence through the partialling and the centring."""
        return self._rows.sample.mean(lambda row: self._own(self._rows(row))[:: self.value.shape[1]] ** 2)

    def leverage(self, optimum: Optimum) -> Columnwise:
        """`Solution.leverage`, as `MonomialMeans.leverage` defines it."""
        trace, size = jnp.pad(optimum.sensitivity.T, ((0, 0), (1, 0))).ravel(), self._rows.sample.effective_size
        terms = has_variance(optimum.covariance)[:, None] * self.along(self.mix(optimum.params))
        matrix = jnp.vstack([trace, optimum.root @ (terms - optimum.jacobian @ optimum.sensitivity @ terms)])

        def of_block(rows: Row) -> Float[Array, "b"]:
            values = combine(matrix, self.terms(rows))
            return len(self.slopes) + values[0] + add_up(values[1:] ** 2) / (2 * size)

        return Columnwise(of_block)

    def _own(self, row: Row) -> Float[Array, "m*q"]:
        return jnp.concatenate([part(row) for part in self._parts])


def _expanded(one: FlatConditions, slopes: Slopes, derivatives: bool) -> tuple[Callable, Callable | None]:
    """A set's moments and transform at ``slopes``. Each condition may be followed by its derivatives."""
    moments, transform = one.moments, one.transform

    def expand(fn: Callable[[Slopes], Array]) -> Array:
        if not derivatives:
            return fn(slopes)
        value, linear = jax.linearize(fn, slopes)
        return jnp.stack([value, *map(linear, np.eye(len(slopes)))], 1).ravel()

    def of_row(row: Row) -> Array:
        return expand(lambda at: moments(at, row))

    if transform is None:
        return of_row, None
    if one.fixed_moments or not derivatives:
        return partial(moments, slopes), lambda means: expand(lambda at: transform(at, means))

    def of_means(means: Array) -> Array:
        return expand(lambda at: transform(at, means.reshape(-1, 1 + len(at)) @ jnp.append(1.0, at - slopes)))

    return of_row, of_means


def _of_one_row(rows: NetRows, moments: Callable, transform: Callable | None) -> Callable[[Row], Array]:
    """A function with the mean and the influences of ``transform``: its tangent at the means of the row's band."""
    if transform is None:
        return moments
    means = within_bands(rows.sample.mean(lambda row: _by_band(row, moments(rows(row)))))[1][:, 1:]
    tangents, values = jax.vmap(jax.jacrev(lambda at: (transform(at),) * 2, has_aux=True))(means)
    intercepts = values - jnp.matvec(tangents, means)

    def tangent(row: Row) -> Array:
        each, dummies = intercepts + tangents @ moments(row), band_dummies(row)
        return each[0] if dummies is None else dummies @ each

    return tangent


def _by_band(row: Row, moments: Float[Array, "r"]) -> Outer | Array:
    terms, dummies = jnp.append(1.0, moments), band_dummies(row)
    return terms[None] if dummies is None else Outer(dummies, terms)


class StackedConditions:
    """``transform(slopes, sample.mean(lambda row: moments(slopes, rows(row))))`` for each set, by band, and averaged.

    If all are linear in the slopes, one `StackExpansion` gives them and their weight matrix at any slopes, so that a
    search makes no pass over the rows.

    Args:
        rows: What the conditions see.
        sets: The conditions.
        anchor: The slopes at which to take the first weight matrix.
        fallback: Those to use instead, if the conditions are not finite there.

    Attributes:
        first: The expansion at those slopes.
        usable: Which conditions are not 0 in every sample, as a residual times a control is.
        kept: Which of those do not repeat others.
        first_weight: The weight matrix for these.
    """

    def __init__(
        self, rows: NetRows, sets: Sequence[FlatConditions], anchor: Slopes, fallback: Slopes | None = None
    ) -> None:
        self._rows, self._sample, self.sets = rows, rows.sample, sets
        self.linear = all(one.linear for one in sets)
        if fallback is not None and not self.linear:
            finite = self._sample.once(lambda: jnp.isfinite(self.problem(True).conditions(anchor).sum()))
            anchor = jnp.where(finite, anchor, fallback)
        self.first = StackExpansion(
            rows, sets, self._sample.once(lambda: anchor) if self.linear else anchor, self.linear
        )
        self.usable, self.kept = self._sample.once(self._sift)
        self.first_weight = self._weight(self.first, anchor)

    def problem(self, kept: Bool[Array, "m"] | bool, optimizer: Optimizer | None = None) -> Problem:
        """The ``kept`` conditions, with zeros in the places of the others."""

        def moments(slopes: Slopes, row: Row) -> list:
            net = self._rows(row)
            terms = [(one.moments(slopes, net), one.transform) for one in self.sets]
            return [own if transform is None else _by_band(row, own) for own, transform in terms]

        def of_set(one: FlatConditions, slopes: Slopes, means: Array) -> Array:
            transform = one.transform
            return means if transform is None else band_average(lambda own: transform(slopes, own[1:]), means)

        def conditions(slopes: Slopes, means: list) -> Float[Array, "m"]:
            if self.linear:
                return kept * (self.first.value @ self.first.mix(slopes))
            return kept * jnp.concatenate([of_set(one, slopes, own) for one, own in zip(self.sets, means, strict=True)])

        one_step = self.linear and optimizer is None
        return Problem(self._sample, None if self.linear else moments, conditions, optimizer, linear=one_step)

    def expansion(self, slopes: Slopes, derivatives: bool = True) -> StackExpansion:
        """One that is exact at ``slopes``."""
        return self.first if self.linear else StackExpansion(self._rows, self.sets, slopes, derivatives)

    def weight(self, slopes: Slopes) -> WeightMatrix:
        """The efficient weight for the conditions that are kept."""
        return self._weight(self.expansion(slopes, derivatives=False), slopes)

    def fixed(self, matrix: Float[Array, "m m"] | None = None) -> WeightMatrix:
        """`first_weight` as a constant; or ``matrix`` on the same scale, by which a search measures its precision."""
        covariance = self.first_weight.covariance
        if matrix is not None:
            covariance = inverse(matrix)[0] * jnp.sum(diagonal(matrix) * diagonal(covariance)) / len(matrix)
        return WeightMatrix(self._sample, covariance, jnp.zeros_like)

    def continuously_updated(
        self, problem: Problem, start: Slopes, weight_at: Callable[[Slopes], WeightMatrix]
    ) -> Optimum:
        """The minimum of the criterion whose `weight` moves with the slopes. It has the arguments of `iterate`."""
        problem, sample = replace(problem, linear=False), self._sample

        def through_weight(slopes: Slopes, weighted: Float[Array, "m"]) -> Slopes:
            """Minus half the derivative of a'S(slopes)a, where a is ``weighted`` and S the conditions' covariance."""
            near, weighted = self.expansion(slopes), weighted * self.kept
            vector = weighted @ near.along(near.mix(slopes))
            product = near.weight.covariance @ vector + near.weight.drift(sample.once(lambda: vector))
            return -weighted @ product.reshape(near.value.shape)[:, 1:]

        found = sample.detached(lambda: problem.search(start, lambda at: weight_at(at).root))
        return optimum_at(problem, found.theta, weight_at, converged(found), through_weight)

    def _weight(self, near: StackExpansion, slopes: Slopes) -> WeightMatrix:
        return near.weight.mapped(self.kept[:, None] * near.along(near.mix(slopes)))

    def _sift(self) -> tuple[Bool[Array, "m"], Bool[Array, "m"]]:
        first, sample, step = self.first, self._sample, self.first.value.shape[1]
        mean, covariance = first.value[:, 0], first.weight.covariance[::step, ::step]
        usable = ~(sample.nobs * diagonal(covariance) + mean**2 <= _REMOVED * first.mean_squares())
        return usable, without_repeats(mean, covariance, usable, sample.units)
