"""The searches from a start that may be far off, to the first estimate and then to the efficient one.

A search with the identity, or any weight that is given, hardly sees a condition in small units. So each search is
judged in standard errors, and one that fell short is followed by others, which put the conditions on one scale. They
all share one loop, so that a search is compiled once.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.linalg import COLLINEAR, cholesky, diagonal, scale_of, whitener
from jaxeiv.engine.solving.gauss_newton import STEPS, last_point, near_enough, reached, step_limit
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.search import CLOSE_ENOUGH, NEAR, Search, choose
from jaxeiv.engine.status import Status

Covariance = Float[Array, "... m m"]
_GIVEN, _SCALED, _EFFICIENT = range(3)  # the weight; the last two are from the conditions' covariance at the last end
_FAILED, _CONVERGED, SOLVED = range(3)
_WELL_CONDITIONED = 1e-8


class _Plan(NamedTuple):
    """How to make one search."""

    weight: Array | int
    afar: Array | bool = False  # whether it begins at the start
    patient: Array | bool = False  # as in `GaussNewton`
    answers: Array | bool = True  # whether its end may be the result
    searches: Array | bool = True  # if not, the round only finds the covariance at the start
    skips: Array | int = 0  # how many of the next plans are of no use if it fails


_MEASURE = _Plan(_GIVEN, afar=True, answers=False, searches=False)
_AS_GIVEN, _PATIENTLY = _Plan(_GIVEN, afar=True), _Plan(_GIVEN, patient=True)


class Round(NamedTuple):
    """The end of a search.

    Attributes:
        minimum: Where it is. ``status`` says whether it was found.
        stop: With an optimizer, its `last` point and whether that is `near`.
        covariance: The inverse of the weight matrix.
        given: Whether that is the one that was given.
        restarted: Whether the searches went back to the start.
        spread: The conditions' covariance at the minimum.
        steps: Those of all the searches so far.
    """

    minimum: Float[Array, "k"]
    status: Status
    stop: tuple[Float[Array, "k"], Status] | None
    covariance: Covariance
    given: Array
    restarted: Array
    spread: Covariance
    grade: Array
    steps: Array

    @property
    def last(self) -> Float[Array, "k"]:
        """The minimum, unless an optimizer stopped far from it."""
        return self.minimum if self.stop is None else self.stop[0]

    @property
    def near(self) -> Status:
        return Status.success() if self.stop is None else self.stop[1]

    @property
    def solved(self) -> Array:
        """Whether the search converged for every parameter, whatever the units."""
        return self.grade == SOLVED

    @property
    def was_hard(self) -> Array:
        """Whether success took so many steps that later searches had better be patient."""
        return (self.status.code == 0) & (self.steps >= STEPS)


class Rounds(NamedTuple):
    """``spread_at`` gives the conditions' covariance, and ``given`` is the inverse of the first weight matrix."""

    problem: Problem
    start: PyTree
    spread_at: Callable[[PyTree], Covariance]
    given: Covariance

    def to_root(self) -> Round:
        """For as many conditions as parameters. The weight then changes only the path."""
        again = self._on_one_scale() if self.problem.optimizer is None else []
        return self._follow([_AS_GIVEN, _Plan(_SCALED), *again], exact=True)[0]

    def to_minimum(self) -> Round:
        """With the given weight, and no other."""
        return self._follow(self._plans(any_weight=False))[0]

    def to_first_step(self) -> Round:
        """With the given weight, or with the conditions on one scale if rounding error hides its minimum."""
        return self._follow(self._plans(any_weight=True))[0]

    def to_second_step(self) -> tuple[Round, Round]:
        """`to_first_step`, and then the search with the efficient weight there."""
        return self._follow(self._plans(any_weight=True), efficient=True)

    def _plans(self, any_weight: bool) -> list[_Plan]:
        if self.problem.optimizer is not None:
            return [_AS_GIVEN]
        return [_AS_GIVEN._replace(skips=1), _PATIENTLY, *self._on_one_scale(any_weight), _PATIENTLY]

    def _on_one_scale(self, answers: bool = True) -> list[_Plan]:
        """From the start again, by a path that no units change."""
        return [_MEASURE, _Plan(_SCALED, afar=True, answers=answers), _Plan(_SCALED, patient=True, answers=answers)]

    def _follow(self, plans: list[_Plan], exact: bool = False, efficient: bool = False) -> tuple[Round, Round]:
        """The best end of the ``plans``, which are followed until one solves the problem; and the last end of all."""
        count, theta = len(plans), ravel_pytree(self.start)[0]
        table = jax.tree.map(lambda *column: np.array(column), *plans, _Plan(_EFFICIENT, answers=False))
        most_steps = (self.problem.max_steps or np.inf) * (2 if exact else 1) if count > 2 else np.inf

        def advance(carry: tuple[Array, Round, Round]) -> tuple[Array, Round, Round]:
            number, best, before = carry
            plan = jax.tree.map(lambda column: jnp.asarray(column)[number], table)
            plan = plan._replace(patient=plan.patient | (number == count) & best.was_hard)
            end = self._search(plan, choose(number == count, best, before), exact)
            best = choose(plan.answers & (end.grade >= best.grade), end, best)._replace(steps=end.steps)
            done = end.solved & ((end.near.code == 0) & plan.answers if exact else end.given & plan.answers)
            following = number + 1 + plan.skips * (end.grade == _FAILED)
            return jnp.where((number < count) & (done | (end.steps >= most_steps)), count, following), best, end

        fine, zero = Status.success(), jnp.array(0)
        stop = None if self.problem.optimizer is None else (theta, fine)
        nothing = Round(theta, fine, stop, self.given, zero == 0, zero != 0, self.given, zero + _FAILED, zero)
        return self.problem.sample.detached(
            lambda: lax.while_loop(lambda carry: carry[0] < count + efficient, advance, (zero, nothing, nothing))[1:]
        )

    def _search(self, plan: _Plan, before: Round, exact: bool) -> Round:
        problem, (theta, unravel), given = self.problem, ravel_pytree(self.start), jnp.equal(plan.weight, _GIVEN)
        estimated = jnp.where(plan.weight == _SCALED, on_one_scale(before.spread), before.spread)
        covariance = jnp.where(given, self.given, estimated)
        root, noise = whitener(covariance)[0], jnp.where(given | plan.afar, 0.0, 1.0)
        start = unravel(jnp.where(plan.afar, theta, before.last))
        limit = jnp.where(plan.searches, step_limit(problem.max_steps, plan.patient), -1)
        own = problem if problem.optimizer else replace(problem, max_steps=limit, patient=plan.patient)
        if problem.optimizer is None and problem.max_steps is None:
            found = own.explore([start], root, noise, afar=plan.afar & plan.searches).best
        else:  # the steps that a user has chosen are all taken on the whole sample
            found = own.search(start, lambda _: root, noise)

        # After a search with the efficient weight, the covariance would only confirm that the noise is 1.
        spread = lax.cond(plan.weight == _EFFICIENT, lambda: covariance, lambda: self.spread_at(unravel(found.theta)))
        errors = root @ spread @ root.mT  # the residual's covariance
        status = reached(found, jnp.sqrt(jnp.trace(errors, axis1=-2, axis2=-1).mean() / errors.shape[-1]))
        solved = _is_root(found, covariance, spread) if exact else _is_minimum(found, errors, given & plan.patient)
        grade, stop = jnp.where(status.code == 0, jnp.where(solved, SOLVED, _CONVERGED), _FAILED), None
        if found.state is not None:
            near = near_enough(found, _distance(found, errors))
            stop = last_point(found, status & near), near
        restarted, steps = before.restarted | jnp.logical_not(plan.searches), before.steps + jnp.maximum(found.steps, 0)
        return Round(found.theta, status, stop, covariance, given, restarted, spread, grade, steps)


def on_one_scale(spread: Covariance) -> Covariance:
    """The diagonal of ``spread``, with 1 for a condition that has no variance."""
    return scale_of(spread)[..., None] ** 2 * np.eye(spread.shape[-1])[(None,) * (spread.ndim - 2)]


def _is_root(found: Search, covariance: Covariance, spread: Covariance) -> Array:
    """Whether each condition is 0 beside its own standard error, at a regular point. The weight is diagonal."""
    rescaled = (scale_of(covariance) / scale_of(spread)).ravel()
    jacobian = rescaled[:, None] * found.at.jacobian
    size, own = jnp.linalg.norm(jacobian * found.theta[None]), diagonal(_factored(jacobian)[1]) ** 2
    return jnp.all(own > COLLINEAR) & (jnp.linalg.norm(rescaled * found.at.residual) <= CLOSE_ENOUGH + 1e-12 * size)


def _is_minimum(found: Search, errors: Covariance, doubted: Array) -> Array:
    """Whether no parameter was left far from it, as one that only the smallest conditions move may be.

    A weight that has failed once is ``doubted``. Influences then need more digits than the estimate does.
    """
    basis, moved, own = _directions(found, errors)
    least, most = jnp.where(doubted, _WELL_CONDITIONED, COLLINEAR), jnp.where(doubted, CLOSE_ENOUGH, NEAR)
    return jnp.all((own > least) & ((found.at.residual @ basis) ** 2 <= most**2 * jnp.sum(basis * moved, axis=0)))


def _distance(found: Search, errors: Covariance) -> Array:
    """How many standard errors from the minimum an optimizer stopped."""
    basis, moved, _ = _directions(found, errors)
    distance = jnp.linalg.norm(whitener(basis.T @ moved)[0] @ (found.state.offset @ basis))
    return jnp.where(jnp.isnan(distance), 0.0, distance)  # a singular Jacobian is reported as such


def _directions(found: Search, errors: Covariance) -> tuple[Float[Array, "m k"], Float[Array, "m k"], Array]:
    """An orthonormal basis for the Jacobian's columns; the residual's covariance times it; and their own shares."""
    columns, factor = _factored(found.at.jacobian)
    basis = lax.linalg.triangular_solve(factor, columns, lower=True, transpose_a=True)
    rounding = 1e-22 * jnp.sum((found.at.jacobian * found.theta[None]) ** 2, axis=1, keepdims=True)
    moved = (errors @ basis.reshape(*errors.shape[:-1], -1)).reshape(basis.shape) + rounding * basis
    return basis, moved, diagonal(factor) ** 2


def _factored(jacobian: Float[Array, "m k"]) -> tuple[Float[Array, "m k"], Float[Array, "k k"]]:
    """The columns at length 1, and the Cholesky factor of their products; NaN if they are collinear."""
    columns = jacobian / jnp.linalg.norm(jacobian, axis=0, keepdims=True)
    return columns, cholesky(columns.T @ columns)
