"""Linear designs: Ben-Moshe's and Lewbel's, and others with heavy tails or a symmetric regressor."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxeiv.simulate.draw import Draw, standard_gamma


def ben_moshe(
    key: PRNGKeyArray,
    n: int,
    mismeasured: int = 1,
    error_variance: float = 1.0,
    error_covariance: float = 0.0,
    *,
    cholesky: bool = False,
) -> Draw:
    """Ben-Moshe (2020): four χ²(10) regressors with variances 3 and covariances 1, slopes of 1 and normal errors.

    The first ``mismeasured`` regressors have errors with the given variance and covariance; the rest are controls.
    The paper does not say how the regressors get their covariances. Independent ones are mixed by the symmetric root of
    that matrix; or by its ``cholesky`` factor, which comes closer to the paper's tables.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.ben_moshe(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000, 1), ['controls'], [1.0, 1.0, 1.0, 1.0, 0.0])
    """
    regressor_key, error_key, common_key, noise_key = jax.random.split(key, 4)
    root = jnp.sqrt(2.0) * jnp.eye(4) + (jnp.sqrt(6.0) - jnp.sqrt(2.0)) / 4
    root = jnp.linalg.cholesky(2 * jnp.eye(4) + 1).T if cholesky else root
    gamma = jax.random.exponential(regressor_key, (5, n, 4)).sum(0)  # far quicker than JAX's rejection sampler
    true = (gamma - 5) / jnp.sqrt(5.0) @ root
    errors = jnp.sqrt(error_variance - error_covariance) * jax.random.normal(error_key, (n, mismeasured))
    errors += jnp.sqrt(error_covariance) * jax.random.normal(common_key, (n, 1))
    y = true.sum(1) + jax.random.normal(noise_key, (n,))
    return Draw(y, true[:, :mismeasured] + errors, {"controls": true[:, mismeasured:]}, jnp.append(jnp.ones(4), 0.0))


def firm_like(key: PRNGKeyArray, n: int) -> Draw:
    """Everything is as skewed as Tobin's q and investment rates are. The slope is 1, and the control's is 0.3.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.firm_like(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['controls'], [1.0, 0.3, 0.0])
    """
    shapes = (2.0, 0.15, 0.08, 0.4)
    control, own, error, noise = (
        standard_gamma(k, s, n) for k, s in zip(jax.random.split(key, 4), shapes, strict=True)
    )
    true = 0.3 * control + own
    return Draw(
        true + 0.3 * control + 1.7 * noise, true + 1.2 * error, {"controls": control}, jnp.array([1.0, 0.3, 0.0])
    )


def _with_control(key: PRNGKeyArray, own: Array, errors: Array) -> Draw:
    control = jax.random.normal(key, own.shape)
    true = own + 0.5 * control
    return Draw(true + control + errors[0], true + errors[1], {"controls": control}, jnp.array([1.0, 1.0, 0.0]))


def lognormal(key: PRNGKeyArray, n: int) -> Draw:
    """A lognormal true regressor, with t(4) errors in both x and y. Both slopes are 1.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.lognormal(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['controls'], [1.0, 1.0, 0.0])
    """
    keys = jax.random.split(key, 3)
    return _with_control(keys[0], jnp.exp(jax.random.normal(keys[1], (n,))), jax.random.t(keys[2], 4.0, (2, n)))


def uniform(key: PRNGKeyArray, n: int) -> Draw:
    """A true regressor uniform on (−3, 3), which is symmetric, with normal errors. Both slopes are 1.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.uniform(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['controls'], [1.0, 1.0, 0.0])
    """
    keys = jax.random.split(key, 3)
    return _with_control(keys[0], 6 * jax.random.uniform(keys[1], (n,)) - 3, jax.random.normal(keys[2], (2, n)))


def laplace(key: PRNGKeyArray, n: int) -> Draw:
    """A Laplace true regressor of scale 1.2, which is symmetric, with normal errors. Both slopes are 1.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.laplace(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['controls'], [1.0, 1.0, 0.0])
    """
    keys = jax.random.split(key, 3)
    return _with_control(keys[0], 1.2 * jax.random.laplace(keys[1], (n,)), jax.random.normal(keys[2], (2, n)))


def normal(key: PRNGKeyArray, n: int) -> Draw:
    """Everything is normal and homoskedastic, so nothing identifies the slope of 1 without outside information.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.normal(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['controls'], [1.0, 1.0, 0.0])
    """
    keys = jax.random.split(key, 3)
    return _with_control(keys[0], 1.5 * jax.random.normal(keys[1], (n,)), jax.random.normal(keys[2], (2, n)))


def lewbel(key: PRNGKeyArray, n: int, heteroskedasticity: float = 1.0) -> Draw:
    """Equations (16) and (17) of Lewbel (2012): a common factor, and own errors with standard deviations exp(±control).

    All coefficients are 1. ``heteroskedasticity`` multiplies the exponents; with 0 the slope is not identified.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.lewbel(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['controls'], [1.0, 1.0, 1.0])
    """
    control, common, first, second = jax.random.normal(key, (4, n))
    x = 1 + control + common + jnp.exp(-heteroskedasticity * control) * second
    y = 1 + control + x + common + jnp.exp(heteroskedasticity * control) * first
    return Draw(y, x, {"controls": control}, jnp.ones(3))
