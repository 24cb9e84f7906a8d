"""Statistics within bands of rows, averaged over the bands.

Demeaning leaves a short group with other errors than a long one. Over a mixture of such groups the errors depend on
each other and on the true regressors, but within a band of similar groups they are independent. Rows that were given
no bands are all in one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.rows.columns import add_up, pairs, per_row, stored
from jaxeiv.engine.rows.row import Row


def band_dummies(rows: Row) -> Array | None:
    """The dummies of the bands, if there are any. An estimator with ``identical_errors`` gets them in `Row.extra`."""
    return rows.extra


def by_band(rows: Row, columns: Float[Array, "m b"]) -> Float[Array, "bands*m b"]:
    """The columns once for each band, with zeros in the rows of the other bands."""
    dummies = band_dummies(rows)
    return stored(columns if dummies is None else pairs(dummies, columns))


def of_own_band(rows: Row, values: Float[Array, "bands*q b"]) -> Float[Array, "q b"]:
    """From values for every band, those for each row's own."""
    if (dummies := band_dummies(rows)) is None:
        return values
    values = values.reshape(len(dummies), -1, values.shape[1])
    return add_up(values * dummies[:, None])


def within_bands(sums: Float[Array, "bands ..."]) -> tuple[Float[Array, "bands"], Float[Array, "bands ..."]]:
    """Each band's share and its own means, from the means of `by_band`. The first of a band's columns must be 1.

    An empty band, as in padding or a bootstrap draw, gets the means of all rows, so that its statistics are finite.
    """
    if len(sums) == 1:
        return jnp.ones(1), sums
    shares = sums.reshape(len(sums), -1)[:, 0].real
    present = per_row(shares, sums) > 0
    return shares, jnp.where(present, sums / jnp.where(present, per_row(shares, sums), 1.0), sums.sum(0, keepdims=True))


def band_average(transform: Callable[[Array], Array], sums: Float[Array, "bands ..."]) -> Array:
    """``transform`` of each band's own means, averaged by the bands' shares."""
    shares, means = within_bands(sums)
    return jnp.tensordot(shares, jax.vmap(transform)(means), 1)
