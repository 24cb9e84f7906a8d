"""Estimators of several stages, written with `Sample.gmm` and `Sample.minimize`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxeiv as eiv

N = 400
ONES = np.ones(N)


def draw(seed, n=N):
    """A count whose regressor is endogenous. The first stage's residual is a control function."""
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=(n, 2)), rng.normal(size=n)
    x = z @ [0.5, 0.3] + v
    return {"y": 1.0 * rng.poisson(np.exp(0.5 + 0.2 * x + 0.6 * v)), "x": x, "instruments": z}


DATA = draw(0)
DESIGNS = {
    "plain": {},
    "weights and clusters": {"weights": np.random.default_rng(1).uniform(0.5, 2, N), "cluster": np.arange(N) % 50},
}


def with_one(values):
    return jnp.append(values, 1.0)


class ControlFunction(eiv.Estimator):
    """Least squares by one search, and then a Poisson regression on its residual by another."""

    second: str = "scores"
    max_steps: Any = None

    needs = ("instruments",)
    accepts = ()

    def solve(self, sample):
        first = sample.minimize(lambda pi, row: (row.x - with_one(row.instruments) @ pi) ** 2, np.zeros(3))

        def regressors(row):
            return jnp.hstack([row.x, row.x - with_one(row.instruments) @ first.params, 1.0])

        def loss(beta, row):
            return jnp.exp(regressors(row) @ beta) - row.y * (regressors(row) @ beta)

        def instruments(row):
            return regressors(row) if self.second == "scores" else jnp.append(regressors(row), row.instruments[0])

        def moments(beta, row):
            return instruments(row) * (row.y - jnp.exp(regressors(row) @ beta))

        if self.second == "loss":
            found = sample.minimize(loss, np.zeros(3), max_steps=self.max_steps)
        elif self.second == "matrix":
            weight = jnp.linalg.inv(sample.mean(lambda row: eiv.Outer(instruments(row), instruments(row))))
            found = sample.gmm(moments, np.zeros(3), weighting=weight)
        else:
            weighting = "two-step" if self.second == "scores" else self.second
            found = sample.gmm(moments, np.zeros(3), weighting=weighting, max_steps=self.max_steps)
        return eiv.Solution(found.params, status=first.status & found.status)

    def labels(self, names):
        return [*names.x, "residual", "Intercept"]


def stacked(params, row):
    z, (pi, beta) = with_one(row["instruments"]), params
    regressors = jnp.hstack([row["x"], row["x"] - z @ pi, 1.0])
    return z * (row["x"] - z @ pi), regressors * (row["y"] - jnp.exp(regressors @ beta))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("second", "design"),
    [
        ("two-step", "plain"),
        slow("two-step", "weights and clusters"),
        slow("iterated", "plain"),
        slow("cue", "plain"),
        slow("matrix", "plain"),
        slow("loss", "weights and clusters"),
    ],
)
def test_influences_go_through_both_stages(second, design):
    def refit(counts):
        return eiv.estimate(ControlFunction(second), **DATA, **DESIGNS[design], counts=counts, influence=True)

    way = np.random.default_rng(2).normal(size=N)
    up, down = (refit(ONES + step * way).params for step in (1e-4, -1e-4))
    assert refit(ONES).ok
    assert_allclose(way @ refit(ONES).influence, (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize(("second", "cov"), [("scores", "textbook"), ("loss", "robust")])
@pytest.mark.slow
def test_standard_errors_are_those_of_the_stacked_moments(second, cov):
    options = DESIGNS["weights and clusters"] | {"cov": cov}
    ours = eiv.estimate(ControlFunction(second), **DATA, **options)
    both = eiv.gmm(stacked, (np.array([0.5, 0.3, 0.0]), np.zeros(3)), DATA, **options)
    assert_allclose(ours.params, both.params[1], rtol=1e-8)
    scale = np.outer(ours.bse, ours.bse)
    assert_allclose(ours.cov / scale, both.cov[3:, 3:] / scale, atol=1e-5)  # where a search on a loss stops


@pytest.mark.slow
def test_grad_goes_through_both_stages():
    def objective(x):
        estimate = eiv.estimate(ControlFunction("two-step"), **DATA | {"x": x})
        return estimate.params[0] + estimate.bse[1]

    way, h = np.random.default_rng(3).normal(size=N), 1e-4
    differences = (objective(DATA["x"] + h * way) - objective(DATA["x"] - h * way)) / (2 * h)
    assert_allclose(jax.grad(objective)(DATA["x"]) @ way, differences, rtol=1e-4)


@pytest.mark.slow
def test_a_formula_and_the_bootstrap():
    frame = pd.DataFrame(DATA["instruments"], columns=["a", "b"]).assign(y=DATA["y"], x=DATA["x"])
    fit = eiv.fit("y ~ me(x)", frame, ControlFunction(), instruments="a + b", cov=eiv.Bootstrap(200))
    plain = eiv.estimate(ControlFunction(), **DATA)
    assert_allclose(fit.params, plain.params, rtol=1e-8)
    assert_allclose(fit.bse, plain.bse, rtol=0.2)  # 4 standard errors of 200 draws


class OneSearch(eiv.Estimator):
    """Whatever ``search(sample)`` finds. It does not pass the status on unless it ``reports``."""

    search: Any
    reports: bool = True

    accepts = ("instruments",)

    def solve(self, sample):
        found = self.search(sample)
        tests = {"overid": found.overid} if hasattr(found, "overid") else {}
        status = {"status": found.status} if self.reports else {}
        return eiv.Solution(found.params, diagnose=lambda: tests, **status)


def test_a_first_stage_is_gmm_itself():
    def waves(params, z, error):
        return z * jnp.exp(1j * (error - params["slope"])) + error

    def by_hand(params, row):
        z, error = row["instruments"], row["x"] - row["instruments"] @ np.array([0.5, 0.3])
        return {"waves": waves(params, z, error), "plain": z * (error - params["level"])}

    def of_row(params, row):
        z, error = row.instruments, row.x - row.instruments @ np.array([0.5, 0.3])
        return {"waves": waves(params, z, error), "plain": eiv.Outer(z, error - params["level"])}

    init = {"slope": 0.1, "level": 0}
    ours = eiv.estimate(OneSearch(lambda sample: sample.gmm(of_row, init)), **DATA)
    theirs = eiv.gmm(by_hand, init, DATA)
    assert ours.ok
    for one, other in zip(*(jax.tree.leaves((e.params, e.cov, e.diagnostics)) for e in (ours, theirs)), strict=True):
        assert_allclose(one, other, rtol=1e-8)


@pytest.mark.slow
def test_a_function_with_only_a_reverse_mode_derivative_may_use_an_earlier_stage():
    exp = jax.custom_vjp(lambda value: jnp.exp(value))
    exp.defvjp(lambda value: (exp(value),) * 2, lambda result, change: (result * change,))

    def log_variance(sample):
        mean = sample.mean(lambda row: row.x[0])
        level = sample.minimize(lambda t, row: exp(t) - t * (row.x[0] - mean) ** 2, 0.0).params
        return sample.gmm(lambda t, row: exp(t + level) - row.y, 0.0, lambda t, gap: gap * exp(t))

    ours, squares = eiv.estimate(OneSearch(log_variance), **DATA), (DATA["x"] - DATA["x"].mean()) ** 2
    assert_allclose(ours.params, np.log(DATA["y"].mean() / squares.mean()), rtol=1e-8)
    assert_allclose(ours.bse, np.std(DATA["y"] / DATA["y"].mean() - squares / squares.mean()) / N**0.5, rtol=1e-5)


def symmetric(sample):
    """The variance, with the restriction of no skewness. Centring takes 60% of the third moment's variance."""
    mean = sample.mean(lambda row: row.x[0])

    def moments(variance, row):
        centred = row.x[0] - mean
        return jnp.array([centred**2 - variance, centred**3, centred])

    return sample.gmm(moments, 1.0)


def test_overid_allows_for_an_earlier_stage_and_for_a_condition_that_it_solved():
    values = np.random.default_rng(4).normal(size=(1000, 1000))
    tests = jax.vmap(lambda x: eiv.estimate(OneSearch(symmetric), x, x).diagnostics["overid"])(values)
    assert np.all(tests.df == 1)
    rejected = np.sum(tests.pvalue < 0.1)  # with the mean taken as known it would be 1%
    assert stats.binomtest(int(rejected), len(values), 0.1).pvalue > 0.001

    centred = values[0] - values[0].mean()
    terms = centred**3 - 3 * centred.var() * centred
    assert_allclose(tests.statistic[0], len(centred) * np.mean(centred**3) ** 2 / terms.var(), rtol=1e-8)


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (lambda sample: sample.gmm(lambda t, row: jnp.exp(t) - row.y, 30.0, max_steps=3), "did not converge in 3"),
        (lambda sample: sample.gmm(lambda t, row: jnp.log(t) - row.y, -1.0), "not finite at the start"),
        (lambda sample: sample.minimize(lambda t, row: (row.y - t[0]) ** 2, np.ones(2)), "do not identify"),
    ],
    ids=["too few steps", "not finite", "flat"],
)
@pytest.mark.slow
def test_a_failure_has_its_message_and_cannot_be_overlooked(search, message):
    assert message in eiv.estimate(OneSearch(search), **DATA).status.message
    assert not eiv.estimate(OneSearch(search, reports=False), **DATA).ok


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (lambda sample: sample.gmm("moments", 0.0), "must be functions"),
        (lambda sample: sample.gmm(lambda t, row: row.y - t[0], np.zeros(2)), "1 moment conditions cannot identify 2"),
        (lambda sample: sample.gmm(lambda t, row: row.y - t, 0.0, weighting="optimal"), "two-step"),
        (lambda sample: sample.gmm(lambda t, row: row.instruments - t, 0.0, weighting=-np.eye(2)), "negative eigen"),
        (lambda sample: sample.gmm(lambda t, row: row.y - t, 0.0, optimizer="adam"), "optax optimizer"),
        (lambda sample: sample.minimize(lambda t, row: row.instruments - t, 0.0), "one number for a row"),
        (lambda sample: sample.minimize(lambda t, row: row.y, {}), "holds no parameters"),
    ],
)
def test_bad_arguments_are_named(search, message):
    with pytest.raises(eiv.InputError, match=message):
        eiv.estimate(OneSearch(search), **DATA)


class CommonMean(eiv.Estimator):
    """One mean for x and y, with whole numbers for the start and for the two variances."""

    def solve(self, sample):
        means = sample.mean(lambda row: jnp.append(row.x, row.y))
        found = sample.minimum_distance(lambda params: means - params["mean"], {"mean": 0}, [[1, 0], [0, 3]])
        return eiv.Solution(found.params, status=found.status)


def test_minimum_distance_weights_known_means():
    estimate, combined = eiv.estimate(CommonMean(), DATA["y"], DATA["x"]), 0.75 * DATA["x"] + 0.25 * DATA["y"]
    assert_allclose([estimate.params["mean"], estimate.bse["mean"]], [combined.mean(), combined.std() / N**0.5])
