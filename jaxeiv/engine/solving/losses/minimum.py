"""Checking that a search ended at a minimum, and giving that its influences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import general_inverse
from jaxeiv.engine.means import Means
from jaxeiv.engine.solving.losses.descent import Descent
from jaxeiv.engine.solving.losses.expansion import Curvature, Expand, Expansion
from jaxeiv.engine.solving.optimum import implicit_root
from jaxeiv.engine.solving.search import CLOSE_ENOUGH, detached
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.influence import derivative_only

_HIDDEN, _ROUNDING = 1e-9, 1e-14  # relative changes in the loss
_EXACT = 1e-8  # a relative step that is close enough where the rows fit exactly


class Minimum(NamedTuple):
    """The estimate, and the loss around it. Influences go through ``theta`` alone."""

    theta: Float[Array, "k"]
    status: Status
    at: Expansion


def _is_stationary(at: Expansion, curvature: Curvature, theta: Array, start: Array) -> Array:
    """Whether a point is within a thousandth of a standard error, or within rounding error, of a gradient of 0."""
    return (at.gap <= CLOSE_ENOUGH) | (curvature.relative_step(at.gradient, theta, start) <= _EXACT)


def _has_levelled_out(expand: Expand, at: Expansion, theta: Array) -> Array:
    """Whether a parameter has run so far that rounding hides it from every row.

    Its second derivative may then be wrong too, so the loss itself is tried a tenth of the way back to 0.
    """
    bend, size = jnp.abs(jnp.diag(at.hessian)), jnp.abs(jnp.asarray(at.value))
    unseen = (jnp.diag(at.spread) <= _ROUNDING * size * bend) & (theta != 0)

    def stays_level() -> Array:
        back = jnp.asarray(expand(jnp.where(unseen, 0.9 * theta, theta)).value)
        return jnp.abs(back - jnp.asarray(at.value)) < _ROUNDING * size

    level = lax.cond(unseen.any(), stays_level, lambda: jnp.array(False))
    return level | jnp.any(unseen & (bend * theta**2 < _HIDDEN * size))


def _verdict(expand: Expand, at: Expansion, found: Descent, start: Array) -> Status:
    curvature = Curvature.of(at.hessian)
    return (
        Status.require(at.is_finite, Failure.LOSS_NOT_FINITE)
        & Status.require(jnp.any(at.hessian != 0), Failure.NO_CURVATURE)
        & Status.require(_is_stationary(at, curvature, found.theta, start), Failure.NO_MINIMUM, found.steps)
        & Status.require(~curvature.is_flat(at.spread) & ~_has_levelled_out(expand, at, found.theta), Failure.LOSS_FLAT)
        & Status.require(curvature.values[0] > 0, Failure.SADDLE_POINT)
    )


def differentiate_minimum(
    sample: Means, expand: Expand, gradient: Callable[..., Array], found: Descent, start: Array
) -> Minimum:
    """By the implicit function theorem on a gradient of 0.

    Args:
        sample: The rows.
        expand: The mean loss to second order.
        gradient: ``gradient(theta, known=None)`` is its gradient, as a `Sample.mean` that may be ``known``.
        found: Where a search ended.
        start: Where it began.
    """

    expand = jax.jit(expand)  # so that it is traced once

    def at_the_end() -> tuple:
        theta = implicit_root(gradient, found.theta)
        at = expand(theta)
        response = general_inverse(at.hessian)
        # The Hessian is at hand, so one Newton step takes the search's tolerance down to rounding error.
        polish = lax.stop_gradient(-response @ at.gradient)
        return theta, at, response, polish, detached(lambda: _verdict(expand, at, found, start))

    theta, at, response, polish, status = sample.once(at_the_end)
    moved = response @ (gradient(theta, at.gradient) - at.gradient)
    return Minimum(theta + polish - derivative_only(moved), status, at)
