"""GMM and minimum distance: find the optimum, then differentiate it implicitly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.core import terms
from jaxeiv.core.linalg import general_inverse, inverse
from jaxeiv.core.sample import Sample
from jaxeiv.core.solver import Point, Search, detached, evaluate, search
from jaxeiv.core.status import Failure, Status
from jaxeiv.core.weight import Weight

_MAX_ROUNDS = 1000


@dataclass(frozen=True)
class Problem:
    """Conditions ``transform(params, mean of moments(params, row))`` that should be 0, and how to search for that.

    Attributes:
        moments: A row's terms. None if ``transform`` closes over all the means it needs, which spares the search
            its passes over the rows.
        transform: Returns real conditions of shape ``(m,)``, or ``(nodes, m)``. By default they are the means.
        linear: Whether the conditions are linear in the parameters, so that one step finds the minimum.
    """

    sample: Sample
    moments: Callable[[PyTree, Any], PyTree] | None
    transform: Callable[[PyTree, PyTree], Array] | None = None
    optimizer: optax.GradientTransformation | None = None
    max_steps: int | None = None
    linear: bool = False

    def means(self, params: PyTree, known: PyTree = None) -> PyTree:
        moments = self.moments
        return None if moments is None else self.sample.mean(lambda row: moments(params, row), known)

    def of_means(self, params: PyTree, means: PyTree) -> Float[Array, "... m"]:
        return means if self.transform is None else self.transform(params, means)

    def conditions(self, params: PyTree) -> Float[Array, "... m"]:
        return self.of_means(params, self.means(params))

    def terms(self, params: PyTree, means: PyTree = None) -> Callable[[Any], Float[Array, "... m"]]:
        """Each row's part in the conditions: its moments as they are, or centred and put through the transform."""
        moments, transform = self.moments, self.transform
        assert moments is not None
        if transform is None:
            return lambda row: terms.dense(moments(params, row))
        means = self.means(params) if means is None else means
        _, linear = jax.linearize(lambda means: transform(params, means), means)
        return lambda row: linear(jax.tree.map(jnp.subtract, terms.dense(moments(params, row)), means))

    def search(self, start: PyTree, root: Callable[[PyTree], Array], noise: Array | float = 1.0) -> Search:
        """Minimise the norm of ``root(params) @ conditions``. Call it under `detached`."""
        theta, unravel = ravel_pytree(start)

        def residual(theta: Array) -> Array:
            return jnp.matvec(root(unravel(theta)), self.conditions(unravel(theta))).ravel()

        if self.linear:
            point, step = evaluate(residual, theta)
            gap = jnp.where(jnp.isfinite(point.gap), 0.0, jnp.inf)
            return Search(
                Point(theta + step, point.residual + point.jacobian @ step, point.jacobian, gap), jnp.array(1)
            )
        loss_scale = jnp.where(noise > 0, 1 / self.sample.nobs, 1.0)
        return search(residual, start, self.optimizer, self.max_steps, noise, loss_scale)


class Optimum(NamedTuple):
    """The estimate, with what tests need. Influences go through ``params`` alone.

    Attributes:
        conditions: The flattened conditions at the estimate.
        jacobian: Their derivatives with respect to the flattened parameters.
        root: R, for which R'R is the weight matrix that was used.
        covariance: The inverse of that weight matrix.
        bread: The inverse of G'WG, which is the textbook's covariance if the weight is the efficient one.
        means: The means of the problem's moments.
    """

    params: PyTree
    status: Status
    conditions: Float[Array, "m"]
    jacobian: Float[Array, "m k"]
    root: Float[Array, "... m m"]
    covariance: Float[Array, "... m m"]
    bread: Float[Array, "k k"]
    means: PyTree

    @property
    def sensitivity(self) -> Float[Array, "k ... m"]:
        """(G'WG)⁻¹G'W: to first order the estimate moves by minus this times a change in the conditions."""
        columns = self.jacobian.reshape(*self.root.shape[:-1], -1) @ self.bread
        return jnp.moveaxis(self.root.mT @ self.root @ columns, -1, 0)


def leverage(problem: Problem, optimum: Optimum) -> Callable[[Any], Array]:
    """`Solution.leverage` for a problem whose parameters enter through its ``moments``."""
    (theta, unravel), moments = ravel_pytree(optimum.params), problem.moments
    assert moments is not None
    _, pull = jax.vjp(lambda means: problem.of_means(optimum.params, means), optimum.means)
    (pulled,) = jax.vmap(pull)(optimum.sensitivity)

    def own_part(row: Any, direction: Array, coefficients: PyTree) -> Array:
        return jax.jvp(lambda at: terms.inner(moments(unravel(at), row), coefficients), (theta,), (direction,))[1]

    return lambda row: jax.vmap(own_part, (None, 0, 0))(row, jnp.eye(len(theta)), pulled).sum()


def converged(found: Search, noise: Array | float = 1.0) -> Status:
    """Whether a search ended within a thousandth of a standard error of a minimum."""
    best = found.best
    return Status.require(jnp.isfinite(best.gap), Failure.NOT_FINITE_START) & Status.require(
        best.gap <= 1e-3 * noise + 1e-12 * best.size, Failure.NOT_CONVERGED, found.steps
    )


def minimise(problem: Problem, start: PyTree, weight: Weight) -> Optimum:
    """Minimise with a weight that does not change: the inverse of the conditions' covariance, or of that size."""
    sample, root = problem.sample, weight.root
    found = sample.once(lambda: detached(lambda: problem.search(start, lambda _: root)))
    return settle(problem, ravel_pytree(start)[1](found.best.theta), lambda _: weight, converged(found))


def iterate(problem: Problem, start: PyTree, weight_at: Callable[[PyTree], Weight]) -> Optimum:
    """Minimise with the weight at ``start``, then with the weight at that minimum, until the estimate stays put."""
    theta, unravel = ravel_pytree(start)

    def one_round(carry: tuple) -> tuple:
        theta, last_move, pace, _, rounds, _ = carry
        root = weight_at(unravel(theta)).root
        found = problem.search(unravel(theta), lambda _: root)
        move = found.best.theta - theta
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
    return settle(problem, unravel(final), weight_at, status)


def enough_units(sample: Sample, conditions: int) -> Status:
    """A weight matrix summed over no more clusters than it has rows is singular, or gives a constant criterion."""
    if sample.clustered:
        return Status.require(sample.units > conditions, Failure.TOO_FEW_CLUSTERS, sample.units, conditions)
    return enough_rows(sample, conditions)


def enough_rows(sample: Sample, conditions: int) -> Status:
    """`enough_units` for a weight matrix that ignores clusters."""
    return Status.require(sample.nobs > conditions, Failure.TOO_FEW_ROWS_TO_WEIGHT, sample.nobs, conditions)


def settle(
    problem: Problem,
    found: PyTree,
    weight_at: Callable[[PyTree], Weight],
    status: Status,
    correction: Callable[[PyTree, Array], Array] | None = None,
) -> Optimum:
    """Give a minimum its derivatives, by the implicit function theorem on the first-order condition G'Wg = 0.

    Args:
        problem: The conditions g.
        found: Where a search ended.
        weight_at: W as a function of the parameters.
        status: How the search went.
        correction: A further term of the first-order condition, from the parameters and Wg.
    """
    sample, moments = problem.sample, problem.moments
    theta, unravel = ravel_pytree(found)

    def score(theta: Array, known: tuple = (None, None)) -> tuple[Array, Array, tuple]:
        means = problem.means(unravel(theta), known[0])
        conditions, pull = jax.vjp(lambda theta, means: problem.of_means(unravel(theta), means), theta, means)
        weight = weight_at(unravel(theta))
        weighted = weight.times(conditions)
        total, pulled = pull(weighted)
        through_rows = None
        if moments is not None:
            slope = jax.grad(lambda theta, row, moments=moments: terms.inner(moments(unravel(theta), row), pulled))
            through_rows = sample.mean(lambda row: slope(theta, row), known[1])
            total += through_rows
        if correction:
            total += correction(unravel(theta), weighted)
        return total, conditions.ravel(), ((means, through_rows), weight.root, weight.covariance)

    def expand() -> tuple:
        exact = _root(eqx.filter_closure_convert(lambda theta: score(theta)[0], theta), theta)

        def both(theta: Array) -> tuple:
            total, conditions, rest = score(theta)
            return (total, conditions), (total, conditions, *rest)

        (hessian, jacobian), (total, conditions, known, root, covariance) = jax.jacfwd(both, has_aux=True)(exact)
        whitened = (root @ jacobian.reshape(*root.shape[:-1], -1)).reshape(len(jacobian), -1)
        bread, own = inverse(whitened.T @ whitened)
        response = general_inverse(hessian)
        # The Hessian is at hand, so one Newton step takes the search's tolerance down to rounding error.
        polish = lax.stop_gradient(-response @ total)
        polish = jnp.where(jnp.linalg.norm(whitened @ polish) < 1e-2, polish, 0.0)
        identified = Status.require(jnp.all(own > 0), Failure.NOT_IDENTIFIED)
        optimum = Optimum(
            None, status & identified, conditions + jacobian @ polish, jacobian, root, covariance, bread, known[0]
        )
        return exact, polish, response, total, known, whitened, optimum

    theta, polish, response, total, known, whitened, optimum = sample.once(expand)
    if sample.first_order:
        conditions = problem.of_means(unravel(theta), problem.means(unravel(theta), known[0]))
        moved = optimum.bread @ whitened.T @ jnp.matvec(optimum.root, conditions - sample.given(conditions)).ravel()
    else:
        total = score(theta, known)[0]
        moved = response @ (total - sample.once(lambda: total))
    return optimum._replace(params=unravel(theta + polish - moved))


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
