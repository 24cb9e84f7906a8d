"""How the second moments of a system's reduced-form errors move with the drivers (§2.2 of Lewbel 2012).

The errors are W₂, that of x, and W₁, that of y. The product of the structural errors, (W₁ − γ₁W₂)(W₂ − γ₂W₁), is a
combination of W₁², W₁W₂ and W₂². So the slopes are the roots of the combination that no driver predicts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, combine, pairs, shifted, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.engine.variance.diagnostics import rank_test
from jaxeiv.estimators.common.tolerances import CONSTANT
from jaxeiv.estimators.lewbel.heteroskedasticity import breusch_pagan, drivers_of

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


def _products(residual: Float[Array, "2 b"]) -> Float[Array, "3 b"]:
    return jnp.stack([residual[1] ** 2, residual[0] * residual[1], residual[0] ** 2])


@dataclass(frozen=True)
class Variances:
    """The moments of the drivers Z and the products P = (W₁², W₁W₂, W₂²), where W is the residual of ``reduced``.

    They are covariances. For uncorrelated errors (Corollary 1) they are plain means, and Z includes a constant.
    """

    sample: Sample
    reduced: Regression
    cross: Float[Array, "d 3"]
    of_drivers: Float[Array, "d d"]
    of_products: Float[Array, "3 3"]
    factors: Callable[[Row, Array], tuple[Array, Array]]  # a block's centred Z and P, given its residuals
    status: Status

    @classmethod
    def of(cls, sample: Sample, reduced: Regression, uncorrelated: bool) -> "Variances":
        pivot = drivers_of(sample.pivot)

        def drivers_and_one(rows: Row) -> Array:
            return jnp.concatenate([jnp.ones_like(rows.y)[None], shifted(drivers_of(rows), pivot)])

        def square(rows: Row) -> Outer:
            return Outer(*[stored(jnp.concatenate([drivers_and_one(rows), _products(reduced.residual(rows))]))] * 2)

        raw = sample.mean(Columnwise(square))
        centre, start = (jnp.zeros(len(raw)), 0) if uncorrelated else (raw[0], 1)
        moments = raw - jnp.outer(centre, centre)

        def factors(rows: Row, residual: Array) -> tuple[Array, Array]:
            drivers = stored(shifted(drivers_and_one(rows), centre[:-3])[start:])
            return drivers, shifted(_products(residual), centre[-3:])

        def check() -> Status:
            covariance = raw[1:-3, 1:-3] - jnp.outer(raw[0, 1:-3], raw[0, 1:-3])
            varies = (whitener(covariance)[1] > 0) & (jnp.diag(covariance) > CONSTANT * pivot**2)
            varies |= sample.is_padding(drivers_of)
            separate = jnp.all(whitener(reduced.covariance)[1] > 0)
            return Status.require(jnp.all(varies), Failure.DRIVERS_COLLINEAR, jnp.argmin(varies)) & Status.require(
                separate, Failure.NOT_IDENTIFIED
            )

        drivers, products = slice(start, -3), slice(-3, None)
        blocks = moments[drivers, products], moments[drivers, drivers], moments[products, products]
        return cls(sample, reduced, *blocks, factors, sample.once(check))

    def terms(self, combination: Float[Array, "3 ..."]) -> Columnwise:
        """Each row's part in the flattened ``cross @ combination``, with the reduced form's share."""
        combinations = combination.reshape(3, -1).T

        def own(rows: Row, residual: Array) -> Array:
            drivers, products = self.factors(rows, residual)
            return pairs(drivers, combine(combinations, products))

        return self.reduced.mean(Columnwise(own))[1]

    def least_predictable(self, root: Float[Array, "d d"] | None = None) -> Float[Array, "3"]:
        """The combination of unit variance that makes ``root @ cross`` smallest; by default, that of the least R².

        Normalising its variance, as LIML does, treats the equations alike and works where γ₁γ₂ = −1.
        """
        across = whitener(self.of_products)[0]
        scaled = (whitener(self.of_drivers)[0] if root is None else root) @ self.cross @ across.T
        return jnp.linalg.eigh(scaled.T @ scaled)[1][:, 0] @ across

    def next_slope(self, second: Float[Array, ""]) -> Float[Array, ""]:
        """γ₁ given γ₂, by two-stage least squares on the generated instruments."""
        with_y, with_x = (whitener(self.of_drivers)[0] @ self.cross @ _times_second_error(second)).T
        return with_x @ with_y / (with_x @ with_x)

    def strength(self, slopes: Float[Array, "2"], simultaneous: bool) -> dict[str, Test | Concern]:
        """The rank test of Assumption A3; once γ₂ is known, the test that the variance of ε₂ moves with the drivers."""
        sample, d = self.sample, len(self.cross)
        joint = sample.covariance(self.terms(jnp.eye(3))).reshape(d, 3, d, 3)

        def rank(combinations: Array, null: str) -> Test:
            def covariance(direction: Array) -> Array:
                return jnp.einsum("a,iajb,b->ij", combinations @ direction, joint, combinations @ direction)

            scale = combinations.T @ self.of_products @ combinations
            return rank_test(self.cross @ combinations, self.of_drivers, scale, covariance, sample.units, null)

        squares = jax.vmap(lambda a, b: jnp.stack([a**2, 2 * a * b, b**2]), out_axes=1)(
            jnp.stack([1.0, -slopes[1]]), jnp.stack([-slopes[0], 1.0])
        )
        if not simultaneous:
            test = rank(squares[:, 1:], "the second equation's error variance does not move with the drivers")
            weak = Concern(~(test.statistic >= WEAK_F), _WEAK_RECURSIVE)
        else:
            test = rank(jnp.eye(3)[:, ::2], "the drivers move the two reduced-form variances in one way at most")
            # A3 fails at γ₁γ₂ = −1, where the same rank for the structural errors still identifies the slopes.
            weak = Concern(~((test.statistic >= WEAK_F) | (rank(squares, "").statistic >= WEAK_F)), _WEAK_SYSTEM)
        errors = slice(None) if simultaneous else slice(1)
        return {"strength": test, "heteroskedasticity": breusch_pagan(sample, self.reduced, errors), "weak": weak}


def _times_second_error(second: Float[Array, ""]) -> Float[Array, "3 2"]:
    """The combinations that are W₁ε₂ and W₂ε₂."""
    return jnp.eye(3, 2, -1) - second * jnp.eye(3, 2)
