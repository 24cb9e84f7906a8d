"""Polynomials in a mismeasured regressor.

In each design ``y = 1 + z + 0.5z² + 0.5N``, less ``0.25z³`` with ``cubic``, and ``x = z + 0.5N``, where ``N`` is a
fresh standard normal.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxeiv.simulate.draw import Draw, standard_gamma


def replicated_polynomial(key: PRNGKeyArray, n: int, cubic: bool = False, skewed: bool = True) -> Draw:
    """``z`` is uniform on (−2, 2) and its replicate is ``z + 0.3 + 0.5u``.

    ``u`` is a centred standard exponential, or without ``skewed`` a standard normal.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.replicated_polynomial(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['replicate'], [1.0, 0.5, 1.0])
    """
    latent_key, error_key, rest = jax.random.split(key, 3)
    latent = jax.random.uniform(latent_key, (n,), minval=-2.0, maxval=2.0)
    error = jax.random.exponential(error_key, (n,)) - 1 if skewed else jax.random.normal(error_key, (n,))
    return _draw(rest, latent, cubic, {"replicate": latent + 0.3 + 0.5 * error})


def instrumented_polynomial(key: PRNGKeyArray, n: int, cubic: bool = False, skewed: bool = False) -> Draw:
    """The instrument ``q`` is uniform on (−2, 2) and ``z = q + 0.5u``.

    ``u`` is a standard normal, or with ``skewed`` a standardised gamma of shape 2.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.instrumented_polynomial(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['instruments'], [1.0, 0.5, 1.0])
    """
    instrument_key, error_key, rest = jax.random.split(key, 3)
    instrument = jax.random.uniform(instrument_key, (n,), minval=-2.0, maxval=2.0)
    error = standard_gamma(error_key, 2.0, n) if skewed else jax.random.normal(error_key, (n,))
    return _draw(rest, instrument + 0.5 * error, cubic, {"instruments": instrument})


def _draw(key: PRNGKeyArray, latent: Float[Array, "n"], cubic: bool, inputs: dict[str, Array]) -> Draw:
    slopes = [1.0, 0.5, -0.25][: 2 + cubic]
    noise, error = 0.5 * jax.random.normal(key, (2, len(latent)))
    y = 1 + sum(slope * latent**power for power, slope in enumerate(slopes, 1)) + noise
    return Draw(y, latent + error, inputs, jnp.array([*slopes, 1.0]))
