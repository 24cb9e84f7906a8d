"""Joint moments as the coefficients of a power series, indexed by multi-indices in graded order."""

import math
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Array, Float, Int

from jaxeiv.engine.rows.powers import Exponents, power_products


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
