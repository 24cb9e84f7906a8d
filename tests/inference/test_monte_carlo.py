"""Inference under ``jit`` and ``vmap``, and the table of a Monte Carlo study."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxeiv as eiv
from jaxeiv.inference import bounds, conf_set, delta, difference_test, monte_carlo_table, wald_test

DRAWS, N, FAILED = 12, 200, 5
TRUTH = np.array([1.0, 2.0, 0.0])
X, CONTROL, NOISE = np.random.default_rng(0).normal(size=(3, DRAWS, N))
X *= np.exp(CONTROL / 2)
Y = X + 2 * CONTROL + NOISE
Y[FAILED, 0] = np.nan


def pick(tree, draw):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[draw], tree)


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(lambda y, x, z: eiv.estimate(eiv.OLS(), y, x, controls=z, influence=True))(Y, X, CONTROL)


def assert_as_one_by_one(fn, *batches):
    """Under ``vmap`` it gives what it gives for each draw alone, and NaN for the one that failed."""
    found = jax.jit(jax.vmap(fn))(*batches)
    for draw in (0, DRAWS - 1):
        expected = fn(*pick(batches, draw))
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        for one, other in zip(jax.tree.leaves(pick(found, draw)), jax.tree.leaves(expected), strict=True):
            assert_allclose(one, other, rtol=1e-8)
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(pick(found, FAILED)))
    with pytest.raises(eiv.EstimationError):
        fn(*pick(batches, FAILED))


def test_delta_and_wald_test_under_vmap(batch):
    def both(estimate):
        ratios = delta(estimate, lambda b: {"ratio": b[1] / b[0], "squares": b**2, "known": 1.0})
        return ratios, wald_test(estimate, lambda b: [b[0] - 1, b[1] - 2, b[0] + b[1] - 3])

    assert_as_one_by_one(both, batch)


def test_the_traced_p_value_is_that_of_the_f_distribution(batch):
    estimate, dfs = pick(batch, 0), np.array([3.0, 50.0, 9e4, 2e5, 1e12, np.inf])
    tests = jax.vmap(lambda df: wald_test(replace(estimate, df=df * jnp.ones(3)), lambda b: b - TRUTH - 0.1))(dfs)
    expected = [*stats.f.sf(tests.statistic[0] / 3, 3, dfs[:4]), *[stats.chi2.sf(tests.statistic[0], 3)] * 2]
    assert_allclose(tests.pvalue, expected, rtol=1e-8)


def test_a_traced_hypothesis_about_a_known_estimate_gives_nan_where_it_would_raise(batch):
    estimate = jax.tree.map(lambda leaf: leaf[0], batch)

    def both(value):
        test = wald_test(estimate, lambda b: [b[0] - 1, b[0] - value])
        return test.statistic, delta(estimate, lambda b: jnp.log(value * b[0])).se

    statistics, errors = jax.jit(jax.vmap(both))(np.array([1.0, -1.0]))
    (slope, *_), (error, *_) = np.asarray(estimate.params), np.asarray(estimate.bse)
    assert_allclose([statistics, errors], [[((slope - 1) / error) ** 2, np.nan], [error / slope, np.nan]])


@pytest.mark.slow
def test_difference_test_and_bounds_under_vmap(batch):
    other = jax.vmap(lambda y, x, z: eiv.estimate(eiv.Lewbel(), y, x, controls=z, influence=True))(Y, X, CONTROL)
    assert_as_one_by_one(lambda a, b: difference_test(a, b, [0, 1]), batch, other)
    assert_as_one_by_one(lambda y, x, z: bounds(0.3, y, x, controls=z), Y, X, CONTROL)
    with pytest.raises(eiv.InputError, match="outside jit and vmap"):
        jax.eval_shape(lambda y: conf_set(eiv.Lewbel(), y, X[0], controls=CONTROL[0]), Y[0])


def test_the_table_counts_a_failed_draw_as_a_miss(batch):
    table, kept = monte_carlo_table(batch, TRUTH, alpha=0.5), np.arange(DRAWS) != FAILED
    designs = np.stack([X, CONTROL, np.ones_like(X)], -1)
    errors = np.array([np.linalg.lstsq(*one)[0] for one in zip(designs[kept], Y[kept], strict=True)]) - TRUTH
    bse = np.asarray(batch.bse)[kept]
    covers = np.abs(errors) < stats.t.ppf(0.75, batch.df[kept]) * bse
    figures = {"bias": errors.mean(0), "std_dev": errors.std(0), "rmse": np.sqrt(np.mean(errors**2, 0))}
    figures |= {"mean_se": bse.mean(0), "coverage": covers.sum(0) / DRAWS, "draws": DRAWS, "failed": 1, "warned": 0}
    labels = pd.Index(["params[0]", "params[1]", "params[2]"], name="parameter")
    pd.testing.assert_frame_equal(table, pd.DataFrame(figures, labels))


def test_estimators_stand_side_by_side_as_batches_or_lists(batch):
    doubted = replace(batch, concerns={"odd": eiv.Concern(np.arange(DRAWS) % 2 == 1, "An odd draw.")})
    each = [pick(batch, slice(4)), *(pick(batch, draw) for draw in range(4, DRAWS))]
    table = monte_carlo_table({"z": doubted, 0.5: each, "failed": each[2:3]}, TRUTH)
    assert table.loc["params[1]"].index.tolist() == ["z", 0.5, "failed"]
    assert table.loc["params[1]", "warned"].tolist() == [DRAWS // 2 - 1, 0, 0]
    assert_allclose(table.xs(0.5, level="estimator"), monte_carlo_table(batch, np.tile(TRUTH, (DRAWS, 1))))
    assert_allclose(table.loc[("params[0]", "failed")], [np.nan] * 4 + [0, 1, 1, 0])


def test_the_truth_of_a_pytree_is_matched_by_name_or_flat(batch):
    named = jax.vmap(lambda one: delta(one, lambda b: {"slopes": b[:2], "constant": b[2]}))(batch)
    table = monte_carlo_table(named, {"slopes": [1, 2], "constant": 0})
    assert table.index.tolist() == ["constant", "slopes[0]", "slopes[1]"] and table.warned.isna().all()
    columns = ["bias", "std_dev", "mean_se", "failed"]
    assert_allclose(table[columns], monte_carlo_table(batch, TRUTH)[columns].iloc[[2, 0, 1]])
    assert_allclose(monte_carlo_table(named, [0, 1, 2]), table)
    scalars = eiv.Quantity(*({"a": part[:, 0], "b": part[:, 1]} for part in (batch.params, batch.bse)))
    assert_allclose(monte_carlo_table(scalars, pd.Series({"b": 2, "a": 1})), table[1:])


@given(st.integers(0, 1000), st.floats(-5, 5))
def test_the_table_ignores_the_order_of_the_draws_and_splits_the_error(seed, truth):
    rng = np.random.default_rng(seed)
    values = np.where(rng.uniform(size=20) < 0.2, np.nan, rng.normal(size=20))
    table, other = (monte_carlo_table(eiv.Quantity(v, np.ones(20)), truth) for v in (values, rng.permutation(values)))
    assert_allclose(table, other, atol=1e-12)
    assert_allclose(table.rmse, np.hypot(table.bias, table.std_dev))
    assert table.failed.item() == np.isnan(values).sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda batch: monte_carlo_table(batch, 1.0), "a vector of 3"),
        (lambda batch: monte_carlo_table(batch, TRUTH[:2]), "a vector of 3"),
        (lambda batch: monte_carlo_table(batch, {"x": 1.0}), "shaped like the parameters"),
        (lambda batch: monte_carlo_table(batch, TRUTH * np.nan), "finite"),
        (lambda batch: monte_carlo_table(batch, TRUTH, alpha=5), "alpha"),
        (lambda batch: monte_carlo_table(pick(batch, 0), TRUTH), "one leading axis"),
        (lambda batch: monte_carlo_table(pick(batch, None), TRUTH), "in a dict"),
        (lambda batch: monte_carlo_table(batch.params, TRUTH), "a batch of Estimate"),
        (lambda batch: monte_carlo_table({}, TRUTH), "empty"),
        (lambda batch: jax.eval_shape(monte_carlo_table, batch, TRUTH), "outside"),
        (lambda batch: delta(batch, jnp.exp), "jax.vmap"),
    ],
)
def test_mistakes_are_named(batch, call, message):
    with pytest.raises(eiv.InputError, match=message):
        call(batch)
