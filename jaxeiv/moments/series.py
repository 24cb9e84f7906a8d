"""Joint moments as the coefficients of a power series, indexed by multi-indices in graded order."""

import math
from functools import cache, partial
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


@cache
def multi_indices(variables: int, order: int) -> tuple[tuple[int, ...], ...]:
    """The exponents of all monomials up to ``order``, in graded order: 1, a, b, a², ab, b², …"""
    return tuple(
        tuple(factors.count(j) for j in range(variables))
        for degree in range(order + 1)
        for factors in combinations_with_replacement(range(variables), degree)
    )


def positions(exponents: Int[np.ndarray, "... d"], order: int) -> Int[np.ndarray, "..."]:
    """Where ``exponents`` stand in `multi_indices`; 0 for those that are not there."""
    variables = exponents.shape[-1]
    digits = (order + 1) ** np.arange(variables)
    keys = np.array(multi_indices(variables, order)) @ digits
    sorter = np.argsort(keys)
    inside = (exponents >= 0).all(-1) & (exponents.sum(-1) <= order)
    return sorter[np.searchsorted(keys, np.where(inside, exponents @ digits, 0), sorter=sorter)]


@partial(jax.jit, static_argnums=1)
def monomials(values: Float[Array, "d"], order: int) -> Float[Array, "m"]:
    """One row's monomials, in the order of `multi_indices`."""
    exponents = np.array(multi_indices(len(values), order))
    return math.prod(_powers(values[j], tuple(column.tolist())) for j, column in enumerate(exponents.T))  # pyright: ignore


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _powers(value: Float[Array, ""], exponents: tuple[int, ...]) -> Float[Array, "m"]:
    """By repeated squaring, which vectorises where picking from a table of powers does not."""
    bits, result = np.array(exponents), jnp.ones(len(exponents))
    while bits.any():
        result, value, bits = result * (value * (bits % 2.0) + (1.0 - bits % 2)), value * value, bits // 2
    return result


@_powers.defjvp
def _powers_jvp(exponents: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    slope = np.array(exponents, dtype=float) * _powers(*primals, tuple(max(e - 1, 0) for e in exponents))
    return _powers(*primals, exponents), slope * tangents[0]


def convolution_matrix(moments: Float[Array, "m"], variables: int, order: int) -> Float[Array, "m m"]:
    """The lower triangular L with L[r, s] = C(r, s)·moments[r − s].

    If ``moments`` are those of V, L maps the moments of an independent Z to those of Z + V.
    """
    where, binomials = _binomials(variables, order)
    return moments[where] * binomials


@cache
def _binomials(variables: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    exponents = np.array(multi_indices(variables, order))
    choose = np.array([[math.comb(n, k) for k in range(order + 1)] for n in range(order + 1)], dtype=float)
    return positions(exponents[:, None] - exponents, order), choose[exponents[:, None], exponents].prod(-1)
