"""GMM on moments that have a step in the parameters, by induced smoothing (Brown and Wang 2005).

Autodiff gives a step the derivative 0. So the conditions are averaged over a cloud of parameters that is as wide as the
estimate's sampling error, and their Jacobian is their regression on the cloud. The cloud's centre and its width are
iterated together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.linalg import inverse, whitener
from jaxeiv.engine.means import Means
from jaxeiv.engine.rows.columns import Columnwise
from jaxeiv.engine.solving.optimum import Optimum
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.search import Point, Search, Trial, choose, search
from jaxeiv.engine.solving.subsample import explore
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.influence import derivative_only

SMOOTHED_STEPS = 200
_POINTS = 32  # of the cloud, or four for each parameter if that is more; so many share a pass over the rows
_FIRST_WIDTH = 1e-6  # relative to the start: too narrow, so that the cloud widens until it meets some rows' steps
_WIDEST = 1e30
_ROUNDING = 1e-10  # a change in a condition, in its standard errors
_NARROWING, _WIDENING = 0.25, 8.0  # the most in one step
_MOST_VARIATION = 0.15  # of the conditions over the cloud, as a share of one row's or cluster's variance
_NEAR = 2.0  # a distance in standard errors, and a ratio of widths
_SHORTEST, _LONGEST, _HALVINGS = -9.0, 3.0, 12  # of the logarithm of a step's length, where Gauss-Newton's is 1
_ROWS_FOR_EACH_PARAMETER = 400  # with more, the last cloud is narrowed
_MOST_DISAGREEMENT = 3.0
_TOLERANCE = 0.02  # of the last move, in standard errors


class _Cloud(NamedTuple):
    """Its points are ``centre + width @ z`` for each z of `standard_points`. The width is lower triangular."""

    centre: Float[Array, "k"]
    width: Float[Array, "k k"]


class _Smoothed(NamedTuple):
    """The flattened conditions over a cloud. Its derivatives and covariance count the parameters in widths.

    Attributes:
        average: Their average.
        at_centre: Their own values at its centre.
        root: R, for which R'R is the weight matrix W.
        spread: The inverse of W.
        jacobian: G, their regression on the cloud.
        sensitivity: (G'WG)⁻¹G'W.
        covariance: That of the estimate; very large in a direction in which the cloud meets no row's step.
        too_wide: Whether most rows' moments change over it. Its derivatives then say little.
    """

    average: Float[Array, "m"]
    at_centre: Float[Array, "m"]
    root: Float[Array, "... r r"]
    spread: Float[Array, "... r r"]
    jacobian: Float[Array, "m k"]
    sensitivity: Float[Array, "k m"]
    covariance: Float[Array, "k k"]
    too_wide: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.average.sum() + self.covariance.sum())


class _State(NamedTuple):
    calm: Array  # how many steps in a row have been near the solution
    settled: Array


@dataclass(frozen=True)
class _Smoothing:
    """The criterion and the rule of a search whose points are flattened clouds.

    Near the solution its Gauss-Newton steps are averaged, since each Jacobian is noisy. Far from it the conditions may
    be flat, or too steep for the Jacobian to say how far to go, so the step's length is found by bisection.
    """

    problem: Problem
    unravel: Callable[[Array], PyTree]
    as_cloud: Callable[[Array], _Cloud]
    given: Float[Array, "... r r"] | None
    importance: Float[Array, "..."]

    def values(self, cloud: _Cloud) -> Float[Array, "points m"]:
        points = standard_points(len(cloud.centre))
        return lax.map(lambda z: self._conditions(cloud.centre + cloud.width @ z), points, batch_size=_POINTS)

    def over(self, cloud: _Cloud) -> _Smoothed:
        sample, points = self.problem.sample, standard_points(len(cloud.centre))
        values = self.values(cloud)
        changes, at_centre = values - values.mean(0, keepdims=True), self.problem.conditions(self.unravel(cloud.centre))
        terms, shape = self.problem.terms(self.unravel(cloud.centre)), at_centre.shape
        noise = sample.spread(Columnwise(lambda rows: lax.collapse(terms(rows), 0, -1)))
        changes *= jnp.abs(changes) > _ROUNDING * jnp.sqrt(jnp.diag(noise))[None]
        noise += changes.T @ changes / (len(points) * sample.nobs)  # of use far off, where all rows may have one value
        by_node = noise if len(shape) == 1 else jnp.einsum("iaib->iab", noise.reshape(shape * 2))
        spread = (by_node if self.given is None else self.given) / self.importance[..., None, None]

        root, jacobian = whitener(spread)[0], changes.T @ points / len(points)
        left, sizes, right = jnp.linalg.svd(
            jnp.nan_to_num(_whitened(root, jacobian), posinf=0, neginf=0), full_matrices=False
        )
        seen = sizes > 1e-10 * sizes[0]
        sensitivity = right.T * jnp.where(seen, 1 / sizes, 0.0)[None] @ _whitened(root.mT, left).T
        covariance = sensitivity @ noise @ sensitivity.T + 1e6 * right.T * ~seen[None] @ right
        variation = jnp.sum((changes @ whitener(noise)[0].T) ** 2) / len(points)  # about k at the right width
        too_wide = variation > jnp.maximum(_MOST_VARIATION * sample.units, 4 * len(cloud.centre))
        return _Smoothed(values.mean(0), at_centre.ravel(), root, spread, jacobian, sensitivity, covariance, too_wide)

    def init(self, start: Array) -> _State:
        return _State(jnp.array(0), jnp.array(False))

    def accepts(self, state: _State, new: Point, old: Point) -> Array:
        return new.at.is_finite

    def propose(self, state: _State, trial: Trial) -> tuple[Array, _State, Array]:
        flat, at = trial.best
        cloud, step = self.as_cloud(flat), -at.sensitivity @ at.average
        variances, axes = jnp.linalg.eigh(at.covariance)
        errors = jnp.sqrt(jnp.maximum(variances, 1e-300))
        distance, stretch = jnp.sqrt(jnp.mean((step @ axes / errors) ** 2)), jnp.log(errors)
        fits = jnp.abs(stretch).max() < np.log(_NEAR)
        calm = jnp.where((distance < _NEAR) & (fits | (state.calm > 0)), state.calm + 1, 0)
        pace = jnp.minimum(1.0, 2 / (1 + calm))

        step = lax.cond(calm > 0, lambda: pace * step, lambda: self._long_step(cloud, at))
        factors = jnp.clip(errors, _NARROWING, jnp.where(at.too_wide, 1.0, _WIDENING)) ** pace
        width = _lower_triangular(cloud.width @ axes * factors[None])
        target = ravel_pytree(_Cloud(cloud.centre + cloud.width @ step, width))[0]
        settled = trial.accepted & fits & (pace * jnp.maximum(distance, jnp.abs(stretch).max() / 2) < _TOLERANCE)
        target = jnp.where(trial.accepted, target, (flat + trial.new.theta) / 2)
        done = settled | ~at.is_finite | (jnp.abs(width).max() > _WIDEST)
        return jnp.where(done, flat, target), _State(calm, settled), done

    def finished(self, found: Search) -> tuple[Optimum, Float[Array, "k m"]]:
        """The optimum and its sensitivity, from the end of the search.

        Few rows have their step within the cloud, so the Jacobian comes from a wider one. That shrinks as the cube root
        of n, the rate that Hall and Sheather (1988) found best for intervals. In a large sample the last steps average
        over a narrower one, which brings the estimate close to that of the conditions as they were written.
        """
        (centre, width), sample = self.as_cloud(found.theta), self.problem.sample
        wide = width * jnp.maximum(sample.units / len(centre), 1.0) ** (1 / 6)
        narrow = width * jnp.sqrt(jnp.minimum(_ROWS_FOR_EACH_PARAMETER * len(centre) / sample.nobs, 1.0))
        over_wide = self.over(_Cloud(centre, wide))
        wide, at = choose(over_wide.is_finite, (wide, over_wide), (width, found.at))
        jacobian, sensitivity = solve_triangular(wide.T, at.jacobian.T).T, wide @ at.sensitivity

        def last_step(_: int, before: tuple[Array, Array]) -> tuple[Array, Array]:
            average = self.values(_Cloud(before[0], narrow)).mean(0)
            return before[0] - sensitivity @ average, average - jacobian @ sensitivity @ average

        theta, conditions = lax.fori_loop(0, 2 * found.state.settled, last_step, (centre, found.at.average))
        bread, own = inverse((whitened := _whitened(at.root, jacobian)).T @ whitened)
        # A cloud shrinks on to a value that many rows share. The wider one then gives far larger standard errors.
        errors = jnp.sqrt(jnp.diag(wide @ at.covariance @ wide.T) / jnp.sum(width**2, 1))
        collapsed = jnp.any((errors > _MOST_DISAGREEMENT) | (jnp.diag(width) < 1e-14 * jnp.abs(centre)))
        status = (
            Status.require(found.at.is_finite, Failure.NOT_FINITE_START)
            & Status.require(found.state.settled & ~collapsed, Failure.NOT_SETTLED, found.steps)
            & Status.require(jnp.all(own > 0), Failure.NOT_IDENTIFIED)
        )
        optimum = Optimum(self.unravel(theta), status, conditions, jacobian, at.root, at.spread, bread, found.steps)
        return optimum, sensitivity

    def _long_step(self, cloud: _Cloud, at: _Smoothed) -> Float[Array, "k"]:
        """In the direction of Gauss-Newton, to where the part of the conditions that it should remove changes sign."""
        step = -at.sensitivity @ at.at_centre
        part = _whitened(at.root.mT, _whitened(at.root, at.jacobian @ step[:, None]))[:, 0]

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = part @ self._conditions(cloud.centre + jnp.exp(middle) * cloud.width @ step) < 0
            return choose(short, (middle, ends[1]), (ends[0], middle))

        short, long = lax.fori_loop(0, _HALVINGS, halve, (jnp.array(_SHORTEST), jnp.array(_LONGEST)))
        return step * jnp.where(long < _LONGEST, jnp.exp(short), jnp.minimum(1.0, _NEAR / jnp.sqrt(jnp.mean(step**2))))

    def _conditions(self, theta: Float[Array, "k"]) -> Float[Array, "m"]:
        return self.problem.conditions(self.unravel(theta)).ravel()


def smoothed_optimum(
    problem: Problem, start: PyTree, weight: Float[Array, "... r r"] | None, importance: Float[Array, "..."]
) -> Optimum:
    """The estimate for a given ``weight``, or else for the efficient one, iterated. Its influences are first-order."""
    sample, (theta, unravel) = problem.sample, ravel_pytree(start)
    first, as_cloud = ravel_pytree(_Cloud(theta, jnp.diag(_FIRST_WIDTH * (jnp.abs(theta) + 0.01))))
    smoothing = _Smoothing(problem, unravel, as_cloud, None if weight is None else inverse(weight)[0], importance)

    def attempt(rows: Means, first: Array) -> tuple[Search, Array]:
        own, steps = replace(smoothing, problem=replace(problem, sample=rows)), problem.max_steps
        found = search(lambda flat: own.over(as_cloud(flat)), own, first, SMOOTHED_STEPS if steps is None else steps)
        return found, jnp.where(found.state.settled, 0.0, jnp.inf)

    optimum, sensitivity = sample.detached(lambda: smoothing.finished(explore(sample, attempt, first[None]).best))
    conditions = problem.conditions(optimum.params).ravel()
    moved = derivative_only(sensitivity @ (conditions - sample.once(lambda: conditions)))
    moved += sample.once(lambda: _undefined(sample, conditions, optimum.status))
    return optimum._replace(params=unravel(ravel_pytree(optimum.params)[0] - moved))


def _undefined(sample: Means, conditions: Float[Array, "m"], status: Status) -> Float[Array, ""]:
    """0, with the derivative NaN in the data: a caller's ``grad`` would see no step, and give a wrong number."""

    def total(row: PyTree) -> Array:
        return sum((a.real.sum() for a in jax.tree.leaves(row) if eqx.is_inexact_array(a)), jnp.zeros(()))

    return derivative_only(jnp.where(status.code == 0, jnp.nan, 0.0) * (sample.mean(total) + conditions.sum()))


def standard_points(k: int) -> Float[np.ndarray, "points k"]:
    """Pairs of opposite points that are about normal, with mean 0 and covariance I."""
    half = np.random.RandomState(0).standard_normal((max(_POINTS // 2, 2 * k), k))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])


def _whitened(root: Float[Array, "... r r"], columns: Float[Array, "m c"]) -> Float[Array, "m c"]:
    return (root @ columns.reshape(*root.shape[:-1], -1)).reshape(columns.shape)


def _lower_triangular(width: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The Cholesky factor of ``width @ width.T``, so that a cloud does not depend on the way that led to it."""
    lower = jnp.linalg.qr(width.T, mode="r").T
    return lower * jnp.sign(jnp.diag(lower))[None]
