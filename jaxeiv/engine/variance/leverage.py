"""Degrees of freedom from leverage, in the manner of Bell and McCaffrey (2002) and Imbens and Kolesár (2016).

Residuals are smaller than errors, most of all where leverage is high, so a robust variance is both biased downwards
and noisy. Both are worked out for errors of one variance that are equally correlated within clusters. The standard
error is left as it is, and the degrees of freedom are those that give a 95% interval the width that is then right.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from scipy import special

from jaxeiv.engine.linalg import inverse
from jaxeiv.engine.rows.columns import combine, cross, on_columns, stored
from jaxeiv.engine.rows.summands import Bins
from jaxeiv.engine.rows.table import Block, Table

_TAIL_POINT = 16.0  # decides the tail beyond a 95% critical value, on the 2 to 4 degrees of freedom that matter
_LEAST_DF = 0.25  # its 95% interval is 40,000 standard errors each way


class LinearRows(NamedTuple):
    """A row in a `LinearForm`.

    Attributes:
        basis: The variables that the weights are made of.
        error: The residual.
        leverage: The row's leverage times n.
        regressors: The derivatives of the fitted value by the parameters.
    """

    basis: Float[Array, "k"]
    error: Float[Array, ""]
    leverage: Float[Array, ""]
    regressors: Float[Array, "k"]


class LinearForm(NamedTuple):
    """An estimate's error as the mean of weights times the equation's error. The weights are ``matrix @ basis``."""

    matrix: Float[Array, "k k"]
    of_row: Callable[[Any], LinearRows]

    def sums(self, block: Block, table: Table) -> PyTree:
        """What a block adds to the argument of `degrees_of_freedom`."""
        rows, count = on_columns(self.of_row)(block.rows), block.count
        basis = stored(rows.basis * block.share[None])
        squares = stored(combine(self.matrix, basis) ** 2)
        if not table.slots:
            kept = 1 - jnp.clip(rows.leverage * block.share, 0.0, 1.0)
            return squares @ jnp.stack([count, count * kept], 1), squares**2 @ (count * kept**2), count @ kept
        columns = jnp.concatenate([basis, squares, jnp.stack([rows.error, rows.error**2])]) * count[None]
        by_cluster = [Bins(block.cluster[way], columns, table.slots[way]) for way in range(table.ways)]
        return by_cluster, cross(basis, basis, count)

    def degrees_of_freedom(self, sums: PyTree, table: Table, kept: Any) -> tuple[Float[Array, "k"], list[Array]]:
        """Each parameter's; and for each way of clustering, what each cluster adds to each parameter's variance.

        ``kept`` is the share of an error's variance that absorbed effects leave.
        """
        if not table.slots:
            (whole, left), fourth, residual_df = sums[0].T, sums[1], sums[2]
            bias = _ratio(left, whole) * kept
            # Satterthwaite's count takes the residuals as independent. The root allows for their being tied by the fit.
            noise = _ratio(left**2, fourth, jnp.inf) * jnp.sqrt(bias)
            return widened(jnp.minimum(noise, residual_df * kept), bias), []
        df, variances = [], []
        for by_cluster, sizes, count in zip(sums[0], table.sizes, table.clusters, strict=False):
            noise, bias, by_parameter = self._of_clusters(by_cluster, sums[1], sizes)
            df.append(widened(noise, bias * kept * count / (count - 1)))
            variances.append(by_parameter)
        return functools.reduce(jnp.minimum, df), variances

    def _of_clusters(self, sums: Float[Array, "g 2*k+2"], gram: Array, sizes: Float[Array, "g"]) -> tuple[Array, ...]:
        """For each parameter: the variance's degrees of freedom, its bias, and the clusters' parts in it.

        A cluster's residuals lose their fit on the regressors' cluster means, and on the parameter's own weights.
        """
        k = len(gram)
        basis, squares, totals = sums[:, :k], sums[:, k : 2 * k], sums[:, :k] @ self.matrix.T
        rho = _correlation(sums[:, -2], sums[:, -1], sizes)
        whole = squares.sum(0, keepdims=True)
        true = (1 - rho) * squares + rho * totals**2
        solved = basis @ inverse(gram)[0]
        spread = solved @ ((1 - rho) * gram + rho * basis.T @ basis)
        between = totals / jnp.where(sizes > 0, sizes, 1.0)[:, None]
        within = _ratio(squares - between * totals, whole, 0.0)
        own, others = (jnp.sum(solved * one, 1, keepdims=True) for one in (basis, spread))

        fitted = between**2 * own + 2 * between * within * totals + within**2 * whole
        shared = (1 - rho) * fitted + rho * totals * (between * own + within * totals)
        moved = between**2 * others + 2 * between * within * (spread @ self.matrix.T) + within**2 * true.sum(0)[None]
        left = jnp.maximum(true - 2 * shared + moved, 0.0)
        shares = _ratio(left, left.sum(0, keepdims=True), 0.0)
        noise = _chi_square_df(shares) * _independence(shares, jnp.clip(_ratio(fitted, squares, 0.0), 0.0, 0.99))
        return noise, _ratio(left.sum(0), true.sum(0)), true


def _chi_square_df(shares: Float[Array, "g k"]) -> Float[Array, "k"]:
    """The degrees of freedom of a chi-square that stands in for a sum of squared normals with these variances.

    A t statistic's tail depends on the sum's Laplace transform beyond the squared critical value, so that is matched.
    Satterthwaite's match of the variance gives too few when one cluster dominates.
    """
    inverses = np.linspace(1e-4, 1, 64) ** 2
    gaps = _TAIL_POINT - np.log1p(_TAIL_POINT * inverses) / inverses
    gap = _TAIL_POINT - jnp.log1p(_TAIL_POINT * shares).sum(0)
    return 1 / _piecewise(gap, np.append(0, gaps), np.append(0, inverses))


def _independence(shares: Float[Array, "g k"], leverage: Float[Array, "g k"]) -> Float[Array, "k"]:
    """The share of degrees of freedom that is left, given that the clusters' residuals are tied by the fit."""
    lost, own = shares * leverage / (1 - leverage), jnp.sum(shares**2, 0)
    between = _ratio(lost.sum(0) ** 2, leverage.sum(0), 0.0) - jnp.sum(lost**2, 0)
    return _ratio(own, own + jnp.maximum(between, 0.0))


def _correlation(totals: Float[Array, "g"], squares: Float[Array, "g"], sizes: Float[Array, "g"]) -> Array:
    """That of two errors in one cluster. Each cluster counts once, since a large one's own mean is mostly fitted."""
    several = sizes > 1
    products = jnp.sum(_ratio(totals**2 - squares, several * sizes * (sizes - 1), 0.0))
    return jnp.clip(_ratio(products, jnp.sum(_ratio(squares, several * sizes, 0.0)), 0.0), 0.0, 1.0)


def _ratio(top: Array, bottom: Array, otherwise: float = 1.0) -> Array:
    return jnp.where(bottom > 0, top / bottom, otherwise)


def widened(df: Float[Array, "k"], bias: Any) -> Float[Array, "k"]:
    """Degrees of freedom whose 95% interval is that of ``df``, for a variance that is ``bias`` times the true one."""
    inverses, widths = _quantile_table()
    width = _piecewise(1 / jnp.maximum(df, 1.0), inverses, widths) - jnp.log(jnp.clip(bias, 1e-12, 1.0)) / 2
    return lax.stop_gradient(1 / _piecewise(width, widths, inverses))


@functools.cache
def _quantile_table() -> tuple[np.ndarray, np.ndarray]:
    """One over the degrees of freedom, and the logarithm of the quantile over the normal one."""
    inverses = np.linspace(0, _LEAST_DF**-0.5, 64) ** 2
    return inverses, np.append(0.0, np.log(special.stdtrit(1 / inverses[1:], 0.975) / special.ndtri(0.975)))


def _piecewise(at: Array, knots: np.ndarray, values: np.ndarray) -> Array:
    """`jnp.interp` through the origin, as one sum: its search would compile to a loop."""
    steps = jnp.clip(at[:, None] - knots[None, :-1], 0.0, np.diff(knots)[None])
    return steps @ (np.diff(values) / np.diff(knots))
