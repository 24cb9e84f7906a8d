"""The joint moments of the standardised, partialled (x, y), and the covariance of their estimates."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import diagonal
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, pairs, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.variance.influence import derivative_only
from jaxeiv.moments.cumulants import cumulants_from_moments
from jaxeiv.moments.series import convolution_matrix, lowered, monomials, multi_indices, positions


class ResidualMoments:
    """The means of the monomials of z, the residuals of ``partialled`` over their standard deviations.

    A row's *features* are its monomials, and then the products of its design and z.

    Attributes:
        scale: The residuals' standard deviations. Influences ignore them.
        moments: The means, in the order of `multi_indices`.
        cumulants: The joint cumulants, in the same order.
        cumulant_loadings: A row's influence on those, partialling included, is this matrix times its features.
        weight: The inverse of the features' `Sample.spread`; with ``pooled=False``, as if there were no clusters.
    """

    def __init__(self, sample: Sample, partialled: Regression, order: int, pooled: bool) -> None:
        self._sample, self._partialled, self._order = sample, partialled, order
        variables, k = len(partialled.covariance), len(partialled.coefficients)
        self.scale = sample.once(lambda: jnp.sqrt(diagonal(partialled.covariance)))
        self._fixed = sample.once(lambda: partialled)
        self._factors = sample.once(lambda: 1 / self.scale[:, None])

        means, squared = sample.mean_and_spread(Columnwise(self._products))
        with_design = sample.known_mean(means[0][: k + (not sample.intercept)], self._along_design)
        self.moments = with_design[-1]

        # The derivative of a monomial is its exponent times a lower monomial.
        exponents = np.array(multi_indices(variables, order))
        below = positions(exponents - np.eye(variables, dtype=int)[:, None], order)
        through_controls = partialled.solve(with_design[:k])[:, below] * exponents.T[None]
        centring = jnp.eye(len(exponents)).at[:, 0].add(-self.moments)  # the first monomial is 1
        loadings = jnp.hstack([centring, -through_controls.reshape(-1, len(exponents)).T])
        self.cumulants = cumulants_from_moments(self.moments, variables, order)
        smoothing = convolution_matrix(self.moments, variables, order)
        self.cumulant_loadings = solve_triangular(smoothing, loadings, lower=True)

        self._is_spread = pooled or not (sample.clustered or sample.serial_weights)
        if pooled and (sample.clustered or sample.serial_weights):
            self.weight = WeightMatrix.from_terms(sample, Columnwise(self._features))
        else:
            spread = sample.once(lambda: self._spread(*squared))
            self.weight = WeightMatrix.from_form(sample, spread, self._form)

    def covariance(self) -> Float[Array, "f f"]:
        """The features' `Sample.covariance`, for tests."""
        return self._sample.covariance(Columnwise(self._features), self.weight.covariance if self._is_spread else None)

    def along(self, coefficients: Float[Array, "q f"], rows: Row) -> Float[Array, "q b"]:
        """Linear combinations of the features, without forming them. Influences ignore them."""
        on_monomials = combine(coefficients[:, : len(self.moments)], self._monomials(rows))
        return on_monomials + add_up(self._on_design(coefficients, rows) * self._standard(rows)[:, None])

    def _on_design(self, coefficients: Float[Array, "q f"], rows: Row) -> Float[Array, "t q b"]:
        """What multiplies each variable of z in `along`."""
        by_variable = coefficients[:, len(self.moments) :].reshape(len(coefficients), -1, len(self.scale))
        return combine(jnp.moveaxis(by_variable, -1, 0), self._partialled.design(rows))

    def _form(self, first: Float[Array, "f"], second: Float[Array, "f"], rows: Row) -> Float[Array, "b"]:
        both = jnp.stack([first, second])
        values = self.along(both, rows)
        gradients = self._gradient(both[:, : len(self.moments)], rows) + self._on_design(both, rows)
        return self._moving(values[0] * values[1], gradients[:, 0] * values[1:] + gradients[:, 1] * values[:1], rows)

    def _along_design(self, coefficients: Float[Array, "r+1 m"], rows: Row) -> Float[Array, "b"]:
        """For the products of the monomials with the regressors and with 1."""
        factors = self._with_constant(rows)
        gradient = add_up(jnp.swapaxes(self._gradient(coefficients, rows), 0, 1) * factors[:, None])
        return self._moving(add_up(combine(coefficients, self._monomials(rows)) * factors), gradient, rows)

    def _gradient(self, coefficients: Float[Array, "q m"], rows: Row) -> Float[Array, "t q b"]:
        """The derivatives of polynomials in z are further combinations of the same monomials."""
        return combine(lowered(coefficients, len(self.scale), self._order), self._monomials(rows))

    def _moving(self, value: Float[Array, "b"], gradient: Float[Array, "t b"], rows: Row) -> Float[Array, "b"]:
        """A function of z, with influences going through the partialling."""
        change = self._partialled.residual(rows) * self._factors - self._standard(rows)
        return value + derivative_only(add_up(stored(gradient) * change))

    def _standard(self, rows: Row) -> Float[Array, "t b"]:
        return self._fixed.residual(rows) * self._factors

    def _monomials(self, rows: Row) -> Float[Array, "m b"]:
        return stored(monomials(self._standard(rows), self._order))

    def _features(self, rows: Row) -> Float[Array, "f b"]:
        z = self._partialled.residual(rows) * self._factors
        return stored(jnp.concatenate([monomials(z, self._order), pairs(self._partialled.design(rows), z)]))

    def _with_constant(self, rows: Row) -> Float[Array, "r+1 b"]:
        return jnp.concatenate([self._partialled.regressors(rows), jnp.ones_like(rows.y)[None]])

    def _products(self, rows: Row) -> tuple[Outer, Outer]:
        """Every product of two features is among these, since each of high order is one of top order times another."""
        z, design = self._standard(rows), self._partialled.design(rows)
        powers, with_z = self._monomials(rows), stored(pairs(design, z))
        top = powers[len(multi_indices(len(z), self._order - 1)) :]
        on_powers = jnp.concatenate([self._with_constant(rows), top])
        return Outer(on_powers, powers), Outer(with_z, jnp.concatenate([top, with_z]))

    def _spread(self, of_monomials: Array, of_design: Array) -> Float[Array, "f f"]:
        """The sum of the features' outer products, from that of `_products`."""
        k, variables = self._partialled.coefficients.shape
        (first, second), raised = _places(variables, self._order)
        top = of_design.shape[1] - len(of_design)
        square = of_monomials[-top - 1 :][first, second]
        mixed = jnp.hstack([of_monomials[:k, raised].reshape(k * variables, raised.shape[1]), of_design[:, :top]])
        return jnp.block([[square, mixed.T], [mixed, of_design[:, top:]]])


@cache
def _places(variables: int, order: int) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """How each product of two monomials is 1 or one of top order, times a monomial; and z times each lower one."""
    exponents, lower = np.array(multi_indices(variables, order)), len(multi_indices(variables, order - 1))
    both = exponents[:, None] + exponents
    high = both.sum(-1) > order
    top = np.clip(order - (both.cumsum(-1) - both), 0, both) * high[..., None]
    first = np.where(high, positions(top, order) - lower + 1, 0)
    raised = positions(exponents[:lower] + np.eye(variables, dtype=int)[:, None], order)
    return (first, positions(both - top, order)), raised
