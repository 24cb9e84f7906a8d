"""Designs and sampling schemes of the coverage study, beyond those of `jaxeiv.simulate`."""

import jax
import jax.numpy as jnp

from jaxeiv import simulate
from jaxeiv.simulate import Draw
from jaxeiv.simulate.draw import standard_gamma

ROWS = 2000  # every draw has this many, and a smaller sample gives the rest count 0, so that cells share programs
CLUSTER_SIZE, BASE_ROWS = 5, 3


def _t4(key, shape):
    """Student's t(4) with variance 1: a normal over the root of two exponentials' sum."""
    top, bottom = jax.random.split(key)
    return jax.random.normal(top, shape) / jnp.sqrt(jax.random.exponential(bottom, (2, *shape)).sum(0))


def side_information(key, n, heavy=False, instruments=False, error_sd=1.0):
    """A regressor that two instruments shift and two controls make heteroskedastic. Its slope is 1.

    Everything is normal, or with ``heavy`` its own part is lognormal and both errors are t(4).
    """
    keys = jax.random.split(key, 3)
    (controls, outside), own = jax.random.normal(keys[0], (2, n, 2)), jax.random.normal(keys[1], (n,))
    noise, error = _t4(keys[2], (2, n)) if heavy else jax.random.normal(keys[2], (2, n))
    own = jnp.exp(own) - jnp.exp(0.5) if heavy else own
    true = 0.5 * (controls + outside).sum(1) + jnp.exp(0.3 * controls.sum(1)) * own
    inputs = {"controls": controls} | ({"instruments": outside} if instruments else {})
    return Draw(true + controls.sum(1) + noise, true + error_sd * error, inputs, jnp.array([1.0, 1.0, 1.0, 0.0]))


def faint_skew(key, n):
    """The normal design with a gamma regressor of skewness 0.4, which is on the edge of identifying the slope."""
    own_key, rest = jax.random.split(key)
    control, noise, error = jax.random.normal(rest, (3, n))
    true = 1.5 * standard_gamma(own_key, 25.0, n) + 0.5 * control
    return Draw(true + control + noise, true + error, {"controls": control}, jnp.array([1.0, 1.0, 0.0]))


def with_outliers(design, sd):
    """``design`` with skewed shocks, and with t(4) noise of standard deviation ``sd`` added to y."""

    def noisy(key, n):
        key, noise_key = jax.random.split(key)
        draw = design(key, n, skewed=True)
        return draw._replace(y=draw.y + sd * _t4(noise_key, (n,)))

    return noisy


def independent(key, draw, n):
    """The first ``n`` rows."""
    return draw._replace(inputs=draw.inputs | {"counts": 1.0 * (jnp.arange(ROWS) < n), "weights": jnp.ones(ROWS)})


def weighted(key, draw, n):
    """Rows are kept with a probability that rises with y from 0.3 to 1, and weighted by its inverse."""
    chance = 0.3 + 0.7 * jax.nn.sigmoid(2 * jax.nn.standardize(draw.y))
    kept = jax.random.bernoulli(key, chance) & (jnp.arange(ROWS) < n)
    return draw._replace(inputs=draw.inputs | {"counts": 1.0 * kept, "weights": 1 / chance})


def clustered(key, draw, n):
    """Each cluster draws its rows with replacement from a few of its own, which keeps the marginal distribution."""
    cluster = jnp.arange(n) // CLUSTER_SIZE
    rows = cluster * BASE_ROWS + jax.random.randint(key, (n,), 0, BASE_ROWS)
    y, x, inputs = jax.tree.map(lambda column: column[rows], draw[:3])
    return Draw(y, x, inputs | {"cluster": cluster}, draw.truth)


def without_error(key, n, family):
    draw = simulate.replicated_glm(key, n, family, error_variance=0.0)
    return draw._replace(inputs={"controls": draw.inputs["controls"]})


def with_truth(key, n, family):
    """A biased measurement, whose true value is known in a random 15% of the rows."""
    draw, (noise, chosen) = without_error(key, n, family), jax.random.split(jax.random.fold_in(key, 9))
    truth = jnp.where(jax.random.bernoulli(chosen, 0.15, (n,)), draw.x, jnp.nan)
    measured = 1 + 0.8 * draw.x + 0.6 * jax.random.normal(noise, (n,))
    return draw._replace(x=measured, inputs=draw.inputs | {"truth": truth})


def known_rates(key, n, family):
    draw = simulate.misclassified(key, n, family)
    return draw._replace(inputs={"controls": draw.inputs["controls"]})


def useless_prediction(key, n, family):
    noise = jax.random.normal(jax.random.fold_in(key, 9), (n,))
    return simulate.predicted_regressor(key, n, family)._replace(x=noise)


def predicted_outcome(key, n, family):
    """A biased prediction of y, or a label that is wrong in 10% of the rows. A random 15% are validated."""
    draw, (noise, chosen) = without_error(key, n, family), jax.random.split(jax.random.fold_in(key, 9))
    truth = {"y": jnp.where(jax.random.bernoulli(chosen, 0.15, (n,)), draw.y, jnp.nan)}
    flipped = jnp.abs(draw.y - jax.random.bernoulli(noise, 0.1, (n,)))
    predicted = flipped if family == "logit" else 0.8 * draw.y + 0.5 * jax.random.normal(noise, (n,))
    return draw._replace(y=predicted, inputs=draw.inputs | {"truth": truth})


def validated_alone(key, draw, n):
    """Only the validated rows, with their true values and weighted by their probabilities."""
    truth, weights = draw.inputs["truth"], 1 / draw.inputs["probability"]
    inputs = {"controls": draw.inputs["controls"], "counts": 1.0 - jnp.isnan(truth), "weights": weights}
    return draw._replace(x=truth, inputs=inputs)


def first_measurement(key, draw, n):
    """The same without replicates."""
    return independent(key, draw._replace(inputs={"controls": draw.inputs["controls"]}), n)


def with_error_bars(key, n, equal=False):
    """Points on a line of slope 1, with a control. The errors are skewed; unless ``equal``, correlated and unequal."""
    keys = jax.random.split(key, 3)
    (true, control), (first, second) = jax.random.normal(keys[0], (2, n)), standard_gamma(keys[1], 4.0, (2, n))
    across, up = jnp.full((2, n), 0.5) if equal else jax.random.uniform(keys[2], (2, n), minval=0.2, maxval=0.8)
    correlation = 0.0 if equal else 0.5
    y = true + control + up * (correlation * first + (1 - correlation**2) ** 0.5 * second)
    stated = {} if equal else {"stated": jnp.column_stack([across**2, up**2, correlation * across * up])}
    return Draw(y, true + across * first, {"controls": control} | stated, jnp.array([1.0, 1.0, 0.0]))


def noisy_quadratic(key, n):
    """y = x + x²/2 + noise, with a skewed error of variance 0.16, and an instrument."""
    keys = jax.random.split(key)
    instrument, own, noise = jax.random.normal(keys[0], (3, n))
    true = instrument + 0.5 * own
    x = true + 0.4 * standard_gamma(keys[1], 4.0, n)
    return Draw(true + true**2 / 2 + 0.5 * noise, x, {"instrument": instrument}, jnp.array([1.0, 0.5, 0.0]))
