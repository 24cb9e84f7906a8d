"""Curves in a mismeasured regressor, with an instrument.

In each design the instrument is ``w = 2N``, the true regressor is ``w + u`` and it is observed with error ``0.8N``,
where ``N`` is a fresh standard normal. ``u`` has variance 1: it is normal, or with ``skewed`` a standardised gamma
of shape 2. ``truth`` lists the parameters ``a``, ``b``, … in alphabetical order, as JAX flattens a ``dict``.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxeiv.simulate.draw import Draw, standard_gamma


def bump_curve(key: PRNGKeyArray, n: int, skewed: bool = False) -> Draw:
    """``y = a exp(-b (x - c)²) + 0.2N`` with ``(a, b, c) = (2, 0.5, 0.3)``.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.bump_curve(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['instruments'], [2.0, 0.5, 0.3])
    """
    return _draw(key, n, skewed, lambda x, a, b, c: a * jnp.exp(-b * (x - c) ** 2), (2.0, 0.5, 0.3))


def logistic_curve(key: PRNGKeyArray, n: int, skewed: bool = False) -> Draw:
    """``y = a / (1 + exp(-b (x - c))) + 0.2N`` with ``(a, b, c) = (2, 1.5, 0.3)``.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.logistic_curve(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['instruments'], [2.0, 1.5, 0.3])
    """
    return _draw(key, n, skewed, lambda x, a, b, c: a * jax.nn.sigmoid(b * (x - c)), (2.0, 1.5, 0.3))


def logit_curve(key: PRNGKeyArray, n: int, skewed: bool = False) -> Draw:
    """``y`` is 1 with probability ``1 / (1 + exp(-a - b x))`` and else 0, with ``(a, b) = (-0.5, 1.5)``.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.logit_curve(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['instruments'], [-0.5, 1.5])
    """
    return _draw(key, n, skewed, lambda x, a, b: jax.nn.sigmoid(a + b * x), (-0.5, 1.5), binary=True)


def exponential_curve(key: PRNGKeyArray, n: int, skewed: bool = False) -> Draw:
    """``y = a exp(b x) + 0.2N`` with ``(a, b) = (1, 0.3)``. Only ``b`` is identified.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.exponential_curve(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['instruments'], [1.0, 0.3])
    """
    return _draw(key, n, skewed, lambda x, a, b: a * jnp.exp(b * x), (1.0, 0.3))


def surface_curve(key: PRNGKeyArray, n: int, skewed: bool = False) -> Draw:
    """Two independent regressors: ``y = a exp(-b (x₁ - c)² - d x₂²) + 0.2N``, ``(a, b, c, d) = (2, 0.5, 0.3, 0.8)``.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.surface_curve(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000, 2), ['instruments'], [2.0, 0.5, 0.3, 0.8])
    """

    def surface(x: Float[Array, "n 2"], a: float, b: float, c: float, d: float) -> Float[Array, "n"]:
        return a * jnp.exp(-b * (x[:, 0] - c) ** 2 - d * x[:, 1] ** 2)

    return _draw(key, (n, 2), skewed, surface, (2.0, 0.5, 0.3, 0.8))


def _draw(
    key: PRNGKeyArray,
    size: int | tuple[int, int],
    skewed: bool,
    curve: Callable[..., Array],
    truth: tuple[float, ...],
    binary: bool = False,
) -> Draw:
    shape = size if isinstance(size, tuple) else (size,)
    normal_key, u_key, y_key = jax.random.split(key, 3)
    w, u, error = jax.random.normal(normal_key, (3, *shape))
    latent = 2 * w + (standard_gamma(u_key, 2.0, shape) if skewed else u)
    mean = curve(latent, *truth)
    y = jax.random.bernoulli(y_key, mean).astype(float) if binary else mean + 0.2 * jax.random.normal(y_key, mean.shape)
    return Draw(y, latent + 0.8 * error, {"instruments": 2 * w}, jnp.array(truth))
