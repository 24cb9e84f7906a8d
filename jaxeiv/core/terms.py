"""What a row adds to a mean: an array, or one of two forms that are much cheaper than the array they stand for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree


class Outer(NamedTuple):
    """The outer product of the last axes of two arrays. Its mean is a matrix product over the block."""

    left: Float[Array, "... a"]
    right: Float[Array, "... b"]


class Bins(eqx.Module):
    """An array of ``size`` zeros along its first axis, with each ``value`` added at its ``index``."""

    index: Int[Array, "*c"]
    value: Float[Array, "..."]
    size: int = eqx.field(static=True)


def _map(fn: Callable, terms: PyTree, *rest: PyTree) -> PyTree:
    return jax.tree.map(fn, terms, *rest, is_leaf=lambda leaf: isinstance(leaf, Outer | Bins))


def zeros(terms: PyTree) -> PyTree:
    """An empty sum, for the shapes of a block of terms."""

    def empty(term: Any) -> Array:
        if isinstance(term, Outer):
            return jnp.zeros((*term.left.shape[1:], term.right.shape[-1]))
        if isinstance(term, Bins):
            return jnp.zeros((term.size, *term.value.shape[term.index.ndim :]))
        return jnp.zeros(term.shape[1:], jnp.result_type(term.dtype, float))

    return _map(empty, terms)


def add(total: PyTree, terms: PyTree, weight: Float[Array, "b"]) -> PyTree:
    """Add a block of terms to a weighted sum."""

    def weighted(array: Array) -> Array:
        return array * weight.reshape(-1, *[1] * (array.ndim - 1))

    def one(term: Any, total: Array) -> Array:
        if isinstance(term, Outer):
            if term.left.shape[-1] < term.right.shape[-1]:
                return total + jnp.einsum("n...a,n...b->...ab", weighted(term.left), term.right)
            return total + jnp.einsum("n...a,n...b->...ab", term.left, weighted(term.right))
        if isinstance(term, Bins):
            return total.at[term.index].add(weighted(term.value))
        return total + jnp.tensordot(term, weight, (0, 0))  # in this order, derivatives vectorise over rows

    return _map(one, terms, total)


def contract(terms: PyTree, coefficients: PyTree) -> Float[Array, "b k"]:
    """For each row of a block, the inner products of its terms with ``k`` stacked sets of coefficients."""

    def flat(array: Array) -> Array:
        return array.reshape(len(array), -1)

    def one(term: Any, coefficient: Array) -> Array:
        if isinstance(term, Bins):
            picked = coefficient[:, term.index] * term.value
            return picked.reshape(len(coefficient), len(term.index), -1).sum(-1).T
        if isinstance(term, Outer):
            left, right = term
            if left.shape[-1] < right.shape[-1]:
                left, right, coefficient = right, left, jnp.swapaxes(coefficient, -1, -2)
            if len(coefficient) < left.shape[-1] and left.ndim == 2 and 0 < right.shape[1] <= 3:
                return sum((left @ coefficient[..., j].T) * right[:, j, None] for j in range(right.shape[1]))  # pyright: ignore
            if len(coefficient) < left.shape[-1]:  # then this is smaller than the outer products themselves
                half = jnp.einsum("n...a,k...ab->nk...b", left, coefficient) * right[:, None]
                return half.reshape(*half.shape[:2], -1).sum(-1)
            term = left[..., None] * right[..., None, :]
        return jnp.real(flat(term) @ flat(coefficient).T)

    return sum(jax.tree.leaves(_map(one, terms, coefficients)), start=jnp.zeros(()))


def inner(terms: PyTree, coefficients: PyTree) -> Float[Array, ""]:
    """The inner product of one row's terms with coefficients shaped like their mean."""

    def one(term: Any, coefficient: Array) -> Array:
        if isinstance(term, Outer):
            return jnp.einsum("...ab,...b->...a", coefficient, term.right).ravel() @ term.left.ravel()
        if isinstance(term, Bins):
            return jnp.sum(coefficient[term.index] * term.value)
        return jnp.real(jnp.ravel(coefficient) @ jnp.ravel(term))

    return sum(jax.tree.leaves(_map(one, terms, coefficients)), start=jnp.zeros(()))


def dense(terms: PyTree) -> PyTree:
    """One row's terms as the plain arrays that they stand for."""

    def one(term: Any) -> Array:
        if isinstance(term, Outer):
            return term.left[..., None] * term.right[..., None, :]
        if isinstance(term, Bins):
            return jnp.zeros((term.size, *term.value.shape[term.index.ndim :])).at[term.index].add(term.value)
        return term

    return _map(one, terms)
