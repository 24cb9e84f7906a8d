"""What the slopes and the second moments imply about the true regressors and the errors."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.result import Concern
from jaxeiv.engine.rows.columns import Columnwise, shifted
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.regress import Regression
from jaxeiv.estimators.common.linear import error_mix, regressors_and_outcome


def latent_shares(sample: Sample, partialled: Regression, slopes: Float[Array, "p"]) -> dict[str, Array]:
    """The errors' variances, and the shares of y (``rho2``) and of each proxy (``tau2``) that are not error.

    With independent errors, y − x′β has covariance −βⱼ·var(error in xⱼ) with xⱼ, and var(equation error) with y.
    """
    centre = regressors_and_outcome(sample.pivot)  # a variance has no first-order dependence on the mean
    known = jnp.diag(partialled.moments)[-len(centre) :] if sample.intercept else None
    total = sample.mean(Columnwise(lambda rows: shifted(regressors_and_outcome(rows), centre) ** 2), known)
    errors = partialled.covariance @ error_mix(slopes) / error_mix(slopes)
    shares = 1 - errors / total
    return {"rho2": shares[-1], "tau2": shares[:-1], "error_variance": errors[:-1], "equation_variance": errors[-1]}


def misfit(extras: dict[str, Array]) -> dict[str, Concern]:
    """The shares are never clipped, since one outside [0, 1] says that the model does not fit."""
    shares = jnp.append(extras["tau2"], extras["rho2"])
    message = (
        "rho2 or tau2 lies outside [0, 1], which no regression with independent measurement errors can produce. "
        "Either the model does not fit, or the errors are too small to tell from 0: compare with the standard errors."
    )
    return {"misfit": Concern(~jnp.all((shares >= 0) & (shares <= 1)), message)}
