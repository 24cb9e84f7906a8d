"""A polynomial from replicates: least squares on the true regressors' moments (§2 of Hausman et al. 1986)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.core.columns import Columnwise, shifted, stored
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

    @Columnwise
    def products(rows: Row) -> tuple[Array, Outer, Outer, Array]:
        # The replicate's origin cancels, as its error may have any mean.
        powers = stored(monomials(shifted(rows.replicate, pivot.replicate), 2 * degree))
        x, regressors = shifted(rows.x, pivot.x), jnp.concatenate([partialled.regressors(rows), rows.y[None] - pivot.y])
        return powers, Outer(powers, x), Outer(powers[:m], regressors), x**2

    def recover(means: tuple[Array, ...]) -> _Latent:
        powers, with_x, with_others, _ = means
        moments, error = latent_moments(powers, with_x - jnp.outer(powers, with_x[0]), 2 * degree)
        cross = remove_error(
            jnp.insert(with_others, with_others.shape[1] - 1, powers[:m], axis=1), error[:m], p, degree
        )[1:].T
        return _Latent(moments, error, moments[pairs[1:, 1:]], cross[:-1], cross[-1])

    means = sample.mean(products)
    latent, powers, shift, x_squared = recover(means), means[0], means[1][0], means[3]
    on_controls = partialled.solve(sample, latent.with_design)
    within = latent.square - latent.with_design.T @ on_controls
    slopes = general_inverse(within) @ (latent.with_outcome - partialled.coefficients[:, -1] @ latent.with_design)
    params = jnp.append(slopes, partialled.unshifted(jnp.eye(p + 1)[p], -on_controls @ slopes))

    squares = np.diag(pairs)[1 : p + 1]
    error_variance = x_squared - shift**2 - latent.moments[squares]
    replicate_error_variance = latent.error[squares] - latent.error[1 : p + 1] ** 2
    root, own = sample.once(lambda: whitener(powers[pairs]))
    spread = jnp.diag(powers[pairs])[1 : p + 1] - powers[1 : p + 1] ** 2
    varies = jnp.all(own > 0) & jnp.all(spread > 1e-26 * pivot.replicate**2)
    separate = jnp.abs(error_variance) + jnp.abs(replicate_error_variance) > 1e-12 * x_squared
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
            known = fitted @ latent.with_design @ weakest
            explained = sample.mean(Columnwise(lambda rows: partialled.combine(rows, fitted) ** 2), known)
            return weakest @ again.square @ weakest - 2 * fitted @ again.with_design @ weakest + explained

        value, covariance = sample.with_covariance(variance)
        null = "the true regressors' moment matrix is singular"
        test = Test.chi_square(jnp.maximum(value, 0.0) ** 2 / covariance[0, 0], 1, null, 1)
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
