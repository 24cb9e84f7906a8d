"""Damped Newton steps on a loss. The Hessian is scaled by its diagonal, and its eigenvalues are made positive."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import scale_of
from jaxeiv.engine.solving.losses.expansion import SINGULAR, TOLERANCE, Curvature, Expand, Expansion
from jaxeiv.engine.solving.search import CLOSE_ENOUGH

NEWTON_STEPS = 2000  # a narrow, curved valley can take a thousand
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e40
_ROUNDING = 1e-11  # a relative change, in the loss or a parameter, that may be rounding error
_DOWNWARD = -1e-6  # an eigenvalue that marks a saddle point


class Descent(NamedTuple):
    """Where a search ended, and after how many steps."""

    theta: Float[Array, "k"]
    steps: Array


class _Descending(NamedTuple):
    theta: Float[Array, "k"]  # the last point accepted
    at: Expansion
    scale: Float[Array, "k"]
    damping: Array
    step: Float[Array, "k"]  # the one to try next
    promised: Array  # the fall in the loss that its quadratic model predicts
    halving: Array  # about the damping that would halve it
    sign: Array  # -1 if the function is to be maximised
    passes: Array
    stationary: Array
    done: Array


def _fall(old: _Descending, new: Expansion) -> Array:
    """How far the loss fell. Where its values are unknown or too close to tell, its derivatives are integrated."""
    at, step = old.at, old.step
    integrated = step @ ((new.hessian - at.hessian) @ step / 12 - (at.gradient + new.gradient) / 2)
    if at.value is None or new.value is None:
        return integrated
    direct = at.value - new.value
    level = jnp.maximum(old.promised, jnp.abs(direct)) <= _ROUNDING * jnp.abs(at.value)
    return jnp.where(level, integrated, direct)


def _damping(old: _Descending, kept_promise: Array, accepted: Array) -> Array:
    factor = jnp.where(kept_promise > 0.75, 0.1, jnp.where(kept_promise > 0.25, 1 / 3, 2.0))
    return jnp.where(
        accepted, jnp.maximum(factor * old.damping, SINGULAR**2), jnp.maximum(4 * old.damping, old.halving)
    )


def _sign(jacobian: Float[Array, "k k"]) -> Array:
    """Whether derivatives are those of a loss or of its negative, by most of the diagonal; NaN if of no function."""
    scale = scale_of(jnp.abs(jacobian))
    scaled = jacobian / scale[:, None] / scale[None]
    symmetric = jnp.abs(scaled - scaled.T).max() <= 1e-8 * jnp.abs(scaled).max()
    return jnp.where(symmetric, jnp.where(jnp.trace(scaled) < -0.5, -1.0, 1.0), jnp.nan)


def descend(expand: Expand, start: Float[Array, "k"], max_steps: int | None = None) -> Descent:
    """Search for a minimum, from one pass over the rows for each step. Call it under `detached`.

    With positive eigenvalues every step leads downhill, and so away from saddle points (Nocedal and Wright 2006,
    section 3.4). A search that has landed on one, as from a symmetric start, leaves along its downward direction.
    """
    last = _descend(expand, start, NEWTON_STEPS if max_steps is None else max_steps)
    return Descent(last.theta, last.passes - 1)


def descend_from_scores(expand: Expand, start: Float[Array, "k"], max_steps: Array) -> tuple[Array, Expansion, Array]:
    """`descend` with no values: where it ends, the expansion there, and whether that is a root.

    If ``max_steps`` is negative, no pass is made.
    """
    last = _descend(expand, start, max_steps)
    return last.theta, last.at, last.stationary


def _descend(expand: Expand, start: Float[Array, "k"], limit: Array | int) -> _Descending:
    def advance(old: _Descending) -> _Descending:
        new, first = expand(old.theta + old.step), old.passes == 0
        sign = jnp.where(first, _sign(new.hessian), old.sign) if new.value is None else old.sign
        new = new._replace(gradient=sign * new.gradient, hessian=sign * new.hessian)
        fall = _fall(old, new)
        accepted = first | new.is_finite & (fall > 0)
        damping = jnp.where(first, old.damping, _damping(old, fall / old.promised, accepted))
        theta, at = jax.tree.map(
            lambda tried, kept: jnp.where(accepted, tried, kept), (old.theta + old.step, new), (old.theta, old.at)
        )
        # A scale that may only halve at each step keeps a parameter from running off where the loss turns flat.
        curvature = Curvature.of(at.hessian, jnp.where(accepted, old.scale / 2, old.scale))
        slopes, bends = curvature.along_vectors(at.gradient), jnp.abs(curvature.values)
        moves = -slopes / (bends + damping)

        gap = at.gap
        stationary = (gap <= TOLERANCE) | (curvature.relative_step(at.gradient, theta, start) <= _ROUNDING)
        saddle = stationary & (curvature.values[0] < _DOWNWARD)
        reach = 1.0 if at.value is None else jnp.sqrt(jnp.where(at.value == 0, 1.0, jnp.abs(at.value)))
        moves += jnp.where(saddle & (jnp.arange(len(moves)) == 0), reach * bends / (bends + damping), 0.0)

        step = curvature.step(moves)
        promised = -moves @ (slopes + jnp.where(saddle, curvature.values, bends) * moves / 2)
        halving = moves @ moves / jnp.sum(moves**2 / (bends + damping))
        stuck = jnp.all(theta + step == theta) | ~(damping < _MOST_DAMPING) | ~at.is_finite | jnp.isinf(gap)
        progress = old.passes + 1, stationary | stuck & (gap <= CLOSE_ENOUGH), stationary & ~saddle | stuck
        return _Descending(theta, at, curvature.scale, damping, step, promised, halving, sign, *progress)

    expand, zeros, one, no = jax.jit(expand), jnp.zeros_like(start), jnp.ones(()), jnp.array(False)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape), jax.eval_shape(expand, start))
    first = _Descending(start, blank, zeros, _FIRST_DAMPING * one, zeros, one, one, one, jnp.array(0), no, no)
    return lax.while_loop(lambda state: ~state.done & (state.passes <= limit), advance, first)
