"""Higher-order cumulants (Erickson, Jiang and Whited 2014)."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxeiv.core.checks import require_whole
from jaxeiv.core.columns import Columnwise, add_up
from jaxeiv.core.diagnostics import distance_test, rank_test
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Row, Solution
from jaxeiv.core.gmm import Optimum, Problem, enough_units, iterate
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.estimators.instrumented import linear_slope_test
from jaxeiv.estimators.latent import latent_shares, misfit
from jaxeiv.estimators.linear import all_coefficients, error_mix, partial_out
from jaxeiv.estimators.residual_moments import ResidualMoments
from jaxeiv.moments.cumulants import cumulant_equations, cumulants_from_moments
from jaxeiv.moments.series import convolution_matrix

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
        joint = jnp.einsum("iaf,fg,jbg->iajb", system.loadings, system.features.covariance(), system.loadings)
        test = linear_slope_test(system.cross, joint, sample.units)
        return lambda slopes: test(slopes / system.in_units(1.0))

    def __str__(self) -> str:
        return f"Cumulant({self.order})"


class CumulantSystem:
    """The equations ``cross @ (-slopes, 1) = 0`` in the standardised, partialled (x, y).

    A row's influence on ``cross``, partialling included, is ``loadings`` times its ``features``. With ``pooled=False``
    the weight matrix ignores clusters.
    """

    def __init__(self, sample: Sample, partialled: Regression, order: int, pooled: bool = True) -> None:
        self._sample, self._partialled, self._order = sample, partialled, order
        self.features = features = ResidualMoments(sample, partialled, order, pooled)
        variables, self._scale = len(partialled.covariance), features.scale
        equations = cumulant_equations(variables, order)
        self.cross = cumulants_from_moments(features.moments, variables, order)[equations]
        smoothing = convolution_matrix(features.moments, variables, order)
        self.loadings = solve_triangular(smoothing, features.loadings, lower=True)[equations]

    def in_units(self, slopes: Array | float) -> Float[Array, "p"]:
        """Slopes for the standardised variables, taken back to the data's own units."""
        return slopes * self._scale[-1] / self._scale[:-1]

    def iterated(self) -> Optimum:
        """Minimum distance, with the efficient weight iterated from slopes of 0."""
        problem = Problem(self._sample, None, lambda slopes, _: self.cross @ error_mix(slopes), linear=True)
        start = jnp.zeros(self.cross.shape[1] - 1)
        return iterate(problem, start, lambda slopes: self.features.weight.mapped(error_mix(slopes) @ self.loadings))

    def leverage(self, optimum: Optimum) -> Columnwise:
        """A row's part in the equations' Jacobian, plus half its part in the weight of the spare equations.

        A row that dominates the weight matrix steers it away from its own error. To first order its whole part there
        counts, but in simulations that makes intervals far wider than they need to be.
        """
        on_features = -jnp.einsum("jm,mjf->f", optimum.sensitivity, self.loadings[:, :-1])
        terms = error_mix(optimum.params) @ self.loadings
        spare = optimum.root @ (terms - optimum.jacobian @ optimum.sensitivity @ terms)
        size = self._sample.effective_size

        def own_part(rows: Row) -> Array:
            values = self.features.along(jnp.vstack([on_features, spare]), rows)
            return len(optimum.bread) + values[0] + add_up(values[1:] ** 2) / (2 * size)

        return Columnwise(own_part)

    @cached_property
    def _feature_covariance(self) -> Float[Array, "f f"]:
        return self.features.covariance()

    def covariance(self, mix: Float[Array, "p+1"], equations: int | None = None) -> Float[Array, "m m"]:
        """The covariance of ``cross[:equations] @ mix``, for tests."""
        loadings = mix @ self.loadings[:equations]
        return loadings @ self._feature_covariance @ loadings.T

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
