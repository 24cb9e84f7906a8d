"""Small dense linear algebra that does not care about units."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_SINGULAR = 1e-13  # a column with less than this share of its variance to itself repeats the earlier ones
_RIDGE = 1e-10


def scale_of(matrix: Float[Array, "... m m"]) -> Float[Array, "... m"]:
    """The root of the diagonal, and 1 where that is not positive."""
    diagonal = lax.stop_gradient(jnp.diagonal(matrix, axis1=-2, axis2=-1))
    return jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0))


@jax.jit
def cholesky(matrix: Float[Array, "... m m"]) -> Float[Array, "... m m"]:
    """The lower factor, NaN if the matrix is not positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.jit
def whitener(covariance: Float[Array, "... m m"]) -> tuple[Float[Array, "... m m"], Float[Array, "... m"]]:
    """A matrix R for which R'R is the inverse of ``covariance``, and each column's own share of its variance.

    A column that repeats earlier ones has an own share of 0. A small ridge then keeps R finite: the combination
    without variance gets a very large weight, which does nothing if it is 0 and makes it a constraint if it is not.
    """
    scale, identity = scale_of(covariance), jnp.eye(covariance.shape[-1])
    correlation = covariance / (scale[..., None] * scale[..., None, :])
    pivots = jnp.diagonal(cholesky(lax.stop_gradient(correlation)), axis1=-2, axis2=-1)
    ridge = jnp.where(jnp.all(pivots**2 > _SINGULAR, axis=-1, keepdims=True), 0.0, _RIDGE)
    factor = cholesky(correlation + ridge[..., None] * identity)
    root = lax.linalg.triangular_solve(factor, identity / scale[..., None], left_side=True, lower=True)
    own = lax.stop_gradient(jnp.diagonal(factor, axis1=-2, axis2=-1) ** 2)
    weakest = own <= jnp.maximum(own.min(-1, keepdims=True, initial=1.0), 10 * _RIDGE)
    return root, jnp.where((ridge > 0) & weakest, 0.0, own)


def inverse(covariance: Float[Array, "... m m"]) -> tuple[Float[Array, "... m m"], Float[Array, "... m"]]:
    """The inverse of a covariance matrix, and the own shares of `whitener`."""
    root, own = whitener(covariance)
    return root.mT @ root, own


@jax.jit
def general_inverse(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The inverse of a matrix that need be neither symmetric nor definite."""
    root = scale_of(jnp.abs(matrix))
    scale = jnp.outer(root, root)
    return jnp.linalg.inv(matrix / scale) / scale
