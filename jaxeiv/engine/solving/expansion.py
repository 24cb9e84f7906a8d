"""A mean loss to second order at one point, and what that says about the point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeiv.engine.linalg import scale_of, whitener
from jaxeiv.engine.solving.roots import unused

TOLERANCE = 1e-5  # of the distance to the minimum, in standard errors; a last Newton step leaves about its square
SINGULAR = 1e-13  # an eigenvalue of the scaled Hessian
_SHALLOW = 1e-5
_UNDERFLOW = 1e-250
_NEGLIGIBLE = 1e-3  # the part that the start, and the other parameters, have in a parameter's size


class Expansion(NamedTuple):
    """``spread`` is the sampling covariance of the gradient. ``value`` is None if only the derivatives are known."""

    value: Float[Array, ""] | None
    gradient: Float[Array, "k"]
    hessian: Float[Array, "k k"]
    spread: Float[Array, "k k"]

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(sum(part.sum() for part in jax.tree.leaves(self)))

    @property
    def held(self) -> Bool[Array, "k"]:
        """The parameters that move nothing, and so stay still."""
        return unused(self.hessian) & (self.gradient == 0)

    @property
    def gap(self) -> Array:
        """The length of a Newton step in standard errors, which no unit or additive constant affects.

        It is infinite where the squares underflow, as they do when a parameter runs off along a loss that levels out.
        """
        lost = jnp.any((jnp.diag(self.spread) < _UNDERFLOW) & (self.gradient != 0))
        return jnp.where(lost, jnp.inf, jnp.linalg.norm(whitener(self.spread)[0] @ self.gradient))


Expand = Callable[[Float[Array, "k"]], Expansion]


class Curvature(NamedTuple):
    """The Hessian's eigenvalues in rising order, and its eigenvectors, with each parameter times its ``scale``."""

    scale: Float[Array, "k"]
    values: Float[Array, "k"]
    vectors: Float[Array, "k k"]

    @classmethod
    def of(cls, at: Expansion, least_scale: Array | float = 0.0) -> "Curvature":
        hessian = lax.stop_gradient(jnp.where(jnp.isfinite(at.hessian), at.hessian, 0.0)) + jnp.diag(1.0 * at.held)
        scale = jnp.maximum(scale_of(jnp.abs(hessian)), least_scale)
        return cls(scale, *jnp.linalg.eigh(hessian / scale[:, None] / scale[None]))

    def along_vectors(self, gradient: Array) -> Array:
        return (gradient / self.scale) @ self.vectors

    def step(self, along_vectors: Array) -> Array:
        return self.vectors @ along_vectors / self.scale

    def relative_step(self, gradient: Array, theta: Array, start: Array) -> Array:
        """The most that a Newton step moves a parameter, relative to its size.

        It judges convergence where the rows fit exactly, so that there are no standard errors to measure by.
        """
        step = self.step(self.along_vectors(gradient) / jnp.maximum(jnp.abs(self.values), SINGULAR))
        size = jnp.abs(theta) + _NEGLIGIBLE * jnp.abs(start)
        others = jnp.minimum(jnp.linalg.norm(size * self.scale) / self.scale, size.max())
        return jnp.max(jnp.abs(step) / (size + _NEGLIGIBLE * others + 1e-300))

    def is_flat(self, spread: Array) -> Array:
        """Whether the loss is constant along some line or curve.

        Just beside a curved valley an eigenvalue is small but not 0. The rows' gradients then have a variance along
        its vector that is about its square, where in a model that is only ill conditioned it is about the eigenvalue.
        """
        scaled, size = spread / self.scale[:, None] / self.scale[None], jnp.abs(self.values)
        variances = jnp.sum(self.vectors * (scaled @ self.vectors), axis=0)
        valley = (size < _SHALLOW) & (variances < (100 * size**2 + 1e-14) * jnp.trace(scaled))
        return jnp.any((size < SINGULAR) | valley)
