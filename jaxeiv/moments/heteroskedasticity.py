"""Instruments made from heteroskedasticity (Lewbel 2012)."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def generated_instruments(drivers: Float[Array, "d"], residuals: Float[Array, "p"]) -> Float[Array, "p*d"]:
    """One row's products of centred ``drivers`` and first-stage ``residuals``, the first residual's products first.

    Examples:
        >>> import jax.numpy as jnp, jaxeiv as eiv
        >>> print(eiv.moments.generated_instruments(jnp.array([1.0, -2.0]), jnp.array([3.0])))
        [ 3. -6.]
    """
    return jnp.outer(residuals, drivers).ravel()
