"""What a row adds to a mean: an array, or one of two forms that are much cheaper than the array they stand for.

The shapes below are those for one row. In a block, every array has one more axis at its end, for the rows.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxeiv.engine.rows.columns import add_up, combine, cross, stored

_FEW_TO_LOOK_UP = 8  # values in a bin; one at a time, they need not be transposed


class Outer(NamedTuple):
    """The outer product of the last axes of two arrays. Its mean is a matrix product over the block."""

    left: Float[Array, "... a"]
    right: Float[Array, "... b"]


class Bins(eqx.Module):
    """An array of ``size`` zeros along its first axis, with each ``value`` added at its ``index``."""

    index: Int[Array, "*c"]
    value: Float[Array, "..."]
    size: int = eqx.field(static=True)


class Implicit(NamedTuple):
    """A block's terms, given only by ``along(coefficients)``, their inner product with those. Their mean is known."""

    along: Callable[[PyTree], Float[Array, "b"]]


def _map(fn: Callable, terms: PyTree, *rest: PyTree) -> PyTree:
    return jax.tree.map(fn, terms, *rest, is_leaf=lambda leaf: isinstance(leaf, Outer | Bins | Implicit))


def weighted(terms: PyTree, weight: Float[Array, "b"]) -> PyTree:
    """A block's part in a weighted sum, in the form that `add` takes: arrays, and `Bins` that are still to be added."""

    def one(term: Any) -> Array | Bins:
        if isinstance(term, Outer):
            return cross(term.left, term.right, weight)
        if isinstance(term, Bins):
            return Bins(term.index, term.value * weight[(None,) * (term.value.ndim - 1)], term.size)
        # XLA would fold a lone number's arithmetic into the sum, and run it slowly on its axes of length 1.
        return (stored(term) if term.ndim > 1 and term.size == weight.size else term) @ weight

    return _map(one, terms)


def zeros(parts: PyTree) -> PyTree:
    """An empty sum, for the shapes of a block's parts."""

    def empty(part: Any) -> Array:
        if isinstance(part, Bins):
            return jnp.zeros((part.size, *part.value.shape[part.index.ndim - 1 : -1]))
        return jnp.zeros(part.shape, part.dtype)

    return _map(empty, parts)


def add(total: PyTree, parts: PyTree) -> PyTree:
    """Add a block's parts to a sum."""

    def one(part: Any, total: Array) -> Array:
        if isinstance(part, Bins):
            return total.at[part.index].add(jnp.moveaxis(part.value, -1, part.index.ndim - 1))
        return total + part

    return _map(one, parts, total)


def _flat(columns: Array) -> Float[Array, "m b"]:
    return columns.reshape(math.prod(columns.shape[:-1]), columns.shape[-1])


def contract(terms: PyTree, coefficients: PyTree) -> Float[Array, "b"]:
    """For each row of a block, the inner product of its terms with coefficients shaped like their mean."""

    def one(term: Any, coefficient: PyTree) -> Array:
        if isinstance(term, Implicit):
            return term.along(coefficient)
        if isinstance(term, Bins):
            if term.index.ndim == 1 and len(values := _flat(term.value)) <= _FEW_TO_LOOK_UP:
                tables = coefficient.reshape(term.size, len(values)).T
                return reduce(jnp.add, (table[term.index] * value for table, value in zip(tables, values, strict=True)))
            index, value = (jnp.moveaxis(a, -1, 0) for a in (term.index, term.value))
            return jnp.sum(coefficient[index] * value, axis=range(1, value.ndim))
        if isinstance(term, Outer):
            wide, narrow = term
            if wide.shape[-2] >= narrow.shape[-2]:
                coefficient = coefficient.mT
            else:
                wide, narrow = narrow, wide
            return add_up(_flat((combine(coefficient, wide) if wide.ndim == 2 else coefficient @ wide) * narrow))
        return jnp.real(combine(coefficient.ravel(), _flat(term)))

    return reduce(jnp.add, jax.tree.leaves(_map(one, terms, coefficients)) or [jnp.zeros(())])


def contract_many(terms: PyTree, coefficients: PyTree, k: int) -> tuple[list[Array], list[Array], list[Array]]:
    """`contract` for ``k`` stacked sets of coefficients, left unfinished so that many can share one matrix product.

    Returns:
        Matrices, the variables that each is to multiply, and the finished parts for terms that are too wide for that.
    """
    matrices, variables, finished = [], [], []

    def one(term: Any, coefficient: PyTree) -> None:
        narrow = not isinstance(term, Bins | Implicit) and _width(term) <= k  # wider ones cost more to copy
        if narrow and not jnp.iscomplexobj(coefficient):
            variables.append(_flat(dense(term)))
            matrices.append(coefficient.reshape(k, len(variables[-1])))
        else:
            finished.append(jax.vmap(partial(contract, term))(coefficient))

    _map(one, terms, coefficients)
    return matrices, variables, finished


def _width(term: Array | Outer) -> int:
    return max(term.left.shape[-2], term.right.shape[-2]) if isinstance(term, Outer) else len(_flat(term))


def dense(terms: PyTree) -> PyTree:
    """A block's terms as the plain arrays that they stand for."""

    def one(term: Any) -> Array:
        if isinstance(term, Outer):
            return term.left[..., None, :] * term.right[..., None, :, :]
        if isinstance(term, Bins):
            empty = zeros(term)
            return jax.vmap(lambda index, value: empty.at[index].add(value), -1, -1)(term.index, term.value)
        return term

    return _map(one, terms)
