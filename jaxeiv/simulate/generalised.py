"""Designs for generalised linear models. The coefficients are 1 on x, 0.5 on a control, and an intercept of -0.5."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxeiv.simulate.draw import Draw, standard_gamma

_MEANS = {"linear": jnp.asarray, "logit": jax.nn.sigmoid, "probit": ndtr, "poisson": jnp.exp}


def _outcome(key: PRNGKeyArray, family: str, true: Array, control: Array) -> tuple[Float[Array, "n"], Array]:
    """The outcome, and the coefficients. Poisson's are halved, so that no count is huge."""
    if family not in _MEANS:
        raise ValueError(f"family must be one of {', '.join(_MEANS)}, not {family!r}")
    truth = jnp.array([1.0, 0.5, -0.5]) / (2 if family == "poisson" else 1)
    mean = _MEANS[family](truth[0] * true + truth[1] * control + truth[2])
    if family == "linear":
        return mean + jax.random.normal(key, true.shape), truth
    return 1.0 * (jax.random.poisson if family == "poisson" else jax.random.bernoulli)(key, mean), truth


def _skewed(key: PRNGKeyArray, n: int) -> tuple[Array, Array]:
    """A true regressor with variance 1 net of the control, and the control."""
    own, other = jax.random.split(key)
    control = jax.random.normal(other, (n,))
    return standard_gamma(own, 8.0, n) + 0.3 * control, control


def replicated_glm(key: PRNGKeyArray, n: int, family: str = "linear", error_variance: float = 0.5) -> Draw:
    """A skewed regressor with normal errors, and two replicates that are each missing in half of the rows.

    The coefficients are 1, 0.5 and -0.5, and half of that in the Poisson family.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> eiv.simulate.replicated_glm(jax.random.key(0), 100, "logit").inputs["replicate"].shape
        (100, 1, 2)
    """
    keys = jax.random.split(key, 4)
    true, control = _skewed(keys[0], n)
    y, truth = _outcome(keys[1], family, true, control)
    measured = true[:, None] + jnp.sqrt(error_variance) * jax.random.normal(keys[2], (n, 3))
    replicate = jnp.where(jax.random.bernoulli(keys[3], 0.5, (n, 2)), measured[:, 1:], jnp.nan)
    return Draw(y, measured[:, 0], {"controls": control, "replicate": replicate[:, None]}, truth)


def misclassified(key: PRNGKeyArray, n: int, family: str = "linear", validated: float = 0.2) -> Draw:
    """A 0/1 regressor recorded with a sensitivity of 0.9 and a specificity of 0.8, and a ``validated`` share.

    The coefficients are those of `replicated_glm`.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> sorted(eiv.simulate.misclassified(jax.random.key(0), 100).inputs)
        ['controls', 'truth']
    """
    keys = jax.random.split(key, 5)
    control = jax.random.normal(keys[0], (n,))
    true = 1.0 * jax.random.bernoulli(keys[1], jax.nn.sigmoid(0.5 * control - 0.4))
    y, truth = _outcome(keys[2], family, true, control)
    recorded = 1.0 * jax.random.bernoulli(keys[3], 0.2 + 0.7 * true)
    known = jnp.where(jax.random.bernoulli(keys[4], validated, (n,)), true, jnp.nan)
    return Draw(y, recorded, {"controls": control, "truth": known}, truth)


def predicted_regressor(key: PRNGKeyArray, n: int, family: str = "linear", error_variance: float = 0.25) -> Draw:
    """A prediction that is biased and whose error is related to y. Rows are validated with a chance of 0.1 or 0.3.

    The coefficients are those of `replicated_glm`.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> sorted(eiv.simulate.predicted_regressor(jax.random.key(0), 100).inputs)
        ['controls', 'probability', 'truth']
    """
    keys = jax.random.split(key, 4)
    true, control = _skewed(keys[0], n)
    y, truth = _outcome(keys[1], family, true, control)
    predicted = 0.2 + 0.8 * true + 0.2 * jnp.tanh(y) + jnp.sqrt(error_variance) * jax.random.normal(keys[2], (n,))
    probability = jnp.where(predicted > 0.2, 0.3, 0.1)
    known = jnp.where(jax.random.bernoulli(keys[3], probability), true, jnp.nan)
    return Draw(y, predicted, {"controls": control, "truth": known, "probability": probability}, truth)
