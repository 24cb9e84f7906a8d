"""Minimising a sum of squares by damped Gauss-Newton steps."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import cholesky, has_variance, scale_of
from jaxeiv.engine.solving.search import CLOSE_ENOUGH, NEAR, ROUNDING, Point, Search, Trial, search
from jaxeiv.engine.status import Failure, Status

TOLERANCE = 1e-7  # of the distance to the minimum, in standard errors
STEPS, _PATIENT_STEPS = 200, 1000

Residual = Callable[[Float[Array, "k"]], Float[Array, "m"]]


class Misfit(NamedTuple):
    """A residual and its Jacobian at one point."""

    residual: Float[Array, "m"]
    jacobian: Float[Array, "m k"]
    step: Float[Array, "k"]  # of Gauss-Newton
    gap: Float[Array, ""]  # how much of the residual that step would remove; infinite if anything is
    size: Float[Array, ""]  # the parameters' length in units of the residual, which sets the floor of rounding errors

    @classmethod
    def of(cls, residual: Residual, theta: Float[Array, "k"]) -> "Misfit":
        """From one pass over the rows."""
        jacobian, value = jax.jacfwd(lambda theta: (residual(theta),) * 2, has_aux=True)(theta)
        curvature = jacobian.T @ jacobian
        step = _newton_step(curvature, value @ jacobian, scale_of(curvature), 0.0)
        gap, size = jnp.linalg.norm(jacobian @ step), jnp.linalg.norm(jacobian * theta[None])
        return cls(value, jacobian, step, jnp.where(jnp.isfinite(gap + value @ value), gap, jnp.inf), size)

    @property
    def value(self) -> Array:
        return jnp.where(jnp.isfinite(self.gap), self.residual @ self.residual / 2, jnp.inf)

    def unit(self, noise: Array | float) -> Array:
        """What counts as a standard error, if the entries of the residual have that of ``noise``."""
        return jnp.maximum(jnp.linalg.norm(self.residual), noise) + 1e-7 * self.size


def _newton_step(curvature: Array, gradient: Array, scale: Array, damping: Array | float) -> Array:
    damped = curvature / jnp.outer(scale, scale) + (damping + 1e-14) * jnp.eye(len(scale))
    if len(scale) == 1:
        return -gradient / (scale * cholesky(damped)[0]) ** 2
    return -cho_solve((cholesky(damped), True), gradient / scale) / scale


class _State(NamedTuple):
    second_order: Float[Array, "k k"]
    scale: Float[Array, "k"]
    damping: Float[Array, ""]
    left: Float[Array, ""]  # the gap that is expected to remain


class GaussNewton(NamedTuple):
    """Levenberg-Marquardt steps from the last point that improved.

    With conditions that cannot all hold, plain Gauss-Newton converges only linearly. Near the minimum a secant
    estimate of the curvature that it leaves out (Dennis, Gay and Welsch 1981) saves most of those passes.

    Attributes:
        noise: The sampling error of an entry of the residual, or 0 if it is not known.
        patient: Whether to go on until only rounding error is left, and to change the damping gently. That is slower
            in most problems, and much faster along a narrow, curved valley.
    """

    noise: Array | float
    patient: Array | bool

    def init(self, start: Array) -> _State:
        return _State(jnp.zeros((len(start),) * 2), jnp.zeros_like(start), jnp.array(1e-5), jnp.zeros(()))

    def accepts(self, state: _State, new: Point, old: Point) -> Array:
        """Close to a minimum the value changes by less than its rounding error, and the gap has to decide."""
        level = jnp.abs(new.at.value - old.at.value) <= ROUNDING * old.at.value
        return jnp.where(level, new.at.gap < old.at.gap, new.at.value < old.at.value)

    def propose(self, state: _State, trial: Trial) -> tuple[Array, _State, Array]:
        (theta, at), second_order = trial.best, _secant(state, trial)
        curvature, gradient = at.jacobian.T @ at.jacobian, at.residual @ at.jacobian
        # A parameter that moves nothing as yet has no scale to remember.
        scale = jnp.maximum(scale_of(curvature) * has_variance(curvature), state.scale / 2)
        brisk = jnp.where(trial.accepted, state.damping / 10, jnp.maximum(state.damping * 10, 1e-2))
        gentle = jnp.where(trial.accepted, state.damping / 2, jnp.maximum(state.damping * 4, 1e-12))
        damping = jnp.where(self.patient, gentle, brisk)
        models = jnp.stack([curvature + second_order, curvature])
        refined, plain = jax.vmap(lambda model: _newton_step(model, gradient, scale + (scale == 0), damping))(models)
        target = theta + jnp.where(jnp.isfinite(refined.sum()), refined, plain)

        # Where the steps are closing in fast, the last one needs no pass over the rows to confirm it.
        closing = trial.accepted & (trial.steps > 0) & (at.gap <= CLOSE_ENOUGH * at.unit(self.noise))
        left = jnp.where(closing, at.gap * jnp.minimum(at.gap / trial.old.at.gap, 1.0), at.gap)
        moved = jnp.linalg.norm(at.jacobian * (target - trial.new.theta)[None])
        still = moved <= 1e-14 * at.size + 1e-13 * self.noise
        done = still | ~jnp.isfinite(left) | (left <= jnp.where(self.patient, 0.0, TOLERANCE) * at.unit(self.noise))
        return jnp.where(done & ~(left < at.gap), theta, target), _State(second_order, scale, damping, left), done


def _secant(state: _State, trial: Trial) -> Float[Array, "k k"]:
    """The curvature that Gauss-Newton leaves out, updated for the last step; 0 far from the minimum."""
    new, old = trial.new.at, trial.old.at
    moved, scale = trial.new.theta - trial.old.theta, jnp.where(state.scale > 0, state.scale, 1.0)
    miss = new.residual @ (new.jacobian - old.jacobian) - state.second_order @ moved
    along = moved * scale**2 / jnp.sum((moved * scale) ** 2)
    update = jnp.outer(miss, along) + jnp.outer(along, miss) - (miss @ moved) * jnp.outer(along, along)
    near = (trial.steps > 0) & (new.gap**2 < 0.4 * new.value) & jnp.isfinite(update.sum())
    return jnp.where(near, state.second_order + update, 0.0)


def step_limit(max_steps: Array | int | None, patient: Array | bool) -> Array | int:
    return STEPS + (_PATIENT_STEPS - STEPS) * patient if max_steps is None else max_steps


def least_squares(
    residual: Residual,
    start: Float[Array, "k"],
    max_steps: Array | int | None,
    noise: Array | float,
    patient: Array | bool = False,
) -> Search:
    """Minimise the squared norm of ``residual``. The gap at the end is the one that is expected to remain."""
    rule = GaussNewton(noise, patient)
    found = search(partial(Misfit.of, residual), rule, start, step_limit(max_steps, patient))
    return found._replace(at=found.at._replace(gap=found.state.left), state=None)


class OptimizerStop(NamedTuple):
    """The ``state`` of a search that finished an optimizer's run: where that stopped, and the residual's offset."""

    theta: Float[Array, "k"]
    offset: Float[Array, "m"]


def converged(found: Search, noise: Array | float = 1.0) -> Status:
    """Whether a search whose criterion is a `Misfit` ended at a minimum, and any optimizer stopped near it."""
    if found.state is None:
        return reached(found, noise)
    distance = jnp.linalg.norm(found.state.offset) / (noise + 1e-11 * found.at.size + 1e-300)
    return reached(found, noise) & near_enough(found, distance)


def reached(found: Search, noise: Array | float) -> Status:
    """Whether it ended within a thousandth of a standard error of a minimum."""
    return Status.require(jnp.isfinite(found.at.gap), Failure.NOT_FINITE_START) & Status.require(
        found.at.gap <= CLOSE_ENOUGH * noise + 1e-12 * found.at.size, Failure.NOT_CONVERGED, found.steps
    )


def near_enough(found: Search, distance: Array) -> Status:
    """Whether an optimizer that stopped so many standard errors from the minimum has succeeded."""
    return Status.require(distance <= NEAR, Failure.STOPPED_SHORT, found.steps, distance)


def last_point(found: Search, status: Status) -> Float[Array, "k"]:
    """Where the search ended; or if it failed, where any optimizer stopped."""
    return found.theta if found.state is None else jnp.where(status.code == 0, found.theta, found.state.theta)
