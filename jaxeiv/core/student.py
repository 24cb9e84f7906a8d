"""Quantiles of Student's t law, which JAX lacks."""

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, ndtri
from jaxtyping import Array, Float

_NEARLY_NORMAL = 1e5  # above it one term of the Cornish-Fisher series is exact to 1e-9, and betainc is not


@jax.jit
def t_quantile(level: float, df: Float[Array, "k"]) -> Float[Array, "k"]:
    """The quantile at a ``level`` above one half, by bisection on its logarithm."""
    finite = jax.lax.stop_gradient(jnp.minimum(df, _NEARLY_NORMAL))

    def halve(step: Array, middle: Array) -> Array:
        tail = betainc(finite / 2, 0.5, finite / (finite + jnp.exp(2 * middle))) / 2
        return middle + jnp.where(tail > 1 - level, 16.0, -16.0) * 0.5**step

    normal = ndtri(level)
    exact = jnp.exp(jax.lax.fori_loop(0, 46, halve, jnp.zeros_like(finite)))
    return jnp.where(df < _NEARLY_NORMAL, exact, normal + (normal**3 + normal) / (4 * df))
