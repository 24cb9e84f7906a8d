"""Cumulants within bands of rows, averaged over the bands.

Demeaning leaves a short group with other errors than a long one. Over a mixture of such groups the errors depend on
each other and on the true regressors, but within a band of similar groups they are independent.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, pairs, repeated, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.moments.cumulants import cumulant_equations, cumulants_from_moments
from jaxeiv.moments.series import convolution_matrix, monomials, multi_indices, positions


class BandedMoments:
    """What `ResidualMoments` is for one band. `Row.extra` has a dummy for each.

    A row's features are its influences on the cumulants that the equations use.
    """

    def __init__(self, sample: Sample, partialled: Regression, order: int, pooled: bool) -> None:
        self._sample, self._partialled, self._order = sample, partialled, order
        self.scale = sample.once(lambda: jnp.sqrt(jnp.diag(partialled.covariance)))
        variables, k = len(self.scale), len(partialled.coefficients)

        @Columnwise
        def products(rows: Row) -> Outer:
            factors = jnp.concatenate([partialled.design(rows), jnp.ones_like(rows.y)[None]])
            return Outer(stored(pairs(rows.extra, factors)), stored(monomials(self._standard(rows), order)))

        sums = sample.mean(products).reshape(len(sample.pivot.extra), k + 1, -1)
        shares = sums[:, -1, :1]
        present = shares > 0  # a bootstrap draw may leave a band empty
        moments = jnp.where(present, sums[:, -1] / jnp.where(present, shares, 1.0), sums[:, -1].sum(0, keepdims=True))
        by_band = jax.vmap(lambda own: cumulants_from_moments(own, variables, order))(moments)
        self.cumulants = jnp.sum(shares * by_band, 0)

        def own_loadings(moments: Array, excess: Array) -> Array:
            centring = jnp.eye(len(moments)).at[:, 0].add(-moments)  # the first monomial is 1
            loadings = solve_triangular(convolution_matrix(moments, variables, order), centring, lower=True)
            return loadings.at[:, 0].add(excess)

        loadings = jax.vmap(own_loadings)(moments, by_band - self.cumulants[None])
        exponents = np.array(multi_indices(variables, order))
        below = positions(exponents - np.eye(variables, dtype=int)[:, None], order)
        by_design = jnp.einsum("scm,skam->kac", loadings, sums[:, :k][:, :, below] * exponents.T[None, None])
        through_controls = partialled.solve(by_design.reshape(k, variables * len(exponents)))
        used = np.unique(cumulant_equations(variables, order))
        self._by_band, self.cumulant_loadings = loadings[:, used], jnp.eye(len(exponents))[:, used]
        self._on_design = through_controls.reshape(k, variables, len(exponents))[..., used].transpose(1, 2, 0)

        self._is_spread = pooled or not (sample.clustered or sample.serial_weights)
        self.weight = WeightMatrix.from_terms(sample, Columnwise(self._features), pooled)

    def covariance(self) -> Float[Array, "f f"]:
        """The features' `Sample.covariance`, for tests."""
        return self._sample.covariance(Columnwise(self._features), self.weight.covariance if self._is_spread else None)

    def along(self, coefficients: Float[Array, "q f"], rows: Row) -> Float[Array, "q b"]:
        """Linear combinations of the features."""
        return combine(coefficients, self._features(rows))

    def _standard(self, rows: Row) -> Float[Array, "t b"]:
        return self._partialled.residual(rows) / self.scale[:, None]

    def _features(self, rows: Row) -> Float[Array, "f b"]:
        z = self._standard(rows)
        by_band = combine(self._by_band, stored(monomials(z, self._order)))
        by_variable = combine(self._on_design, self._partialled.design(rows))
        size = by_band.shape[1]
        return stored(add_up(by_band * repeated(rows.extra, size, 1)) - add_up(by_variable * repeated(z, size, 1)))
