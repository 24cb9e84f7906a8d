"""The slopes of a linear system, with its other coefficients concentrated out (Corollary 3 of Lewbel 2012)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import inverse, whitener
from jaxeiv.engine.primitives.regress import OfRow, Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.problem import enough_units
from jaxeiv.engine.status import Status
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.lewbel.system_variances import Variances, doubt_of_branch, error_product, roots

_WEAK_EXCLUSION = (
    "The excluded controls hardly predict y: their F statistic is below 10. Both slopes may be biased and their "
    "intervals too short. Exclude a control that moves y more."
)


class SlopeConditions:
    """No driver predicts the product of the errors, and no excluded control predicts the second error."""

    def __init__(
        self, sample: Sample, reduced: Regression, uncorrelated: bool, excluded: tuple[int, ...], triangular: bool
    ) -> None:
        self._sample, self._reduced, self._variances = sample, reduced, Variances(sample, reduced, uncorrelated)
        self._absent, self._free, k = np.array(excluded, dtype=int), slice(2 - triangular), len(reduced.coefficients)
        self._exclusions = reduced.coefficients[self._absent]
        self._precision = reduced.solve(jnp.eye(k)[:, self._absent]) if excluded else jnp.zeros((k, 0))
        self._overidentified = len(self._variances.cross) + len(excluded) > self._free.stop
        count = self._variances.count + len(excluded)
        self._enough = enough_units(sample, jnp.where(count > self._free.stop, count, -1))  # to weight them

    def root_on(self, branch: str) -> tuple[Float[Array, "2"], Status]:
        """One of the two roots: those of the combination of squares and products that is least predictable."""
        combination = self._variances.least_predictable()
        if self._overidentified:
            covariance = self._sample.spread(self._influence(combination, 0.0))
            combination = self._variances.least_predictable(whitener(covariance)[0])
        slopes, rooted = roots(combination, branch)
        return slopes, self._variances.status & rooted & self._enough

    def only_root(self) -> tuple[Float[Array, "2"], Status]:
        """γ₂ from the excluded controls, or 0; then γ₁ given γ₂; then one efficient step."""
        second = jnp.zeros(())
        if len(self._absent):
            with_x, with_y = self._exclusions.T
            weighted = inverse(self._precision[self._absent])[0] @ with_y
            second = weighted @ with_x / (weighted @ with_y)
        slopes = jnp.stack([self._variances.next_slope(second), second])
        if self._overidentified:
            step = _step(self._jacobian(slopes), self._weight(slopes), self._conditions(slopes))
            slopes = slopes.at[self._free].add(-step)
        return slopes, self._variances.status & self._enough

    def with_textbook_influences(self, slopes: Float[Array, "2"]) -> Float[Array, "2"]:
        """The same slopes, with the influences of efficient GMM at a known weight."""
        sample = self._sample
        jacobian, weight, slopes = sample.once(lambda: (self._jacobian(slopes), self._weight(slopes), slopes))
        noise = self._conditions(slopes) - sample.given(self._conditions(slopes))
        return slopes.at[self._free].add(-_step(jacobian, weight, noise))

    def findings(self, slopes: Float[Array, "2"], branch: str | None) -> dict[str, Test | Concern]:
        """The tests at the estimate. ``branch`` is None if there is one root."""
        found, jacobian = self._variances.strength(slopes, branch is not None), self._jacobian(slopes)
        covariance = self._sample.covariance(self._influence(error_product(slopes), slopes[1]))
        if self._overidentified:
            found["overid"] = distance_test(self._conditions(slopes), jacobian, covariance, self._sample.units)
        if branch is not None:
            bread = inverse(jacobian.T @ inverse(covariance)[0] @ jacobian)[0]
            found["branch"] = doubt_of_branch(slopes, bread, branch)
        return found | self._exclusion_strength() if len(self._absent) else found

    def _conditions(self, slopes: Float[Array, "2"]) -> Float[Array, "m"]:
        second_error = jnp.stack([1.0, -slopes[1]])
        return jnp.append(self._variances.cross @ error_product(slopes), self._exclusions @ second_error)

    def _jacobian(self, slopes: Float[Array, "2"]) -> Float[Array, "m free"]:
        return jax.jacfwd(self._conditions)(slopes)[:, self._free]

    def _weight(self, slopes: Float[Array, "2"]) -> Float[Array, "m m"]:
        return inverse(self._sample.spread(self._influence(error_product(slopes), slopes[1])))[0]

    def _influence(self, combination: Float[Array, "3"], second: Array | float) -> OfRow:
        """A row's, on the conditions for this product of the errors and this γ₂."""
        of_products, mix = self._variances.influence(combination[None]), jnp.stack([1.0, -second])
        if not len(self._absent):
            return of_products
        return lambda row: jnp.append(of_products(row), self._exclusion_influence(mix, row))

    def _exclusion_influence(self, mix: Float[Array, "2"], row: Row) -> Float[Array, "excluded"]:
        return self._reduced.combine(row, self._precision) * (mix @ self._reduced.residual(row))

    def _exclusion_strength(self) -> dict[str, Test | Concern]:
        count, null = len(self._absent), "the excluded controls do not predict y"
        noise = self._sample.covariance(lambda row: self._exclusion_influence(jnp.array([0.0, 1.0]), row))
        wald = distance_test(self._exclusions[:, 1], jnp.zeros((count, 0)), noise, self._sample.units, null)
        test = Test(wald.statistic / count, wald.df, wald.pvalue, null)
        return {"exclusion_strength": test, "weak_exclusion": Concern(~(test.statistic >= WEAK_F), _WEAK_EXCLUSION)}


def _step(jacobian: Float[Array, "m k"], weight: Float[Array, "m m"], conditions: Float[Array, "m"]) -> Array:
    return inverse(jacobian.T @ weight @ jacobian)[0] @ (jacobian.T @ (weight @ conditions))
