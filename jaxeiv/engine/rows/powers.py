"""Monomials of a row's variables, in the form that XLA runs fastest."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeiv.engine.rows.columns import add_up, combine, per_row, stored

Exponents = tuple[tuple[int, ...], ...]  # for each monomial, the power of each variable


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
    return _powers(*primals, exponents), per_row(np.array(exponents, dtype=float), lower) * lower * tangents[0][None]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def polynomials(coefficients: Float[Array, "q m"], z: Float[Array, "d b"], exponents: Exponents) -> Float[Array, "q b"]:
    """Linear combinations of a block's monomials. With each monomial, all that divide it must be there."""
    return combine(coefficients, stored(power_products(z, exponents)))


@polynomials.defjvp
def _polynomials_jvp(
    exponents: Exponents, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Their derivatives are further combinations of the same monomials."""
    coefficients, z = primals
    raised = neighbours(exponents, np.eye(len(z), dtype=int), exponents).T
    lowered = jnp.swapaxes(coefficients[:, raised], 0, 1) * ((np.array(exponents).T + 1) * (raised >= 0))[:, None]
    monomials = stored(power_products(z, exponents))
    by_z = add_up(combine(lowered, monomials) * tangents[1][:, None])
    return combine(coefficients, monomials), combine(tangents[0], monomials) + by_z


def with_factor(exponents: Exponents, variables: int) -> Exponents:
    """These monomials, followed by the new ones among their products with each of the first so many variables."""
    raised = [(*row[:j], row[j] + 1, *row[j + 1 :]) for row in exponents for j in range(variables)]
    return tuple(dict.fromkeys([*exponents, *raised]))


def neighbours(exponents: Exponents, changes: Int[np.ndarray, "c d"], among: Exponents) -> Int[np.ndarray, "m c"]:
    """Where each monomial stands ``among`` others after each of the ``changes`` to its exponents; -1 if nowhere."""
    places = {monomial: place for place, monomial in enumerate(among)}
    changed = np.array(exponents)[:, None] + changes
    return np.array([[places.get(tuple(one), -1) for one in row] for row in changed.tolist()])
