"""``fixed=`` against smaller models, and ``details`` against NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxeiv as eiv

N = 300
rng = np.random.default_rng(0)
Z = np.column_stack([np.ones(N), rng.normal(size=(N, 3))])
X = np.column_stack([np.ones(N), Z[:, 1:3] + 0.3 * Z[:, 3:] + rng.normal(size=(N, 2))])
Y = X @ [0.2, 0.5, 1.0] + rng.normal(size=N)
DATA, CLUSTER = {"y": Y, "x": X, "z": Z}, np.arange(N) % 30
INIT, FIXED = {"beta": np.array([0.0, 0.4, 0.0]), "spare": 7.0}, {"beta": [False, True, False], "spare": True}
REST, FREE = {"y": Y - 0.4 * X[:, 1], "x": X[:, [0, 2]], "z": Z}, [0, 2]


def instrumented(params, row):
    return row["z"] * (row["y"] - row["x"] @ params["beta"])


def squares(params, row):
    return (row["y"] - row["x"] @ params["beta"]) ** 2


@pytest.mark.parametrize(
    ("fit", "fn", "options"),
    [
        (eiv.gmm, instrumented, {"cov": "textbook"}),
        pytest.param(eiv.gmm, instrumented, {"cluster": CLUSTER}, marks=pytest.mark.slow),
        pytest.param(eiv.minimize, squares, {"cluster": CLUSTER, "cov": "textbook"}, marks=pytest.mark.slow),
        pytest.param(eiv.minimize, squares, {"cov": eiv.HAC(3), "optimizer": optax.lbfgs()}, marks=pytest.mark.slow),
    ],
)
def test_a_fixed_parameter_gives_the_smaller_model(fit, fn, options):
    ours, smaller = fit(fn, INIT, DATA, fixed=FIXED, **options), fit(fn, {"beta": np.zeros(2)}, REST, **options)
    assert_allclose(ours.params["beta"], np.insert(smaller.params["beta"], 1, 0.4), rtol=1e-8)
    assert_allclose(ours.cov[np.ix_(FREE, FREE)], smaller.cov, rtol=1e-7)
    assert_allclose(np.asarray(ours.conf_int())[FREE], smaller.conf_int(), rtol=1e-7)
    assert_array_equal(np.asarray(ours.conf_int())[[1, 3]], [[0.4, 0.4], [7, 7]])
    assert ours.bse["spare"] == 0 and ours.details["last"]["spare"] == 7 and ours.warnings == smaller.warnings
    assert_allclose(jax.tree.leaves(ours.diagnostics), jax.tree.leaves(smaller.diagnostics), rtol=1e-7)


def test_details_hold_the_pieces_of_two_steps():
    estimate = eiv.gmm(instrumented, {"beta": np.zeros(2)}, REST, cov="textbook")
    x, y, details = REST["x"], REST["y"], estimate.details
    terms = Z * (y - x @ np.linalg.lstsq(Z.T @ x, Z.T @ y)[0])[:, None]
    assert_allclose(details["weight"], np.linalg.inv(terms.T @ terms / N), rtol=1e-7)
    assert_allclose(details["conditions"], Z.T @ (y - x @ estimate.params["beta"]) / N, rtol=1e-7)
    assert_allclose(details["jacobian"], -Z.T @ x / N)
    assert_allclose(N * details["criterion"], estimate.diagnostics["overid"].statistic)
    assert_array_equal(details["last"]["beta"], estimate.params["beta"])
    assert 2 <= details["steps"] <= 10


@pytest.mark.slow
def test_details_outlive_a_failure():
    failed = eiv.gmm(lambda t, y: jnp.exp(t) - jnp.array([y, 1.0]), 30.0, Y, weighting=np.diag([1, 2]), max_steps=3)
    last, details = float(failed.details["last"]), failed.details
    assert not failed.ok and 10 < last < 30
    assert_allclose(details["conditions"], np.exp(last) - np.array([Y.mean(), 1]))
    assert_allclose(details["jacobian"], np.full((2, 1), np.exp(last)))
    assert_allclose(details["criterion"], np.array([1, 2]) @ details["conditions"] ** 2)


@pytest.mark.slow
def test_the_weights_of_a_continuum_give_its_estimate_again():
    def moment(params, y, t):
        return jnp.exp(1j * t * y) - jnp.exp(1j * t * params[0] - t**2 * params[1] / 2)

    def fit(**options):
        return eiv.continuum_gmm(moment, np.array([0.2, 1.0]), Y, [0.3, 0.6], [3, 1], fixed=[True, False], **options)

    first = fit()
    again = fit(weighting=first.details["weight"])
    assert first.details["jacobian"].shape == (2, 2, 1) and first.params[0] == 0.2
    assert_allclose(again.params, first.params, rtol=1e-8)
    assert_allclose(N * again.details["criterion"], first.diagnostics["overid"].statistic, rtol=1e-8)


@pytest.mark.slow
def test_a_profile_under_vmap_with_an_optimizer_that_sees_the_whole_module():
    line = eqx.nn.Linear(2, "scalar", key=jax.random.key(0))
    fixed = eqx.tree_at(lambda line: line.bias, jax.tree.map(lambda _: False, line), True)
    optimizer = optax.adamw(0.05, mask=lambda line: jax.tree.map(lambda a: a.ndim > 1, line))

    def profile(bias):
        start = eqx.tree_at(lambda line: line.bias, line, bias[None])
        loss = lambda line, row: (row["y"] - line(row["x"][1:])) ** 2  # noqa: E731
        return eiv.minimize(loss, start, DATA, fixed=fixed, optimizer=optimizer).details["criterion"]

    biases = np.array([0.0, 0.5])
    assert_allclose(jax.vmap(profile)(biases), np.linalg.lstsq(X[:, 1:], Y[:, None] - biases)[1] / N)


class VarianceAboutAFixedMean(eiv.Estimator):
    def solve(self, sample):
        start = {"mean": sample.mean(lambda row: row.x[0]), "variance": 1.0}
        found = sample.gmm(lambda t, row: (row.y - t["mean"]) ** 2 - t["variance"], start, fixed={"mean": True})
        again = sample.minimize(lambda t, row: (row.y - t[0] - t[1]) ** 2, [start["mean"], 0.0], fixed=[True, False])
        return eiv.Solution(jnp.array([found.params["variance"], again.params[1]]), status=found.status & again.status)


@pytest.mark.slow
def test_a_value_fixed_at_an_earlier_stage_keeps_its_sampling_error():
    x = X[:, 1]
    gaps = Y - x.mean()
    errors = np.std([gaps**2 - 2 * gaps.mean() * x, Y - x], axis=1) / N**0.5
    assert_allclose(eiv.estimate(VarianceAboutAFixedMean(), Y, x).bse, errors, rtol=1e-8)


@pytest.mark.slow
def test_fixed_goes_by_the_labels_of_a_series():
    init, fixed = pd.Series({"b": 2.0, "a": 0.0}), pd.Series({"a": False, "b": True})
    assert_allclose(eiv.gmm(lambda t, y: y - t[0] * t[1], init, Y, fixed=fixed).params, [2, Y.mean() / 2])
    assert_allclose(eiv.gmm(lambda t, y: y - t["a"] * t["b"], init, Y, fixed=fixed).params["a"], Y.mean() / 2)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        (True, "no parameter to estimate"),
        ({"gamma": True}, "names 'gamma'"),
        ({"spare": 7.0}, r"fixed\['spare'\] must hold True or False"),
        ({"beta": [True, False]}, r"fixed\['beta'\] must hold"),
        ({"beta": [0, 1, 0]}, r"fixed\['beta'\] must hold"),
        (["spare"], "fixed must hold"),
    ],
)
def test_a_wrong_fixed_is_named(fixed, message):
    with pytest.raises(eiv.InputError, match=message):
        eiv.gmm(instrumented, INIT, DATA, fixed=fixed)
