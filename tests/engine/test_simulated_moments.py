"""Random keys and draws as data, against the same draws made beforehand and a closed form."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import blocks_of
from numpy.testing import assert_allclose

import jaxeiv as eiv

N, START = 400, np.array([0.0, 1.0])
rng = np.random.default_rng(0)
Y, COUNTS, WEIGHTS = 0.2 + 0.5 * rng.normal(size=N), rng.integers(0, 3, N), rng.uniform(0.5, 2, N)
KEYS, RAW = jax.random.split(jax.random.key(0), N), jax.random.split(jax.random.PRNGKey(0), N)
DRAWS = np.asarray(jax.vmap(lambda key: jax.random.normal(key, (5,)))(KEYS))


def from_draws(params, row):
    simulated = params[0] + params[1] * row["draws"]
    return jnp.array([row["y"] - simulated.mean(), row["y"] ** 2 - jnp.mean(simulated**2)])


def from_key(params, row):
    return from_draws(params, {"y": row["y"], "draws": jax.random.normal(row["key"], (5,))})


def by_hand(y=Y, weights=None):
    def variance(values):
        return np.average(values**2, weights=weights) - np.average(values, weights=weights) ** 2

    first, second = np.average([DRAWS.mean(1), np.mean(DRAWS**2, 1)], axis=1, weights=weights)
    scale = np.sqrt(variance(y) / (second - first**2))
    return [np.average(y, weights=weights) - scale * first, scale]


@pytest.mark.parametrize("keys", [KEYS, pytest.param(np.asarray(RAW), marks=pytest.mark.slow)], ids=["typed", "uint32"])
def test_keys_with_weights_counts_and_clusters_in_several_blocks(keys):
    options = {"counts": COUNTS, "weights": WEIGHTS, "cluster": np.arange(N) % 40, "influence": True}
    with blocks_of(150):
        ours = eiv.gmm(from_key, START, {"y": Y, "key": keys}, **options)
    step = 1e-4 * (np.arange(N) == 7)
    up, down = (np.array(by_hand(Y, WEIGHTS * (COUNTS + change))) for change in (step, -step))
    assert COUNTS[7] and COUNTS.min() == 0
    assert_allclose(ours.params, by_hand(Y, WEIGHTS * COUNTS), rtol=1e-9)
    assert_allclose(ours.influence[7], (up - down) / 2e-4, rtol=1e-6)


@pytest.mark.slow
def test_a_bootstrap_keeps_each_key_with_its_row():
    ours = eiv.gmm(from_key, START, {"y": Y, "key": KEYS}, cov=eiv.Bootstrap(20))
    assert_allclose(ours.draws, eiv.gmm(from_draws, START, {"y": Y, "draws": DRAWS}, cov=eiv.Bootstrap(20)).draws, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_keys_under_jit_and_vmap(make):
    def fit(key, y):
        return eiv.gmm(from_key, START, {"y": y, "key": jax.random.split(key, N)}).params

    found = jax.jit(jax.vmap(fit))(jnp.stack([make(0)] * 2), np.array([Y, Y**2]))
    assert_allclose(found, [by_hand(), by_hand(Y**2)], rtol=1e-9)


@pytest.mark.slow
def test_keys_in_a_loss_a_continuum_and_a_closure():
    def loss(mean, row):
        return (row[0] - mean - jax.random.normal(row[1], (5,)).mean()) ** 2

    def scaled(params, row, node):
        return node * from_key(params, row)

    key = jax.random.key(0)
    shocks = jax.vmap(lambda row: jax.random.normal(jax.random.fold_in(key, row), (5,)))(np.arange(N))
    folded = eiv.minimize(
        lambda mean, row: loss(mean, (row[0], jax.random.fold_in(key, row[1]))), 0.0, (Y, np.arange(N))
    )
    assert_allclose(folded.params, Y.mean() - shocks.mean())
    assert_allclose(eiv.minimize(loss, 0.0, (Y, KEYS)).bse, np.std(Y - DRAWS.mean(1)) / N**0.5, rtol=1e-8)
    found = eiv.continuum_gmm(scaled, START, {"y": Y, "key": KEYS}, [1.0, 2.0], weighting=np.eye(2))
    assert_allclose(found.params, by_hand(), rtol=1e-8)


@pytest.mark.slow
def test_keys_and_the_gradient_of_a_criterion_on_two_devices():
    program = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxeiv as eiv, numpy as np
y, keys = np.linspace(0, 1, 100), jax.random.split(jax.random.key(0), 100)
mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
data = jax.device_put((y, keys), jax.NamedSharding(mesh, jax.P("rows")))
moment = lambda mean, row: row[0] - mean - jax.random.normal(row[1])
gaps = y - jax.vmap(jax.random.normal)(keys)
found = eiv.gmm(moment, 0.0, data)
slope = jax.jit(jax.grad(eiv.criterion(moment, data)))(0.0)
np.testing.assert_allclose([found.params, found.bse, slope], [gaps.mean(), gaps.std() / 10, -2 * gaps.mean()])
uneven, counts = eiv.shard_rows((y[:99], keys[:99]))
np.testing.assert_allclose(eiv.gmm(moment, 0.0, uneven, counts=counts).params, gaps[:99].mean())
median = eiv.gmm(lambda centre, row: jax.numpy.sign(row[0] - centre), 0.0, uneven, counts=counts)
assert abs(median.params - y[49]) < 0.2 * median.bse
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_pairs_of_unsigned_integers_are_still_numbers():
    pairs = np.array([[1, 2], [2, 5]], np.uint32)
    assert_allclose(eiv.criterion(lambda mean, row: row[0] - row[1] - mean, pairs)(0.0), 4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [(jax.random.key(0), "single key"), (jax.random.split(jax.random.key(0, impl="rbg"), N), "default kind")],
)
def test_unusable_keys_are_named(keys, message):
    with pytest.raises(eiv.InputError, match=message):
        eiv.gmm(from_key, START, {"y": Y, "key": keys})
