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

from jaxeiv.engine.linalg import scale_of, whitener
from jaxeiv.engine.solving.gauss_newton import STEPS, Misfit, last_point, near_enough, reached, step_limit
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
        last: The same, unless an optimizer stopped far from it, which ``near`` says.
        covariance: The inverse of the weight matrix.
        given: Whether that is the one that was given.
        restarted: Whether the searches went back to the start.
        spread: The conditions' covariance at the minimum.
        steps: Those of all the searches so far.
    """

    minimum: Float[Array, "k"]
    status: Status
    last: Float[Array, "k"]
    near: Status
    covariance: Covariance
    given: Array
    restarted: Array
    spread: Covariance
    grade: Array
    steps: Array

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
        nothing = Round(theta, fine, theta, fine, self.given, zero == 0, zero != 0, self.given, zero + _FAILED, zero)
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
        near = Status.success()
        if found.state is not None:
            near = near_enough(found, _in_standard_errors(found.state.offset, found.theta, found.at, errors)[0])
        grade = jnp.where(status.code == 0, jnp.where(solved, SOLVED, _CONVERGED), _FAILED)
        last, steps = last_point(found, status & near), before.steps + jnp.maximum(found.steps, 0)
        restarted = before.restarted | jnp.logical_not(plan.searches)
        return Round(found.theta, status, last, near, covariance, given, restarted, spread, grade, steps)


def on_one_scale(spread: Covariance) -> Covariance:
    """The diagonal of ``spread``, with 1 for a condition that has no variance."""
    return scale_of(spread)[..., None] ** 2 * np.eye(spread.shape[-1])[(None,) * (spread.ndim - 2)]


def _is_root(found: Search, covariance: Covariance, spread: Covariance) -> Array:
    """Whether each condition is 0 beside its own standard error, at a regular point. The weight is diagonal."""
    rescaled = (scale_of(covariance) / scale_of(spread)).ravel()
    jacobian = rescaled[:, None] * found.at.jacobian
    size, own = jnp.linalg.norm(jacobian * found.theta[None]), whitener(jacobian.T @ jacobian)[1]
    return (own.min() > 0) & (jnp.linalg.norm(rescaled * found.at.residual) <= CLOSE_ENOUGH + 1e-12 * size)


def _is_minimum(found: Search, errors: Covariance, doubted: Array) -> Array:
    """Whether no parameter was left far from it, as one that only the smallest conditions move may be.

    A weight that has failed once is ``doubted``. Influences then need more digits than the estimate does.
    """
    distance, own = _in_standard_errors(found.at.residual, found.theta, found.at, errors)
    return jnp.where(doubted, (own > _WELL_CONDITIONED) & (distance <= CLOSE_ENOUGH), (own > 0) & (distance <= NEAR))


def _in_standard_errors(change: Float[Array, "m"], theta: Array, at: Misfit, errors: Covariance) -> tuple[Array, Array]:
    """How far a ``change`` in the residual moves the estimate; and the Jacobian's least own share, as in `whitener`."""
    root, own = whitener(at.jacobian.T @ at.jacobian)
    basis = at.jacobian @ root.T
    rounding = 1e-11 * jnp.abs(at.jacobian) @ jnp.abs(theta)
    spread = (errors @ basis.reshape(*errors.shape[:-1], -1)).reshape(basis.shape) + rounding[:, None] ** 2 * basis
    return jnp.linalg.norm(whitener(basis.T @ spread)[0] @ (change @ basis)), own.min()
