"""Instruments made from heteroskedasticity (Lewbel 2012)."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def generated_instruments(drivers: Float[Array, "d"], residuals: Float[Array, "p"]) -> Float[Array, "p*d"]:
    """One row's products of centred ``drivers`` and first-stage ``residuals``, the first residual's products first."""
    return jnp.outer(residuals, drivers).ravel()
