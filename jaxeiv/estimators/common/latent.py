"""What the slopes and the second moments imply about the true regressors and the errors."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern
from jaxeiv.engine.sample import Sample
from jaxeiv.estimators.common.linear import error_mix, regressors_and_outcome

NEGATIVE_VARIANCE = "The estimate implies a negative variance, which is impossible. "


def latent_shares(sample: Sample, partialled: Regression, slopes: Float[Array, "p"]) -> dict[str, Array]:
    """The errors' variances, and the shares of y (``rho2``) and of each proxy (``tau2``) that are not error.

    With independent errors, y − x′β has covariance −βⱼ·var(error in xⱼ) with xⱼ, and var(equation error) with y.
    """
    centre = regressors_and_outcome(sample.pivot)  # a variance has no first-order dependence on the mean
    known = jnp.diag(partialled.moments)[-len(centre) :] if sample.intercept else None
    total = sample.mean(lambda row: (regressors_and_outcome(row) - centre) ** 2, known)
    errors = partialled.covariance @ error_mix(slopes) / error_mix(slopes)
    shares = 1 - errors / total
    return {"rho2": shares[-1], "tau2": shares[:-1], "error_variance": errors[:-1], "equation_variance": errors[-1]}


def negative_variance(variances: Iterable[Array], advice: str) -> Concern:
    """The rule for every estimator that reports variances: none is clipped, and any that is negative warns."""
    lowest = jnp.min(jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, variances)]))
    return Concern(lowest < 0, NEGATIVE_VARIANCE + advice)


def misfit(extras: dict[str, Array]) -> dict[str, Concern]:
    """A share above 1 implies a negative variance for an error, and one below 0 for a true value."""
    shares = jnp.append(extras["tau2"], extras["rho2"])
    advice = (
        "Here rho2 or tau2 lies outside [0, 1]. Either the model does not fit, or the errors are too small to tell "
        "from 0: compare with the standard errors."
    )
    return {"misfit": negative_variance([shares, 1 - shares], advice)}
