"""Joint moments as the coefficients of a power series, indexed by multi-indices in graded order."""

import math
from functools import cache, partial, reduce
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeiv.engine.rows.columns import per_row, scaled

Exponents = tuple[tuple[int, ...], ...]


@cache
def multi_indices(variables: int, order: int) -> Exponents:
    """The exponents of all monomials up to ``order``, in graded order: 1, a, b, a², ab, b², …

    Examples:
        >>> import jaxeiv as eiv
        >>> eiv.moments.multi_indices(2, 2)
        ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
    """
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


def monomials(values: Float[Array, "d"], order: int) -> Float[Array, "m"]:
    """One row's monomials, in the order of `multi_indices`. A further axis of ``values`` holds several rows.

    Examples:
        >>> import jax.numpy as jnp, jaxeiv as eiv
        >>> print(eiv.moments.monomials(jnp.array([2.0, 3.0]), 2))
        [1. 2. 3. 4. 6. 9.]
    """
    return power_products(values, multi_indices(len(values), order))


@partial(jax.jit, static_argnums=1)
def power_products(values: Float[Array, "d *b"], exponents: Exponents) -> Float[Array, "m *b"]:
    """The monomials with these exponents, for one row or for a block with rows last."""
    return reduce(jnp.multiply, (_powers(values[j], column) for j, column in enumerate(zip(*exponents, strict=True))))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _powers(value: Float[Array, "*b"], exponents: tuple[int, ...]) -> Float[Array, "m *b"]:
    """By repeated squaring, which vectorises where picking from a table of powers does not."""
    bits, value = per_row(np.array(exponents), value[None]), value[None]
    result = jnp.where(bits % 2 == 1, value, 1.0)
    while (bits := bits // 2).any():
        value = value * value
        result *= jnp.where(bits % 2 == 1, value, 1.0)
    return result


@_powers.defjvp
def _powers_jvp(exponents: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = _powers(*primals, tuple(max(e - 1, 0) for e in exponents))
    return _powers(*primals, exponents), scaled(per_row(np.array(exponents, dtype=float), lower) * lower, tangents[0])


def lowered(coefficients: Float[Array, "... m"], variables: int, order: int) -> Float[Array, "variables ... m"]:
    """The coefficients of a polynomial's derivative with respect to each variable."""
    raised = np.array(multi_indices(variables, order)) + np.eye(variables, dtype=int)[:, None]
    factors = np.einsum("jmj->jm", raised) * (raised.sum(-1) <= order)
    return jnp.moveaxis(coefficients[..., positions(raised, order)] * factors[(None,) * (coefficients.ndim - 1)], -2, 0)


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
