"""The upper tail of the chi-square distribution for whole degrees of freedom."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


@partial(jax.jit, static_argnums=2)
def chi_square_tail(statistic: Float[Array, ""], df: Float[Array, ""], most: int) -> Float[Array, ""]:
    """The chance of exceeding ``statistic``, for a whole ``df`` from 1 to ``most``.

    It is a finite sum (Abramowitz and Stegun 1964, 26.4.4 and 26.4.5), which compiles far faster than the loops of the
    incomplete gamma function.
    """
    half, doubled = jnp.clip(statistic / 2, np.finfo(float).tiny, np.finfo(float).max), np.arange(most - 1)
    logarithms = doubled / 2 * jnp.log(half) - half - np.array([math.lgamma(j / 2 + 1) for j in doubled])
    series = jnp.sum(jnp.where((doubled < df - 1) & (doubled % 2 == df % 2), jnp.exp(logarithms), 0.0))
    return jnp.minimum(series + df % 2 * lax.erfc(jnp.sqrt(half)), 1.0)
