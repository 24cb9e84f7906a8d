"""How the second moments of a system's reduced-form errors move with the drivers (§2.2 of Lewbel 2012).

The errors are W₂, that of x, and W₁, that of y. The product of the structural errors, (W₁ − γ₁W₂)(W₂ − γ₂W₁), is a
combination of W₁², W₁W₂ and W₂². So the slopes are the roots of the combination that no driver predicts.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import has_variance, whitener
from jaxeiv.engine.primitives.regress import OfRow, Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.row import Row, drivers_of
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.engine.variance.diagnostics import rank_test
from jaxeiv.estimators.common.tolerances import CONSTANT
from jaxeiv.estimators.lewbel.heteroskedasticity import breusch_pagan, variance_terms
from jaxeiv.moments import generated_instruments

_WEAK_SYSTEM = (
    "The drivers do not move the two errors' variances in clearly different ways: the rank statistic is below 10. The "
    "slopes may be biased and their intervals too short. Add a driver that moves one variance more than the other, or "
    "restrict the system with uncorrelated=True, excluded= or triangular=True."
)
_WEAK_RECURSIVE = (
    "The second equation's error shows too little heteroskedasticity in the drivers: the strength statistic is below "
    "10. The first equation's slope may be biased and its interval too short. Add a driver that moves the variance of "
    "that error."
)
_NEAR_ONE = (
    "The product of the slopes is within two standard errors of 1 in absolute value, so the two equations may have "
    'been swapped. If you know the sign of the first slope, use branch="negative" or branch="positive".'
)
_SAME_SIGN = (
    "Both roots give the first slope this sign, so the sign cannot tell the two equations apart. The stable root is "
    "reported; in the other, each slope is the reciprocal of the other equation's."
)


def error_product(slopes: Float[Array, "2"]) -> Float[Array, "3"]:
    """The combination of (W₁², W₁W₂, W₂²) that is the product of the structural errors."""
    return jnp.stack([-slopes[1], 1 + slopes[0] * slopes[1], -slopes[0]])


def on_branch(slopes: Float[Array, "2"], branch: str) -> Array:
    if branch == "stable":
        return jnp.abs(slopes[0] * slopes[1]) < 1
    return slopes[0] < 0 if branch == "negative" else slopes[0] > 0


def roots(combination: Float[Array, "3"], branch: str) -> tuple[Float[Array, "2"], Status]:
    """The slopes whose `error_product` is a multiple of ``combination``; the stable ones if both roots would do."""
    first, middle, last = combination
    discriminant = middle**2 - 4 * first * last
    half = -(middle + jnp.copysign(jnp.sqrt(jnp.abs(discriminant)), middle)) / 2
    stable = jnp.stack([last, first]) / half
    slopes = stable if branch == "stable" else jnp.where(on_branch(stable, branch), stable, 1 / stable[::-1])
    real = Status.require(discriminant > 0, Failure.COMPLEX_SLOPES)
    return slopes, real & Status.require(on_branch(slopes, branch), Failure.NO_ROOT)


def doubt_of_branch(slopes: Float[Array, "2"], covariance: Float[Array, "2 2"], branch: str) -> Concern:
    """Whether the data leave it open which root is on the branch."""
    product, gradient = slopes[0] * slopes[1], slopes[::-1]
    if branch == "stable":
        return Concern((1 - jnp.abs(product)) ** 2 < 4 * gradient @ covariance @ gradient, _NEAR_ONE)
    return Concern(product > 0, _SAME_SIGN)


class Variances:
    """The moments of the drivers Z and the products P = (W₁², W₁W₂, W₂²), where W is the residual of ``reduced``.

    They are covariances. For ``uncorrelated`` errors (Corollary 1) they are plain means, and Z includes a constant.

    Attributes:
        cross: Those of Z with P. The conditions are ``cross @ error_product(slopes) = 0``.
        count: The number of those conditions.
    """

    def __init__(self, sample: Sample, reduced: Regression, uncorrelated: bool) -> None:
        self._sample, self._reduced, self._uncorrelated = sample, reduced, uncorrelated

        def terms(row: Row) -> tuple[Array, Array, Outer, Outer, Outer]:
            drivers, products = self._drivers(row), _products(reduced.residual(row))
            return drivers, products, Outer(drivers, drivers), Outer(drivers, products), Outer(products, products)

        drivers, products, of_drivers, cross, of_products = sample.mean(terms)
        self._centres = (0 * drivers, 0 * products) if uncorrelated else (drivers, products)
        self.cross = cross - jnp.outer(*self._centres)
        self._of_drivers = of_drivers - jnp.outer(self._centres[0], self._centres[0])
        self._of_products = of_products - jnp.outer(self._centres[1], self._centres[1])
        self.count = has_variance(of_drivers).sum()
        given = slice(int(uncorrelated), None)
        self.status = sample.once(lambda: self._check((of_drivers - jnp.outer(drivers, drivers))[given, given]))

    def influence(self, combinations: Float[Array, "c 3"]) -> OfRow:
        """A row's influence on ``cross`` times each of the ``combinations`` in turn, through the reduced form too."""

        def conditions(row: Row, residual: Float[Array, "2"]) -> Float[Array, "c*d"]:
            products = combinations @ (_products(residual) - self._centres[1])
            return generated_instruments(self._drivers(row) - self._centres[0], products)

        return self._reduced.mean(conditions)[1]

    def least_predictable(self, root: Float[Array, "d d"] | None = None) -> Float[Array, "3"]:
        """The combination of unit variance that makes ``root @ cross`` smallest; by default, that of the least R².

        Normalising its variance, as LIML does, treats the equations alike and works where γ₁γ₂ = −1.
        """
        across = whitener(self._of_products)[0]
        scaled = (whitener(self._of_drivers)[0] if root is None else root) @ self.cross @ across.T
        return jnp.linalg.eigh(scaled.T @ scaled)[1][:, 0] @ across

    def next_slope(self, second: Float[Array, ""]) -> Float[Array, ""]:
        """γ₁ given γ₂, by two-stage least squares on the generated instruments."""
        times_second_error = jnp.eye(3, 2, -1) - second * jnp.eye(3, 2)  # the combinations W₁ε₂ and W₂ε₂
        with_y, with_x = (whitener(self._of_drivers)[0] @ self.cross @ times_second_error).T
        return with_x @ with_y / (with_x @ with_x)

    def strength(self, slopes: Float[Array, "2"], simultaneous: bool) -> dict[str, Test | Concern]:
        """The rank test of Assumption A3; once γ₂ is known, the test that the variance of ε₂ moves with the drivers."""
        sample, d = self._sample, len(self.cross)
        joint = sample.covariance(self.influence(jnp.eye(3))).reshape(3, d, 3, d)

        def rank(combinations: Float[Array, "3 c"], null: str) -> Test:
            def covariance(direction: Float[Array, "c"]) -> Float[Array, "d d"]:
                return jnp.einsum("a,aibj,b->ij", combinations @ direction, joint, combinations @ direction)

            scale = combinations.T @ self._of_products @ combinations
            return rank_test(self.cross @ combinations, self._of_drivers, scale, covariance, sample.units, null)

        squares = jax.vmap(lambda a, b: jnp.stack([a**2, 2 * a * b, b**2]), out_axes=1)(  # ε₁² and ε₂²
            jnp.stack([1.0, -slopes[1]]), jnp.stack([-slopes[0], 1.0])
        )
        if not simultaneous:
            test = rank(squares[:, 1:], "the second equation's error variance does not move with the drivers")
            weak = Concern(~(test.statistic >= WEAK_F), _WEAK_RECURSIVE)
        else:
            test = rank(jnp.eye(3)[:, ::2], "the drivers move the two reduced-form variances in one way at most")
            # A3 fails at γ₁γ₂ = −1, where the same rank for the structural errors still identifies the slopes.
            weak = Concern(~((test.statistic >= WEAK_F) | (rank(squares, "").statistic >= WEAK_F)), _WEAK_SYSTEM)
        return {"strength": test, "heteroskedasticity": self._heteroskedasticity(1 + simultaneous), "weak": weak}

    def _drivers(self, row: Row) -> Float[Array, "d"]:
        drivers = drivers_of(row) - drivers_of(self._sample.pivot)
        return jnp.append(1.0, drivers) if self._uncorrelated else drivers

    def _heteroskedasticity(self, errors: int) -> Test:
        """That of W₂ alone, or of whichever has less."""
        variances = jnp.diag(self._reduced.covariance)[:errors]

        def terms(row: Row) -> tuple[Outer, Outer, Array]:
            drivers = drivers_of(row) - drivers_of(self._sample.pivot)
            return variance_terms(variances, drivers, self._reduced.residual(row)[:errors])

        return breusch_pagan(self._sample, *self._sample.mean(terms))

    def _check(self, of_drivers: Float[Array, "d d"]) -> Status:
        varies = (whitener(of_drivers)[1] > 0) & (jnp.diag(of_drivers) > CONSTANT * drivers_of(self._sample.pivot) ** 2)
        separate = jnp.all(whitener(self._reduced.covariance)[1] > 0)
        return self._sample.require_of_columns(drivers_of, varies, Failure.DRIVERS_COLLINEAR) & Status.require(
            separate, Failure.NOT_IDENTIFIED
        )


def _products(residual: Float[Array, "2"]) -> Float[Array, "3"]:
    return jnp.stack([residual[1] ** 2, residual[0] * residual[1], residual[0] ** 2])
