"""Minimising a loss with an optax optimizer, which needs no Hessian on its way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.solving.losses.descent import Descent
from jaxeiv.engine.solving.losses.expansion import TOLERANCE
from jaxeiv.engine.solving.optimizers import MOST_IDLE_STEPS, OPTAX_STEPS, Optimizer, with_extra_args

_STEPS_FOR_EACH_SPREAD = 32  # it costs as much as several gradients


class _Visited(NamedTuple):
    theta: Float[Array, "k"]
    value: Array
    gradient: Float[Array, "k"]


class _Training(NamedTuple):
    theta: Float[Array, "k"]  # where to evaluate next
    optimizer_state: Any
    best: _Visited
    root: Float[Array, "k k"]  # puts a gradient in standard errors
    passes: Array
    idle: Array  # steps in a row that went nowhere


def descend_with(
    optimizer: Optimizer,
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    spread: Callable[[Array], Array],
    start: PyTree,
    max_steps: int | None,
) -> Descent:
    """The lowest point that ``optimizer`` visits. Call it under `detached`.

    The two functions take the flattened parameters, and ``spread`` gives the gradient's sampling covariance.
    """
    (theta, unravel), stepper = ravel_pytree(start), with_extra_args(optimizer)

    def loss(params: PyTree) -> Array:
        """For line searches, whose own reverse mode would see one device's rows alone."""
        theta = ravel_pytree(params)[0]
        value, gradient = value_and_gradient(fixed := lax.stop_gradient(theta))
        finite = jnp.isfinite(value + gradient.sum())
        return jnp.where(finite, value, jnp.inf) + jnp.where(finite, gradient, 0.0) @ (theta - fixed)

    def gap(root: Array, point: _Visited) -> Array:
        return jnp.linalg.norm(root @ point.gradient)

    def advance(old: _Training) -> _Training:
        here = _Visited(old.theta, *value_and_gradient(old.theta))
        finite, level = jnp.isfinite(here.value + here.gradient.sum()), 1e-11 * jnp.abs(old.best.value)
        closer = (here.value <= old.best.value + level) & (gap(old.root, here) < gap(old.root, old.best))
        better = (old.passes == 0) | finite & (closer | (here.value < old.best.value - level))
        best = jax.tree.map(lambda new, kept: jnp.where(better, new, kept), here, old.best)
        due = (old.passes % _STEPS_FOR_EACH_SPREAD == 0) | (gap(old.root, best) <= TOLERANCE)
        root = lax.cond(due, lambda: whitener(spread(best.theta))[0], lambda: old.root)

        grad, params = unravel(here.gradient), unravel(old.theta)
        updates, state = stepper.update(grad, old.optimizer_state, params, value=here.value, grad=grad, value_fn=loss)
        target = old.theta + ravel_pytree(updates)[0]
        usable = finite & jnp.isfinite(target.sum())  # otherwise back off, and keep that out of the optimizer's state
        target = jnp.where(usable, target, (old.theta + best.theta) / 2)
        state = jax.tree.map(lambda new, kept: jnp.where(usable, new, kept), state, old.optimizer_state)
        still = jnp.all(jnp.abs(target - old.theta) <= 1e-15 * jnp.abs(target))
        return _Training(target, state, best, root, old.passes + 1, jnp.where(still, old.idle + 1, 0))

    def unfinished(state: _Training) -> Array:
        going = (state.idle < MOST_IDLE_STEPS) & (state.passes <= (OPTAX_STEPS if max_steps is None else max_steps))
        return (state.passes == 0) | going & (gap(state.root, state.best) > TOLERANCE)

    blank, none = _Visited(theta, jnp.zeros(()), jnp.zeros_like(theta)), jnp.array(0)
    first = _Training(theta, stepper.init(unravel(theta)), blank, jnp.eye(len(theta)), none, none)
    last = lax.while_loop(unfinished, advance, first)
    return Descent(last.best.theta, last.passes - 1)
