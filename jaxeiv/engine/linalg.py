"""Small dense linear algebra that does not care about units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

_SINGULAR = 1e-13  # a column with less than this share of its variance to itself repeats the earlier ones
_RIDGE = 1e-10


def _diagonal(matrix: Float[Array, "... m m"]) -> Float[Array, "... m"]:
    """A strided slice joins the operations around it, where `jnp.diagonal` compiles to several of its own."""
    m = matrix.shape[-1]
    return lax.slice_in_dim(matrix.reshape(*matrix.shape[:-2], m * m), 0, m * m, m + 1, axis=-1)


def has_variance(covariance: Float[Array, "... m m"]) -> Bool[Array, "... m"]:
    """Which columns are not all zeros, as those that only pad a matrix are."""
    return _diagonal(covariance) != 0


def scale_of(matrix: Float[Array, "... m m"]) -> Float[Array, "... m"]:
    """The root of the diagonal, and 1 where that is not positive."""
    diagonal = lax.stop_gradient(_diagonal(matrix))
    return jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0))


@jax.jit
def cholesky(matrix: Float[Array, "... m m"]) -> Float[Array, "... m m"]:
    """The lower factor, NaN if the matrix is not positive definite."""
    if matrix.shape[-1] <= 1:
        return jnp.sqrt(jnp.where(matrix > 0, matrix, jnp.nan))
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.jit
def whitener(covariance: Float[Array, "... m m"]) -> tuple[Float[Array, "... m m"], Float[Array, "... m"]]:
    """A matrix R for which R'R is the inverse of ``covariance``, and each column's own share of its variance.

    A column that repeats earlier ones has an own share of 0. A small ridge then keeps R finite: the combination
    without variance gets a very large weight, which does nothing if it is 0 and makes it a constraint if it is not.
    A column of zeros gets that ridge by itself, and so changes nothing for the others.
    """
    m = covariance.shape[-1]
    scale, identity = scale_of(covariance), np.eye(m)[(None,) * (covariance.ndim - 2)]
    empty = ~has_variance(covariance)
    correlation = covariance / (scale[..., None] * scale[..., None, :]) + _RIDGE * empty[..., None] * identity
    pivots = _diagonal(cholesky(lax.stop_gradient(correlation)))
    ridge = jnp.where(jnp.all(pivots**2 > _SINGULAR, axis=-1, keepdims=True), 0.0, _RIDGE)
    factor = cholesky(correlation + ridge[..., None] * identity)
    root = (
        lax.linalg.triangular_solve(factor, identity / scale[..., None], left_side=True, lower=True)
        if m > 1
        else 1 / (factor * scale[..., None])
    )
    own = jnp.where(empty, 1.0, lax.stop_gradient(_diagonal(factor) ** 2))
    weakest = own <= jnp.maximum(own.min(-1, keepdims=True, initial=1.0), 10 * _RIDGE)
    return root, jnp.where(empty | (ridge > 0) & weakest, 0.0, own)


def inverse(covariance: Float[Array, "... m m"]) -> tuple[Float[Array, "... m m"], Float[Array, "... m"]]:
    """The inverse of a covariance matrix, and the own shares of `whitener`."""
    root, own = whitener(covariance)
    return root.mT @ root, own


@jax.jit
def general_inverse(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The inverse of a matrix that need be neither symmetric nor definite."""
    if len(matrix) == 1:
        return 1 / matrix
    root = scale_of(jnp.abs(matrix))
    scale = jnp.outer(root, root)
    return jnp.linalg.inv(matrix / scale) / scale
