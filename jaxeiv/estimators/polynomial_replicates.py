"""A polynomial from replicates: least squares on the true regressors' moments (§2 of Hausman et al. 1986)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.core.estimator import Row, Solution
from jaxeiv.core.linalg import general_inverse, whitener
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.status import Failure, Status
from jaxeiv.core.terms import Outer
from jaxeiv.moments.recursions import latent_moments, remove_error
from jaxeiv.moments.series import monomials, multi_indices, positions

# Twice the usual bar, since most samples lack the rare outliers that the high moments' variance comes from.
_STRONG = 20.0
_WEAK = (
    "The replicates hardly determine a polynomial of this degree: the true regressors' moment matrix is within "
    "sampling error of a singular one (the strength statistic is below 20). Neither the estimate nor its interval can "
    "be trusted. Lower the degree."
)
_NEGATIVE = (
    "The data imply a negative variance, for a measurement error or for a combination of the true regressors' powers. "
    "That variance may be too small to measure, or the two measurements may have different units or related errors."
)


class _Latent(NamedTuple):
    """Moments of the true regressors about their means. ``terms`` are their powers from 1 to the degree."""

    moments: Float[Array, "m"]
    error: Float[Array, "m"]  # the moments of the replicates' errors
    square: Float[Array, "terms terms"]
    with_design: Float[Array, "k terms"]
    with_outcome: Float[Array, "terms"]


def from_replicates(sample: Sample, partialled: Regression, degree: int) -> tuple[Solution, Float[Array, "p"]]:
    """The polynomial in ``x`` less an origin, and that origin. ``partialled`` regresses (x, y) on the controls."""
    pivot, p = sample.pivot, len(sample.pivot.x)
    exponents = np.array(multi_indices(p, degree))
    m, pairs = len(exponents), positions(exponents[:, None] + exponents, 2 * degree)

    def products(row: Row) -> tuple[Outer, Outer, Array]:
        # The replicate's origin cancels, as its error may have any mean.
        powers, x = monomials(row.replicate - pivot.replicate, 2 * degree), row.x - pivot.x
        regressors = jnp.append(partialled.design(row), row.y - pivot.y)
        return Outer(powers, jnp.append(1.0, x)), Outer(powers[:m], regressors), x**2

    def recover(means: tuple[Array, Array, Array]) -> _Latent:
        powers, with_x = means[0][:, 0], means[0][:, 1:]
        moments, error = latent_moments(powers, with_x - jnp.outer(powers, with_x[0]), 2 * degree)
        cross = remove_error(means[1], error[:m], p, degree)[1:].T
        return _Latent(moments, error, moments[pairs[1:, 1:]], cross[:-1], cross[-1])

    means = sample.mean(products)
    latent, shift = recover(means), means[0][0, 1:]
    on_controls = partialled.solve(sample, latent.with_design)
    within = latent.square - latent.with_design.T @ on_controls
    slopes = general_inverse(within) @ (latent.with_outcome - partialled.coefficients[:, -1] @ latent.with_design)
    params = jnp.append(slopes, partialled.unshifted(jnp.eye(p + 1)[p], -on_controls @ slopes))

    squares = np.diag(pairs)[1 : p + 1]
    error_variance = means[2] - shift**2 - latent.moments[squares]
    replicate_error_variance = latent.error[squares] - latent.error[1 : p + 1] ** 2
    root, own = sample.once(lambda: whitener(means[0][pairs, 0]))
    spread = jnp.diag(means[0][pairs, 0])[1 : p + 1] - means[0][1 : p + 1, 0] ** 2
    varies = jnp.all(own > 0) & jnp.all(spread > 1e-26 * pivot.replicate**2)
    separate = jnp.abs(error_variance) + jnp.abs(replicate_error_variance) > 1e-12 * means[2]
    status = Status.require(varies, Failure.REPLICATE_TOO_COARSE, degree + 1) & Status.require(
        jnp.all(separate), Failure.REPLICATE_IS_COPY, jnp.argmin(separate)
    )

    def diagnose() -> dict[str, Test | Concern]:
        # The combinations of powers that are uncorrelated both as measured and as true, net of the controls.
        shares, rotation = jnp.linalg.eigh(lax.stop_gradient(root[1:, 1:] @ within @ root[1:, 1:].T))
        weakest = lax.stop_gradient(rotation[:, 0] @ root[1:, 1:])
        fitted = on_controls @ weakest

        def variance() -> Array:
            again = recover(sample.mean(products, known=means))
            explained = sample.mean(
                lambda row: (partialled.design(row) @ fitted) ** 2, known=fitted @ latent.with_design @ weakest
            )
            return weakest @ again.square @ weakest - 2 * fitted @ again.with_design @ weakest + explained

        value, covariance = sample.with_covariance(variance)
        null = "the true regressors' moment matrix is singular"
        test = Test.chi_square(jnp.maximum(value, 0.0) ** 2 / covariance[0, 0], 1, null)
        least = jnp.min(jnp.concatenate([shares, error_variance, replicate_error_variance]))
        return {
            "strength": test,
            "weak": Concern(~(test.statistic >= _STRONG), _WEAK),
            "negative_variance": Concern(least < 0, _NEGATIVE),
        }

    extras = {
        "latent_moments": latent.moments[p + 1 :],
        "error_variance": error_variance,
        "replicate_error_variance": replicate_error_variance,
    }
    return Solution(params, extras, status, diagnose), pivot.x + shift
