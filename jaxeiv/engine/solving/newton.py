"""Newton's method for as many equations as unknowns, with steps that are halved until they help."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import general_inverse

_TOLERANCE = 1e-5  # of the last step's length; taking that step leaves about its square
_NEAR, _STEADY = 1e-3, 0.1  # a step's length, and the Jacobian's relative change over the step before it
_MOST_PASSES = 100
_FLAT = 1e10  # equations whose derivative has fallen so far only approach 0, and have no root

Equations = Callable[[Float[Array, "k"]], tuple[Float[Array, "k"], Float[Array, "k k"]]]


class _Newton(NamedTuple):
    anchor: Float[Array, "k"]  # the last point accepted
    step: Float[Array, "k"]  # the full step from there
    inverse: Float[Array, "k k"]  # of the Jacobian there
    share: Array  # of the step that is to be tried
    first_size: Array  # of the inverse at the start
    passes: Array
    done: Array


def find_root(
    equations: Equations, start: Float[Array, "k"], metric: Float[Array, "k k"], costly: bool = False
) -> tuple[Array, Array]:
    """Where a search from ``start`` ends, and whether that is a root. Call it under `detached`.

    A point is accepted if the step that the last Jacobian would take from it is the shorter one (Deuflhard 2004), a
    test that the equations' units do not affect.

    Args:
        equations: Gives their values and their Jacobian.
        start: The parameters to start from.
        metric: A step's squared length is ``step @ metric @ step``, on a scale where 1 is a large step.
        costly: Whether to save a pass by stopping once the Jacobian is steady, which leaves an error below about 1e-5.
    """

    def length(step: Array) -> Array:
        return jnp.abs(step @ metric @ step)

    def size(inverse: Array) -> Array:
        return jnp.abs(jnp.vdot(inverse, metric))

    def advance(old: _Newton) -> _Newton:
        theta, first = old.anchor + old.share * old.step, old.passes == 0
        value, jacobian = equations(theta)
        inverse = general_inverse(jacobian)
        step, first_size = -inverse @ value, jnp.where(first, size(inverse), old.first_size)
        better = first | (length(old.inverse @ value) < length(old.step)) & jnp.isfinite(length(step))
        done = length(step) <= _TOLERANCE**2
        if costly:
            change = old.inverse @ jacobian - jnp.eye(len(step))
            done |= (old.share == 1) & (length(step) < _NEAR**2) & (jnp.abs(jnp.vdot(change, change.T)) < _STEADY**2)
        accepted = _Newton(theta, step, inverse, jnp.ones(()), first_size, old.passes + 1, done)
        halved = old._replace(share=old.share / 2, passes=old.passes + 1)
        return jax.tree.map(lambda one, other: jnp.where(better, one, other), accepted, halved)

    def curved(state: _Newton) -> Array:
        return size(state.inverse) < _FLAT * state.first_size

    def unfinished(state: _Newton) -> Array:
        return (state.passes == 0) | ~state.done & curved(state) & (state.passes < _MOST_PASSES)

    blank = _Newton(
        start, jnp.zeros_like(start), jnp.zeros_like(metric), jnp.ones(()), jnp.ones(()), jnp.array(0), jnp.array(False)
    )
    last = lax.while_loop(unfinished, advance, blank)
    return last.anchor + last.step, last.done & curved(last)
