"""A sine and cosine for characteristic functions, which spend most of their time on them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Waves = tuple[Array, Array]  # cosines and sines

# π in three pieces. The first two have so few bits that their products with a whole number below 2²⁸ are exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)


def _taylor(square: Array, odd: int) -> Any:
    """The series of the cosine, or of sin(x)/x, by Estrin's scheme. At π/2 the first term left out is below 2e-17."""
    terms: list[Any] = [(-1) ** term / math.factorial(2 * term + odd) for term in range(11)]
    while len(terms) > 1:
        pairs = [low + high * square for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, square = pairs + terms[2 * len(pairs) :], square * square
    return terms[0]


def _polynomial_pair(angle: Array) -> Waves:
    half_turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * _PI[0] - half_turns * _PI[1] - half_turns * _PI[2]
    cosine, sine = (_taylor(rest * rest, odd) for odd in (0, 1))
    sign = 1 - 2 * half_turns + 4 * jnp.floor(half_turns * 0.5)
    return sign * cosine, sign * rest * sine


@jax.custom_jvp
@jax.jit
def cos_sin(angle: Array) -> Waves:
    """The cosine and sine of 64-bit angles. On a CPU they are polynomials, which XLA vectorises, unlike its own."""
    return lax.platform_dependent(angle, cpu=_polynomial_pair, default=lambda a: (jnp.cos(a), jnp.sin(a)))


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Waves, Waves]:
    cosine, sine = cos_sin(*primals)
    return (cosine, sine), (-sine * tangents[0], cosine * tangents[0])
