"""Tail probabilities and quantiles that JAX lacks, or compiles slowly."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, ndtri
from jaxtyping import Array, Float

_NEARLY_NORMAL = 1e5  # above it one term of the Cornish-Fisher series is exact to 1e-9, and betainc is not


@jax.jit
def t_quantile(df: Float[Array, "k"], level: float) -> Float[Array, "k"]:
    """The quantile at a ``level`` above one half, by bisection on its logarithm."""
    finite = jax.lax.stop_gradient(jnp.minimum(df, _NEARLY_NORMAL))

    def halve(step: Array, middle: Array) -> Array:
        tail = betainc(finite / 2, 0.5, finite / (finite + jnp.exp(2 * middle))) / 2
        return middle + jnp.where(tail > 1 - level, 16.0, -16.0) * 0.5**step

    normal = ndtri(level)
    exact = jnp.exp(jax.lax.fori_loop(0, 46, halve, jnp.zeros_like(finite)))
    return jnp.where(df < _NEARLY_NORMAL, exact, normal + (normal**3 + normal) / (4 * df))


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


def weighted_chi_square_tail(statistic: Float[Array, ""], weights: Float[Array, "m"]) -> Float[Array, ""]:
    """The probability that a weighted sum of independent chi-square(1) variables exceeds ``statistic``.

    It inverts the moment generating function along a hyperbola through the saddle point, where the trapezoid rule
    converges geometrically and the relative error stays small far into the tail.
    """
    x, weights = statistic / weights.max(), weights / weights.max()

    def halve(step: Array, s: Array) -> Array:
        return s + jnp.where(jnp.sum(weights / (1 - 2 * s * weights)) < x + 1 / s, 0.125, -0.125) * 0.5**step

    saddle = lax.stop_gradient(lax.fori_loop(0, 30, halve, jnp.array(0.25)))
    width = (jnp.sum(2 * (weights / (1 - 2 * saddle * weights)) ** 2) + saddle**-2) ** -0.5
    spacing = 0.08
    u = spacing * (jnp.arange(300) + 0.5)
    s = saddle + width * (1j * jnp.sinh(u) + 0.4 * (jnp.cosh(u) - 1))
    speed = width * (1j * jnp.cosh(u) + 0.4 * jnp.sinh(u))
    integrand = jnp.exp(-jnp.log(1 - 2 * s[:, None] * weights[None]).sum(1) / 2 - s * x) * speed / s
    return jnp.clip(spacing * integrand.imag.sum() / jnp.pi, 0.0, 1.0)


def wild_pvalues(ratios: Float[Array, "reps k 5"], t: Float[Array, "k"]) -> Float[Array, "k"]:
    """The share of wild bootstrap draws whose statistic is as large as ``t``. It takes NumPy arrays too."""
    t, (level, slope, own, mixed, added) = t[None], (ratios[..., part] for part in range(5))
    larger = (level + t * slope) ** 2 >= t**2 * (own + 2 * t * mixed + t**2 * added) * (1 - 1e-9)
    return larger.sum(0) / (level == level).sum(0)


@jax.jit
def wild_quantiles(ratios: Float[Array, "reps k 5"], alpha: float) -> Float[Array, "k 2"]:
    """The largest and the smallest t statistic that the wild bootstrap does not reject; infinite if there is none."""
    grid = np.sinh(np.linspace(0, 8, 161))

    def furthest(sign: float) -> Array:
        def accepts(t: Array) -> Array:
            return wild_pvalues(ratios, sign * t * jnp.ones(ratios.shape[1])) > alpha

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            accepted = accepts(middle := (ends[0] + ends[1]) / 2)
            return jnp.where(accepted, middle, ends[0]), jnp.where(accepted, ends[1], middle)

        last = jnp.max(lax.map(accepts, grid) * np.arange(len(grid))[:, None], axis=0)
        ends = jnp.asarray(grid)[last], jnp.asarray(grid)[jnp.minimum(last + 1, len(grid) - 1)]
        return sign * jnp.where(last == len(grid) - 1, jnp.inf, lax.fori_loop(0, 30, halve, ends)[0])

    return jnp.stack([furthest(1.0), furthest(-1.0)], axis=1)
