"""Damped Newton steps on a loss. The Hessian is scaled by its diagonal, and its eigenvalues are made positive."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import scale_of
from jaxeiv.engine.solving.expansion import SINGULAR, TOLERANCE, Curvature, Expansion
from jaxeiv.engine.solving.search import CLOSE_ENOUGH, ROUNDING, Point, Trial

NEWTON_STEPS = 2000  # a narrow, curved valley can take a thousand
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e40
_DOWNWARD = -1e-6  # an eigenvalue that marks a saddle point


class _State(NamedTuple):
    scale: Float[Array, "k"]
    damping: Array
    step: Float[Array, "k"]  # the one being tried
    promised: Array  # the fall in the loss that its quadratic model predicts
    halving: Array  # about the damping that would halve it
    sign: Array  # -1 if the function is to be maximised
    stationary: Array


class DampedNewton(NamedTuple):
    """The rule for a criterion that is an `Expansion`. The ``start`` tells it the sizes of the parameters.

    With positive eigenvalues every step leads downhill, and so away from saddle points (Nocedal and Wright 2006,
    section 3.4). A search that has landed on one, as from a symmetric start, leaves along its downward direction.
    """

    start: Float[Array, "k"]

    def init(self, start: Array) -> _State:
        zeros, one = jnp.zeros_like(start), jnp.ones(())
        return _State(zeros, _FIRST_DAMPING * one, zeros, one, one, one, jnp.array(False))

    def accepts(self, state: _State, new: Point, old: Point) -> Array:
        return new.at.is_finite & (_fall(state, new.at, old.at) > 0)

    def propose(self, state: _State, trial: Trial) -> tuple[Array, _State, Array]:
        (theta, at), first = trial.best, trial.steps == 0
        sign = jnp.where(first, _sign(at.hessian), state.sign) if at.value is None else state.sign
        at = at._replace(gradient=sign * at.gradient, hessian=sign * at.hessian)
        damping = jnp.where(first, state.damping, _damping(state, trial))
        # A scale that may only halve at each step keeps a parameter from running off where the loss turns flat.
        curvature = Curvature.of(at, jnp.where(trial.accepted, state.scale / 2, state.scale))
        slopes, bends = curvature.along_vectors(at.gradient), jnp.abs(curvature.values)
        moves = -slopes / (bends + damping)

        gap = at.gap
        stationary = (gap <= TOLERANCE) | (curvature.relative_step(at.gradient, theta, self.start) <= ROUNDING)
        saddle = stationary & (curvature.values[0] < _DOWNWARD)
        reach = 1.0 if at.value is None else jnp.sqrt(jnp.where(at.value == 0, 1.0, jnp.abs(at.value)))
        moves += jnp.where(saddle & (jnp.arange(len(moves)) == 0), reach * bends / (bends + damping), 0.0)

        step = jnp.where(at.held, 0.0, curvature.step(moves))
        promised = -moves @ (slopes + jnp.where(saddle, curvature.values, bends) * moves / 2)
        halving = moves @ moves / jnp.sum(moves**2 / (bends + damping))
        stuck = jnp.all(theta + step == theta) | ~(damping < _MOST_DAMPING) | ~at.is_finite | jnp.isinf(gap)
        done, stationary = stationary & ~saddle | stuck, stationary | stuck & (gap <= CLOSE_ENOUGH)
        state = _State(curvature.scale, damping, step, promised, halving, sign, stationary)
        return jnp.where(done, theta, theta + step), state, done


def _fall(state: _State, new: Expansion, old: Expansion) -> Array:
    """How far the loss fell. Where its values are unknown or too close to tell, its derivatives are integrated."""
    integrated = state.step @ ((new.hessian - old.hessian) @ state.step / 12 - (old.gradient + new.gradient) / 2)
    if old.value is None or new.value is None:
        return state.sign * integrated
    direct = old.value - new.value
    level = jnp.maximum(state.promised, jnp.abs(direct)) <= ROUNDING * jnp.abs(old.value)
    return jnp.where(level, integrated, direct)


def _damping(state: _State, trial: Trial) -> Array:
    kept_promise = _fall(state, trial.new.at, trial.old.at) / state.promised
    factor = jnp.where(kept_promise > 0.75, 0.1, jnp.where(kept_promise > 0.25, 1 / 3, 2.0))
    return jnp.where(
        trial.accepted, jnp.maximum(factor * state.damping, SINGULAR**2), jnp.maximum(4 * state.damping, state.halving)
    )


def _sign(jacobian: Float[Array, "k k"]) -> Array:
    """Whether derivatives are those of a loss or of its negative, by most of the diagonal; NaN if of no function."""
    scale = scale_of(jnp.abs(jacobian))
    scaled = jacobian / scale[:, None] / scale[None]
    symmetric = jnp.abs(scaled - scaled.T).max() <= 1e-8 * jnp.abs(scaled).max()
    return jnp.where(symmetric, jnp.where(jnp.trace(scaled) < -0.5, -1.0, 1.0), jnp.nan)
