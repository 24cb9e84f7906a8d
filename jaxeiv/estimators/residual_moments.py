"""The joint moments of the standardised, partialled (x, y), and the covariance of their estimates."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.core.columns import Columnwise, add_up, combine, outer, pairs, stored
from jaxeiv.core.estimator import Row
from jaxeiv.core.regression import Regression
from jaxeiv.core.sample import Sample
from jaxeiv.core.terms import Outer
from jaxeiv.core.weight import Weight
from jaxeiv.moments.series import monomials, multi_indices, polynomial, positions


class ResidualMoments:
    """The means of the monomials of z, the residuals of ``partialled`` over their standard deviations.

    A row's *features* are its monomials, and then the products of its design and z.

    Attributes:
        scale: The residuals' standard deviations. Influences ignore them.
        moments: The means, in the order of `multi_indices`.
        loadings: A row's influence on ``moments``, partialling included, is this matrix times its features.
        weight: The inverse of the features' `Sample.spread`; with ``pooled=False``, as if there were no clusters.
    """

    def __init__(self, sample: Sample, partialled: Regression, order: int, pooled: bool) -> None:
        self._sample, self._partialled, self._order = sample, partialled, order
        variables, k = len(partialled.covariance), len(partialled.coefficients)
        self.scale = sample.once(lambda: jnp.sqrt(jnp.diag(partialled.covariance)))
        self._factors = sample.once(lambda: 1 / self.scale[:, None])

        means, squared = sample.mean_and_spread(Columnwise(self._products))
        with_design = sample.known_mean(means[0][: k + (not sample.intercept)], self._along_design)
        self.moments = with_design[-1]

        # The derivative of a monomial is its exponent times a lower monomial.
        exponents = np.array(multi_indices(variables, order))
        below = positions(exponents - np.eye(variables, dtype=int)[:, None], order)
        through_controls = partialled.solve(sample, with_design[:k])[:, below] * exponents.T[None]
        centring = jnp.eye(len(exponents)).at[:, 0].add(-self.moments)  # the first monomial is 1
        self.loadings = jnp.hstack([centring, -through_controls.reshape(-1, len(exponents)).T])

        self._is_spread = pooled or not sample.clustered
        if pooled and sample.clustered:
            self.weight = Weight.from_terms(sample, Columnwise(self._features))
        else:
            spread = sample.once(lambda: self._spread(*squared))
            self.weight = Weight.from_form(sample, spread, self._form)

    def covariance(self) -> Float[Array, "f f"]:
        """The features' `Sample.covariance`, for tests."""
        return self._sample.covariance(Columnwise(self._features), self.weight.covariance if self._is_spread else None)

    def along(self, coefficients: Float[Array, "... f"], rows: Row) -> Float[Array, "... b"]:
        """Linear combinations of the features, without forming them."""
        z, m = self._standard(rows), len(self.moments)
        on_design = coefficients[..., m:].reshape(*coefficients.shape[:-1], -1, len(z))
        by_variable = combine(jnp.moveaxis(on_design, -1, 0), self._with_constant(rows)[: on_design.shape[-2]])
        ones = jnp.ones(coefficients.shape[:-1])
        through_design = sum(part * outer(ones, variable) for part, variable in zip(by_variable, z, strict=True))
        return polynomial(coefficients[..., :m], z, self._order) + through_design

    def _form(self, first: Float[Array, "f"], second: Float[Array, "f"], rows: Row) -> Float[Array, "b"]:
        return jnp.multiply(*self.along(jnp.stack([first, second]), rows))

    def _standard(self, rows: Row) -> Float[Array, "t b"]:
        return self._partialled.residual(rows) * self._factors

    def _features(self, rows: Row) -> Float[Array, "f b"]:
        z = self._standard(rows)
        return stored(jnp.concatenate([monomials(z, self._order), pairs(self._partialled.design(rows), z)]))

    def _along_design(self, coefficients: Float[Array, "k m"], rows: Row) -> Float[Array, "b"]:
        """For the products of the monomials with the regressors and with 1."""
        values = polynomial(coefficients, self._standard(rows), self._order)
        return add_up(values * self._with_constant(rows))

    def _with_constant(self, rows: Row) -> Float[Array, "r+1 b"]:
        return jnp.concatenate([self._partialled.regressors(rows), jnp.ones_like(rows.y)[None]])

    def _products(self, rows: Row) -> tuple[Outer, Outer]:
        """Every product of two features is among these, since each of high order is one of top order times another."""
        z, design = self._standard(rows), self._partialled.design(rows)
        powers, with_z = stored(monomials(z, self._order)), stored(pairs(design, z))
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
