"""Forward-mode derivatives for a function that has only reverse-mode ones, as with ``jax.custom_vjp``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxeiv.engine.pytrees import real_parts


def with_forward_mode(fn: Callable[[list, list], list], results: list) -> Callable[[list, list], list]:
    """The same function of two lists of arrays. ``results`` has the shapes of what it returns."""

    def wrapped(first: list, second: list) -> list:
        def vector(*arrays: Array) -> Array:
            return real_parts(fn(list(arrays[: len(first)]), list(arrays[len(first) :])))[0]

        restore = real_parts([jnp.zeros(result.shape, result.dtype) for result in results])[1]
        return restore(_by_reverse_mode(vector)(*first, *second))

    return wrapped


def _by_reverse_mode(fn: Callable[..., Array]) -> Callable[..., Array]:
    """The Jacobian is treated in the same way, so there are derivatives of every order."""
    wrapped = jax.custom_jvp(fn)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
        value = wrapped(*primals)
        change = jnp.zeros_like(value)
        for at, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                change += jnp.tensordot(_by_reverse_mode(jax.jacrev(fn, at))(*primals), tangent, jnp.ndim(tangent))
        return value, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
