"""GMM and minimum distance: find the optimum, then differentiate it implicitly."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.core import terms
from jaxeiv.core.columns import Columnwise, on_columns, shifted
from jaxeiv.core.linalg import general_inverse, inverse
from jaxeiv.core.linearization import derivative_only
from jaxeiv.core.sample import Sample
from jaxeiv.core.solver import CLOSE_ENOUGH, Point, Search, detached, evaluate, search
from jaxeiv.core.status import Failure, Status
from jaxeiv.core.weight import Weight

_MAX_ROUNDS = 1000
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

    sample: Sample
    moments: Callable[[PyTree, Any], PyTree] | None
    transform: Callable[[PyTree, PyTree], Array] | None = None
    optimizer: optax.GradientTransformation | None = None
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
            return Columnwise(lambda rows: terms.dense(moments(rows)))
        means = self.means(params) if means is None else means
        linear = jax.vmap(jax.linearize(lambda means: transform(params, means), means)[1], -1, -1)
        return Columnwise(lambda rows: linear(jax.tree.map(shifted, terms.dense(moments(rows)), means)))

    def search(self, start: PyTree, root: Callable[[PyTree], Array], noise: Array | float = 1.0) -> Search:
        """Minimise the norm of ``root(params) @ conditions``. Call it under `detached`."""
        theta, unravel = ravel_pytree(start)

        def residual(theta: Array) -> Array:
            return jnp.matvec(root(unravel(theta)), self.conditions(unravel(theta))).ravel()

        if self.linear:
            point, step = evaluate(residual, theta)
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


class Optimum(NamedTuple):
    """The estimate, with what tests need. Influences go through ``params`` alone.

    Attributes:
        conditions: The flattened conditions at the estimate.
        jacobian: Their derivatives with respect to the flattened parameters.
        root: R, for which R'R is the weight matrix that was used.
        covariance: The inverse of that weight matrix.
        bread: The inverse of G'WG, which is the textbook's covariance if the weight is the efficient one.
    """

    params: PyTree
    status: Status
    conditions: Float[Array, "m"]
    jacobian: Float[Array, "m k"]
    root: Float[Array, "... m m"]
    covariance: Float[Array, "... m m"]
    bread: Float[Array, "k k"]

    @property
    def sensitivity(self) -> Float[Array, "k ... m"]:
        """(G'WG)⁻¹G'W: to first order the estimate moves by minus this times a change in the conditions."""
        columns = self.jacobian.reshape(*self.root.shape[:-1], -1) @ self.bread
        return jnp.moveaxis(self.root.mT @ self.root @ columns, -1, 0)


def converged(found: Search, noise: Array | float = 1.0) -> Status:
    """Whether a search ended within a thousandth of a standard error of a minimum."""
    best = found.best
    return Status.require(jnp.isfinite(best.gap), Failure.NOT_FINITE_START) & Status.require(
        best.gap <= CLOSE_ENOUGH * noise + 1e-12 * best.size, Failure.NOT_CONVERGED, found.steps
    )


def minimise(problem: Problem, start: PyTree, weight: Weight) -> Optimum:
    """Minimise with a weight that does not change: the inverse of the conditions' covariance, or of that size."""
    sample, root = problem.sample, weight.root
    found = sample.once(lambda: detached(lambda: problem.search(start, lambda _: root)))
    return settle_at_root(problem, ravel_pytree(start)[1](found.theta), lambda _: weight, converged(found))


def iterate(problem: Problem, start: PyTree, weight_at: Callable[[PyTree], Weight]) -> Optimum:
    """Minimise with the weight at ``start``, then with the weight at that minimum, until the estimate stays put."""
    theta, unravel = ravel_pytree(start)

    def one_round(carry: tuple) -> tuple:
        theta, last_move, pace, _, rounds, _ = carry
        root = weight_at(unravel(theta)).root
        found = problem.search(unravel(theta), lambda _: root)
        move = found.theta - theta
        now, before = found.best.jacobian @ move, found.best.jacobian @ last_move
        # Shorter moves break a cycle between two estimates, and have the same fixed points.
        pace = jnp.where((rounds > 20) & (now @ before < -0.8 * before @ before), pace / 2, pace)
        # Rounding in an ill-conditioned weight can keep tiny moves up for ever; `settle` takes the last step.
        unsettled = jnp.linalg.norm(now) > jnp.where(2 * rounds < _MAX_ROUNDS, 1e-7, 1e-4) + 1e-13 * found.best.size
        return theta + pace * move, move, pace, unsettled, rounds + 1, converged(found)

    def run() -> tuple[Array, Status]:
        first = (theta, jnp.zeros_like(theta), jnp.array(1.0), jnp.array(True), jnp.array(0), Status.success())
        final, _, _, unsettled, rounds, status = lax.while_loop(
            lambda carry: carry[3] & (carry[4] < _MAX_ROUNDS) & (carry[5].code == 0), one_round, first
        )
        return final, status & Status.require(~unsettled, Failure.WEIGHTS_NOT_CONVERGED, rounds)

    final, status = problem.sample.once(lambda: detached(run))
    return settle_at_root(problem, unravel(final), weight_at, status)


def enough_units(sample: Sample, conditions: int) -> Status:
    """A weight matrix summed over no more clusters than it has rows is singular, or gives a constant criterion."""
    if sample.clustered:
        return Status.require(sample.units > conditions, Failure.TOO_FEW_CLUSTERS, sample.units, conditions)
    return enough_rows(sample, conditions)


def enough_rows(sample: Sample, conditions: int) -> Status:
    """`enough_units` for a weight matrix that ignores clusters."""
    return Status.require(sample.nobs > conditions, Failure.TOO_FEW_ROWS_TO_WEIGHT, sample.nobs, conditions)


Correction = Callable[[PyTree, Array], Array]  # a further term of the first-order condition, from the parameters and Wg


class _Score(NamedTuple):
    """The first-order condition G'Wg with the means held fixed, and the pieces of it that are worth keeping."""

    direct: Float[Array, "k"]
    on_means: PyTree  # the derivative of g'a with respect to the means, at a = Wg
    conditions: Float[Array, "m"]
    root: Float[Array, "... m m"]
    covariance: Float[Array, "... m m"]

    @classmethod
    def of(
        cls, problem: Problem, params: PyTree, means: PyTree, weight: Weight, correction: Correction | None
    ) -> "_Score":
        theta, unravel = ravel_pytree(params)
        conditions, pull = jax.vjp(lambda theta, means: problem.of_means(unravel(theta), means), theta, means)
        weighted = weight.times(conditions)
        direct, on_means = pull(weighted)
        if correction:
            direct += correction(params, weighted)
        return cls(direct, on_means, conditions.ravel(), weight.root, weight.covariance)

    def total(self, of_means: PyTree) -> Float[Array, "k"]:
        """The whole condition, given the means' Jacobian."""
        parts = jax.tree.map(lambda on, of: jnp.tensordot(on, of, on.ndim), self.on_means, of_means)
        return sum(jax.tree.leaves(parts), start=self.direct)


def _through_rows(problem: Problem, params: PyTree, on_means: PyTree, known: Array | None = None) -> Array:
    """The means' Jacobian times ``on_means``, without forming it. Influences go through it if it is ``known``."""
    (theta, unravel), moments = ravel_pytree(params), problem.moments
    if moments is None:
        return jnp.zeros_like(theta)

    def of_block(theta: Array, rows: Any) -> Array:
        return terms.contract(problem.moments_at(unravel(theta))(rows), on_means)

    def of_row(theta: Array, row: Any) -> Array:
        return terms.contract(jax.tree.map(lambda a: a[..., None], moments(unravel(theta), row)), on_means)[0]

    if known is None:
        return problem.sample.mean_gradient(of_block, theta)
    if not isinstance(moments, Columnwise):
        return problem.sample.mean(partial(jax.grad(of_row), theta), known)
    return problem.sample.known_mean(
        known, lambda way, rows: jax.jvp(partial(of_block, rows=rows), (theta,), (way,))[1]
    )


def as_root(
    problem: Problem, found: PyTree, weight_at: Callable[[PyTree], Weight], correction: Correction | None = None
) -> PyTree:
    """A minimum that a search ``found``, with its derivatives with respect to the data, for a caller's ``grad``."""
    theta, unravel = ravel_pytree(found)

    def total(theta: Array) -> Array:
        params = unravel(theta)
        score = _Score.of(problem, params, problem.means(params), weight_at(params), correction)
        return score.direct + _through_rows(problem, params, score.on_means)

    return problem.sample.once(lambda: unravel(_root(eqx.filter_closure_convert(total, theta), theta)))


def settle(
    problem: Problem,
    found: PyTree,
    weight_at: Callable[[PyTree], Weight],
    status: Status,
    correction: Correction | None = None,
) -> Optimum:
    """Give a minimum its influences, by the implicit function theorem on the first-order condition G'Wg = 0.

    Args:
        problem: The conditions g.
        found: Where a search ended, from `as_root`.
        weight_at: W as a function of the parameters.
        status: How the search went.
        correction: A further term of the first-order condition.
    """
    sample, (theta, unravel) = problem.sample, ravel_pytree(found)

    def expand() -> tuple:
        of_means, means = jax.jacfwd(lambda at: (problem.means(unravel(at)),) * 2, has_aux=True)(theta)

        def with_linear_means(change: Array) -> tuple[tuple, tuple]:
            params, moved = unravel(theta + change), jax.tree.map(lambda a, of: a + of @ change, means, of_means)
            score = _Score.of(problem, params, moved, weight_at(params), correction)
            return (total := score.total(of_means), score.conditions), (total, score)

        (hessian, jacobian), (total, score) = jax.jacfwd(with_linear_means, has_aux=True)(jnp.zeros_like(theta))
        if problem.moments is not None and not problem.linear:
            hessian += jax.jacfwd(lambda at: _through_rows(problem, unravel(at), score.on_means))(theta)
        whitened = (score.root @ jacobian.reshape(*score.root.shape[:-1], -1)).reshape(len(jacobian), -1)
        bread, own = inverse(whitened.T @ whitened)
        response = general_inverse(hessian)
        # The Hessian is at hand, so one Newton step takes the search's tolerance down to rounding error.
        polish = lax.stop_gradient(-response @ total)
        polish = jnp.where(jnp.linalg.norm(whitened @ polish) < 1e-2, polish, 0.0)
        identified = status & Status.require(jnp.all(own > 0), Failure.NOT_IDENTIFIED)
        conditions = score.conditions + jacobian @ polish
        optimum = Optimum(None, identified, conditions, jacobian, score.root, score.covariance, bread)
        return polish, response, means, of_means, score.on_means, total - score.direct, whitened, optimum

    polish, response, known, of_means, on_means, through_rows, whitened, optimum = sample.once(expand)
    means = problem.means(found, known)
    if sample.first_order:
        conditions = problem.of_means(found, means)
        moved = optimum.bread @ whitened.T @ jnp.matvec(optimum.root, conditions - sample.given(conditions)).ravel()
    else:
        # The Jacobian has an influence too, but only its product with the fixed `on_means` matters.
        total = _Score.of(problem, found, means, weight_at(found), correction).total(of_means)
        total += _through_rows(problem, found, on_means, through_rows)
        moved = response @ (total - sample.once(lambda: total))
    return optimum._replace(params=unravel(theta + polish - derivative_only(moved)))


def settle_at_root(
    problem: Problem,
    found: PyTree,
    weight_at: Callable[[PyTree], Weight],
    status: Status,
    correction: Correction | None = None,
) -> Optimum:
    """`settle` for the parameters at which a search ended."""
    return settle(problem, as_root(problem, found, weight_at, correction), weight_at, status, correction)


@eqx.filter_custom_jvp
def _root(score: Callable[[Array], Array], theta: Array) -> Array:
    """``theta``, a root of ``score``, with its derivatives with respect to the data that ``score`` closes over."""
    return theta


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    score, theta = primals[0], _root(*primals)
    if not jax.tree.leaves(tangents[0]):
        return theta, jnp.zeros_like(theta)
    _, pushed = eqx.filter_jvp(lambda score: score(theta), (score,), (tangents[0],))
    pushed = jnp.zeros_like(theta) if pushed is None else pushed
    return theta, -general_inverse(jax.jacfwd(score)(theta)) @ pushed
