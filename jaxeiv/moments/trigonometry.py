"""A sine and cosine for characteristic functions, which spend most of their time on them."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# π in three pieces. The first two have so few bits that their products with a whole number below 2²⁸ are exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)


def _polynomial_pair(angle: Array) -> tuple[Array, Array]:
    half_turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * _PI[0] - half_turns * _PI[1] - half_turns * _PI[2]
    square, sine, cosine = rest * rest, 0.0, 0.0
    for term in range(10, -1, -1):  # Taylor series: at π/2 the first term left out is below 2e-17
        sine = sine * square + (-1) ** term / math.factorial(2 * term + 1)
        cosine = cosine * square + (-1) ** term / math.factorial(2 * term)
    sign = 1 - 2 * half_turns + 4 * jnp.floor(half_turns * 0.5)
    return sign * cosine, sign * rest * sine


@jax.custom_jvp
@jax.jit
def cos_sin(angle: Array) -> tuple[Array, Array]:
    """The cosine and sine of 64-bit angles. On a CPU they are polynomials, which XLA vectorises, unlike its own."""
    return lax.platform_dependent(angle, cpu=_polynomial_pair, default=lambda a: (jnp.cos(a), jnp.sin(a)))


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cosine, sine = cos_sin(*primals)
    return (cosine, sine), (-sine * tangents[0], cosine * tangents[0])
