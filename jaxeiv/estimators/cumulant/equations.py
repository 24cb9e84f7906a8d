"""The linear equations that the joint cumulants satisfy, with their weights and tests."""

from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, add_up
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimum import Optimum, iterate
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.variance.diagnostics import rank_test
from jaxeiv.estimators.common.advice import robust_interval
from jaxeiv.estimators.common.linear import error_mix
from jaxeiv.estimators.cumulant.banded_moments import BandedMoments
from jaxeiv.estimators.cumulant.residual_moments import ResidualMoments
from jaxeiv.moments.cumulants import cumulant_equations

_WEAK_LEVEL = 0.01

_WEAK = (
    "The data show little sign that the true regressors are skewed or have non-normal kurtosis, or that "
    "they affect the outcome, and without both their slopes cannot be identified. The estimate and its interval may "
    "be far off. "
)
_SEVERAL = "Each me() term needs both, so give the terms instruments or second measurements, and use IV."


class CumulantSystem:
    """The equations ``cross @ (-slopes, 1) = 0`` in the standardised, partialled (x, y).

    A row's influence on ``cross``, partialling included, is ``loadings`` times its ``features``. With ``pooled=False``
    the weight matrix ignores clusters.
    """

    def __init__(self, sample: Sample, partialled: Regression, order: int, pooled: bool = True) -> None:
        self._sample, self._partialled, self._order = sample, partialled, order
        kind = ResidualMoments if sample.pivot.extra is None else BandedMoments
        self.features = features = kind(sample, partialled, order, pooled)
        equations, self._scale = cumulant_equations(len(partialled.covariance), order), features.scale
        self.cross, self.loadings = features.cumulants[equations], features.cumulant_loadings[equations]

    def in_units(self, slopes: Array | float) -> Float[Array, "p"]:
        """Slopes for the standardised variables, taken back to the data's own units."""
        return slopes * self._scale[-1] / self._scale[:-1]

    def iterated(self) -> Optimum:
        """Minimum distance, with the efficient weight iterated from slopes of 0."""
        problem = Problem(self._sample, None, lambda slopes, _: self.cross @ error_mix(slopes), linear=True)
        start = jnp.zeros(self.cross.shape[1] - 1)
        return iterate(problem, start, lambda slopes: self.features.weight.mapped(error_mix(slopes) @ self.loadings))

    def leverage(self, optimum: Optimum) -> Columnwise:
        """A row's part in the equations' Jacobian, plus half its part in the weight of the overidentifying ones.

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
        return {"strength": test, "weak": Concern(~(test.pvalue < _WEAK_LEVEL), _WEAK + robust_interval(p, _SEVERAL))}
