"""`IGMM` with a function of the user's, and with options that are arrays."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiles import counting_compiles
from numpy.testing import assert_allclose

import jaxeiv as eiv

N = 1000
POWER = np.array([2.0])


def waves(slopes, row, node):
    z = jnp.append(row.x, row.y)
    points = jnp.stack([node.base, node.base + node.v * jnp.append(slopes, -1.0)])
    wave, (a, b) = jnp.exp(1j * points @ z)[:, None], (z[None, one] for one in np.triu_indices(len(z), 1))
    return wave, wave * a, wave * b, wave * a * b


def change(slopes, means, node):
    at_base, at_end = eiv.moments.tilted_covariance(*means)
    return at_base - at_end


def symmetric(slopes, row, node):
    """Valid if the errors are symmetric."""
    return jnp.abs(jnp.append(row.x, row.y)) ** POWER * jnp.sin(node.v * (row.y - row.x @ slopes))


def sample(seed=0, skewed=True):
    rng = np.random.default_rng(seed)
    control, error, noise = rng.normal(size=(3, N))
    true = (rng.gamma(2.0, size=N) if skewed else 1.5 * rng.normal(size=N)) + 0.5 * control
    return {"y": true + control + noise, "x": true + error, "controls": control}


def estimate(estimator, data=None, counts=None):
    counts = np.ones(N) if counts is None else counts
    return jax.device_get(eiv.estimate(estimator, **data or sample(), counts=counts, influence=True))


def assert_same(found, expected, rtol=1e-7):
    for name in ("params", "bse", "df"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=rtol)
    assert_allclose(*(jax.tree.leaves(one.diagnostics["overid"]) for one in (found, expected)), rtol=100 * rtol)


@pytest.mark.slow
def test_the_papers_function_gives_igmm_in_an_unbalanced_panel():
    firm = np.repeat(np.arange(200), np.resize([2, 2, 4, 12], 200))
    effect = np.random.default_rng(1).normal(size=200)[firm]
    data = pd.DataFrame(sample()).assign(firm=firm, y=lambda d: d.y + effect, x=lambda d: d.x + effect)
    own, plain = (
        eiv.fit("y ~ me(x) + controls | firm", data, estimator, cluster="firm")
        for estimator in (eiv.IGMM(moments=waves, transform=change), eiv.IGMM())
    )
    assert_same(own.estimate, plain.estimate)
    assert own.name == "IGMM(waves)"
    assert_allclose(pickle.loads(pickle.dumps(own)).conf_set("x"), plain.conf_set("x"), rtol=1e-5)


def test_influences_of_a_users_conditions_are_derivatives_through_the_partialling():
    estimator, direction = eiv.IGMM(shift=0, moments=symmetric), np.random.default_rng(2).normal(size=N)
    found = estimate(estimator)
    up, down = (estimate(estimator, counts=1 + step * direction).params for step in (1e-4, -1e-4))
    assert_allclose(direction @ found.influence, (up - down) / 2e-4, rtol=1e-5)


def test_a_users_valid_conditions_cover_and_pass_their_test():
    each = [estimate(eiv.IGMM(shift=0, moments=symmetric), sample(seed)) for seed in range(100)]
    slope = eiv.inference.monte_carlo_table(each, [1, 1, 0]).iloc[0]
    assert slope.coverage > 0.88 and slope.warned < 10 and abs(slope.bias) < slope.std_dev / 2
    assert np.mean([one.diagnostics["overid"].pvalue < 0.05 for one in each]) < 0.12


def test_a_users_conditions_are_tested_for_strength_and_for_validity():
    estimator, data = eiv.IGMM(shift=0, moments=symmetric), sample()
    assert estimate(estimator, sample(skewed=False)).concerns["weak"].raised
    skewed_noise = 2 * np.random.default_rng(3).exponential(size=N)
    assert estimate(estimator, data | {"y": data["y"] + skewed_noise}).concerns["rejected"].raised


def test_a_repeated_call_traces_only_the_users_function_and_sees_what_it_reads_now(monkeypatch):
    calls = []

    def moments(slopes, row, node):
        calls.append(None)
        return symmetric(slopes, row, node)

    before = estimate(eiv.IGMM(shift=0, moments=moments))
    monkeypatch.setitem(globals(), "POWER", np.array([3.0]))
    calls.clear()
    with counting_compiles() as names:
        after = estimate(eiv.IGMM(0.3, shift=0, moments=moments))
        other_scale = estimate(eiv.IGMM(0.45, shift=0, moments=moments))
    assert names == [] and len(calls) == 2
    assert len({float(one.params[0]) for one in (before, after, other_scale)}) == 3


@pytest.mark.slow
def test_a_condition_that_is_the_same_at_every_node_leaves_nothing_to_test():
    found = estimate(eiv.IGMM(moments=lambda slopes, row, node: node.v * row.x * (row.y - row.x @ slopes)))
    least_squares = estimate(eiv.OLS())
    assert_allclose(found.influence, least_squares.influence, atol=1e-10)
    assert found.diagnostics["overid"].df == 0 and not found.concerns["rejected"].raised


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": lambda slopes, row: row.y}, r"moments must be a function of three arguments, \(slopes, row"),
        ({"moments": "paper"}, "moments must be a function"),
        ({"transform": change}, "moments must be a function"),
        ({"moments": waves, "transform": lambda means: means}, "transform must be a function"),
        ({"moments": lambda slopes, row, node: row.instruments}, "not row.instruments"),
        ({"moments": lambda slopes, row, node: row.x[:0]}, "0 real conditions at each of 8 nodes"),
        ({"moments": lambda slopes, row, node: row.y * jnp.ones(300)}, "make 2,400"),
        ({"moments": lambda slopes, row, node: (row.x > node.v) * (row.y - row.x @ slopes)}, "such a step"),
        ({"scale": jnp.array([0.3, 0.4])}, "for several, use jax.vmap"),
        ({"scale": jnp.array(0.0)}, "above 0"),
        ({"shift": np.array(-1.0)}, "not negative"),
        ({"shift": True}, "must be a finite number"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(eiv.InputError, match=message):
        estimate(eiv.IGMM(**options))


@pytest.mark.slow
def test_a_study_can_vmap_over_scale_and_shift():
    scales, shifts = np.array([0.3, 0.6, 0.45, -0.3, 0.3]), np.array([0.25, 0.5, 0.0, 0.5, -0.5])
    batch = jax.vmap(lambda *options: eiv.estimate(eiv.IGMM(*options), **sample()))(scales, shifts)
    found = [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(5)]
    expected = [estimate(eiv.IGMM(0.3, 0.25)), None, estimate(eiv.IGMM(shift=0))]
    with counting_compiles() as names:
        expected[1] = estimate(eiv.IGMM(jnp.asarray(scales[1])))
    assert "_estimate" not in str(names)
    for one, other in zip(found, expected, strict=False):
        assert_same(one, other)
        assert_allclose(*(jax.tree.leaves(each.diagnostics["strength"]) for each in (one, other)), rtol=1e-6)
    assert [one.status.message for one in found[3:]] == ["an option of the estimator is outside its range"] * 2
