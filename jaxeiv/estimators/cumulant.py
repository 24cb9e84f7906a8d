"""Higher-order cumulants (Erickson, Jiang and Whited 2014)."""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxeiv.core.checks import require_whole
from jaxeiv.core.diagnostics import distance_test, rank_test
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Row, Solution
from jaxeiv.core.gmm import Optimum, Problem, enough_units, iterate
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.terms import Outer
from jaxeiv.core.weight import Weight
from jaxeiv.estimators.instrumented import linear_slope_test
from jaxeiv.estimators.latent import latent_shares, misfit
from jaxeiv.estimators.linear import all_coefficients, error_mix, partial_out
from jaxeiv.moments.cumulants import cumulant_equations, cumulants_from_moments
from jaxeiv.moments.series import convolution_matrix, monomials, multi_indices, positions

MAX_MOMENTS = 500
_WEAK_LEVEL = 0.01

_WEAK = (
    "The data show little sign that the true regressors are skewed or have tails unlike the normal law's, or that "
    "they affect the outcome, and without both their slopes cannot be identified. The estimate and its interval may "
    "be far off. Use conf_set for an interval that stays valid."
)


class Cumulant(Estimator):
    """Slopes from the joint cumulants of (x, y), with no side information (Stata's ``xtewreg``).

    The true regressors, the errors in each of them and the equation's error must be independent, and the true
    regressors must not be normal. ``extras`` holds ``rho2``, the R² in the true regressors, ``tau2``, the share of
    each proxy's variance that is signal, and the errors' variances.

    Args:
        order: The highest order of cumulant, from 3 to 8. Order 3 needs skewed regressors.
    """

    order: int = eqx.field(static=True, default=4)

    heavy_tailed: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_whole("order", self.order, 3, 8)

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        moments = math.comb(widths["x"] + 1 + self.order, self.order)
        if moments > MAX_MOMENTS:
            raise InputError(
                f"order {self.order} with {widths['x']} mismeasured regressors takes {moments:,} moments, and the "
                f"limit is {MAX_MOMENTS}: order 8 with up to 3 regressors, 6 with 4, 5 with 5, 4 with 7, or 3 with 11"
            )

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)

        def find_slopes(partialled: Regression) -> tuple[Array, tuple]:
            system = CumulantSystem(sample, partialled, self.order)
            optimum = system.iterated()
            return system.in_units(optimum.params), (system, optimum)

        slopes, (system, optimum) = sample.stage(find_slopes, partialled)
        extras, (m, p) = latent_shares(sample, partialled, slopes), optimum.jacobian.shape

        def diagnose() -> dict[str, Test | Concern]:
            found = system.strength() | misfit(extras)
            if m > p:
                covariance = system.covariance(error_mix(optimum.params))
                found["overid"] = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
            return found

        status &= enough_units(sample, m) & optimum.status if m > p else optimum.status
        return Solution(
            all_coefficients(partialled, slopes), extras, status, diagnose, leverage=system.leverage(optimum)
        )

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        system = CumulantSystem(sample, partial_out(sample)[0], self.order)
        joint = jnp.einsum("iaf,fg,jbg->iajb", system.loadings, system.feature_covariance(), system.loadings)
        test = linear_slope_test(system.cross, joint, sample.units)
        return lambda slopes: test(slopes / system.in_units(1.0))

    def __str__(self) -> str:
        return f"Cumulant({self.order})"


class CumulantSystem:
    """The equations ``cross @ (-slopes, 1) = 0`` in the standardised, partialled (x, y).

    A row's influence on ``cross``, partialling included, is ``loadings @ features(row)``. With ``pooled=False`` the
    weight matrix ignores clusters.
    """

    def __init__(self, sample: Sample, partialled: Regression, order: int, pooled: bool = True) -> None:
        self._sample, self._partialled, self._order = sample, partialled, order
        variables, k = len(partialled.covariance), len(partialled.coefficients)
        self._scale = scale = sample.once(lambda: jnp.sqrt(jnp.diag(partialled.covariance)))

        def products(row: Row) -> Outer:
            constant = jnp.ones(int(not sample.intercept))
            return Outer(
                jnp.append(partialled.design(row), constant), monomials(partialled.residual(row) / scale, order)
            )

        with_design = sample.mean(products)
        moments = with_design[-1]

        def features(row: Row) -> Array:
            standard = partialled.residual(row) / scale
            return jnp.concatenate(
                [monomials(standard, order) - moments, jnp.outer(partialled.design(row), standard).ravel()]
            )

        # The derivative of a monomial is its exponent times a lower monomial.
        exponents = np.array(multi_indices(variables, order))
        lowered = positions(exponents - np.eye(variables, dtype=int)[:, None], order)
        through_controls = (partialled.solve(sample, with_design[:k])[:, lowered] * exponents.T).reshape(
            -1, len(moments)
        )
        on_moments = jnp.concatenate([jnp.eye(len(moments)), -through_controls.T], axis=1)
        equations = cumulant_equations(variables, order)
        self.cross = cumulants_from_moments(moments, variables, order)[equations]
        self.loadings = solve_triangular(convolution_matrix(moments, variables, order), on_moments, lower=True)[
            equations
        ]
        self._features, self._weight = features, Weight.from_terms(sample, features, pooled)
        self._known = self._weight.covariance if pooled or not sample.clustered else None

    def in_units(self, slopes: Array | float) -> Float[Array, "p"]:
        """Slopes for the standardised variables, taken back to the data's own units."""
        return slopes * self._scale[-1] / self._scale[:-1]

    def iterated(self) -> Optimum:
        """Minimum distance, with the efficient weight iterated from slopes of 0."""
        problem = Problem(self._sample, None, lambda slopes, _: self.cross @ error_mix(slopes), linear=True)
        start = jnp.zeros(self.cross.shape[1] - 1)
        return iterate(problem, start, lambda slopes: self._weight.mapped(error_mix(slopes) @ self.loadings))

    def leverage(self, optimum: Optimum) -> Callable[[Row], Array]:
        """A row's part in the equations' Jacobian, plus half its part in the weight of the spare equations.

        A row that dominates the weight matrix steers it away from its own error. To first order its whole part there
        counts, but in simulations that makes intervals far wider than they need to be.
        """
        on_features = -jnp.einsum("jm,mjf->f", optimum.sensitivity, self.loadings[:, :-1])
        terms = error_mix(optimum.params) @ self.loadings
        spare = optimum.root @ (terms - optimum.jacobian @ optimum.sensitivity @ terms)
        size = self._sample.effective_size

        def own_part(row: Row) -> Array:
            features = self._features(row)
            return len(optimum.bread) + on_features @ features + jnp.sum((spare @ features) ** 2) / (2 * size)

        return own_part

    def feature_covariance(self) -> Float[Array, "f f"]:
        return self._sample.covariance(self._features, self._known)

    def covariance(self, mix: Float[Array, "p+1"], equations: int | None = None) -> Float[Array, "m m"]:
        """The covariance of ``cross[:equations] @ mix``, for tests."""
        loadings = mix @ self.loadings[:equations]
        return loadings @ self.feature_covariance() @ loadings.T

    def strength(self, order: int = 4) -> dict[str, Test | Concern]:
        """Whether the equations up to ``order`` have full rank. Higher orders are too noisy to add to the evidence."""
        p = self.cross.shape[1] - 1
        m = len(cumulant_equations(p + 1, min(order, self._order)))
        correlation = self._partialled.covariance[:p, :p] / jnp.outer(self._scale[:p], self._scale[:p])
        test = rank_test(
            self.cross[:m, :p],
            sum(self.covariance(mix, m) for mix in jnp.eye(p + 1)[:p]),  # pyright: ignore[reportArgumentType]
            correlation,
            lambda direction: self.covariance(jnp.append(direction, 0.0), m),
            self._sample.units,
            "the true regressors are normal, or have no effect",
        )
        return {"strength": test, "weak": Concern(~(test.pvalue < _WEAK_LEVEL), _WEAK)}
