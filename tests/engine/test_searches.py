"""Searches in any units and by any optax optimizer; and what is left after one fails."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from optax import contrib
from scipy import optimize

import jaxeiv as eiv

N = 400
rng = np.random.default_rng(0)
Z, COMMON = np.column_stack([np.ones(N), 1 + rng.normal(size=(N, 2))]), rng.normal(size=N)
X = np.column_stack([np.ones(N), Z[:, 1:].sum(1) / 2 + COMMON - 1])
Y = np.exp(X @ [0.2, 0.5] + 0.4 * COMMON - 0.08)
DATA, START = {"y": Y, "x": X, "z": Z}, np.zeros(2)
RATE = rng.gamma(4, 0.25, N)
STEP = 0.002 - 0.002 * RATE + 0.05 * RATE * rng.normal(size=N)


def exponential(params, row):
    return row["z"] * (row["y"] * jnp.exp(-row["x"] @ params) - 1)


def gamma_loss(params, row):
    return row["x"] @ params + row["y"] * jnp.exp(-row["x"] @ params)


def short_rate(params, row):
    error = row["step"] - params[0] - params[1] * row["rate"]
    excess = error**2 - params[2] * row["rate"] ** (2 * params[3])
    return jnp.array([error, error * row["rate"], excess, excess * row["rate"]])


def distance(estimate, last):
    gap = np.asarray(last - estimate.params)
    return np.sqrt(gap @ np.linalg.solve(estimate.cov, gap))


def stated_distance(failed):
    return float(re.search(r"about (\S+) standard errors", failed.status.message)[1])


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e-6, 1e9])
def test_a_root_is_found_in_any_units(unit):
    """Far from a unit of 1, the last two parameters lie in a narrow, curved valley."""
    squares = (STEP - np.polyval(np.polyfit(RATE, STEP, 1), RATE)) ** 2
    power = optimize.brentq(
        lambda g: np.average(RATE, weights=RATE ** (2 * g)) - np.average(RATE, weights=squares), 0, 2
    )
    found = eiv.gmm(short_rate, np.array([0.0, 0.0, 0.0025 * unit, 0.5]), {"step": STEP * unit, "rate": RATE * unit})
    assert_allclose(found.params[3], power, rtol=1e-8)


@given(st.lists(st.integers(-12, 12), min_size=5, max_size=5))
def test_two_steps_move_little_with_the_units_of_the_moments_and_not_with_those_of_the_parameters(exponents):
    of_moments, of_parameters = np.split(10.0 ** np.array(exponents), [3])
    plain = eiv.gmm(exponential, START, DATA)
    scaled = eiv.gmm(exponential, START, DATA | {"z": Z * of_moments, "x": X * of_parameters})
    assert distance(plain, scaled.params * of_parameters) < 1  # the first step's weight has a second-order effect
    only_parameters = eiv.gmm(exponential, START, DATA | {"x": X * of_parameters})
    assert_allclose(only_parameters.params * of_parameters, plain.params, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-2, 1e-3, 1e-6, 1e6])
def test_two_steps_have_the_right_influences_where_the_identity_is_ill_conditioned(unit):
    def moments(params, row):
        return jnp.append(plain := short_rate(params, row), plain[1::2] * row["rate"])

    def fit(counts):
        data = {"step": STEP * unit, "rate": RATE * unit}
        return eiv.gmm(moments, np.array([0.0, 0.0, 0.0025 * unit, 0.5]), data, counts=counts, influence=True)

    up, down = (fit(1 + step * COMMON).params[3] for step in (1e-3, -1e-3))
    assert_allclose(COMMON @ fit(np.ones(N)).influence[:, 3], (up - down) / 2e-3, rtol=1e-2, equal_nan=False)


@pytest.mark.slow
def test_a_given_weight_finds_a_parameter_that_only_tiny_moments_move():
    def two_models(params, row):
        return jnp.append(exponential(params[:2], row), 1e-9 * exponential(params[2:], row))

    alone = eiv.gmm(exponential, START, DATA, weighting=np.eye(3))
    both = eiv.gmm(two_models, np.array([0.2, 0.5, -2.0, 2.0]), DATA, weighting=np.eye(6))
    assert_allclose([both.params[2:], both.bse[2:]], [alone.params, alone.bse], rtol=1e-6)


SCHEDULE, ASCENT = optax.cosine_decay_schedule(0.1, 200), optax.chain(contrib.normalize(), optax.sgd(1e-3))
OPTIMIZERS = {
    "clipped schedule": optax.chain(optax.clip_by_global_norm(1.0), optax.adam(SCHEDULE)),
    "long wait": optax.adam(optax.join_schedules([optax.constant_schedule(0.0), SCHEDULE], [300])),
    "weight decay": optax.adamw(SCHEDULE, weight_decay=1e-3),
    "MultiSteps": optax.MultiSteps(optax.lbfgs(), 64),
    "apply_every": optax.chain(optax.apply_every(60), optax.sgd(0.3 / 60)),
    "plateau": optax.chain(optax.adam(0.1), contrib.reduce_on_plateau(patience=50)),
    "sophia": contrib.sophia(optax.cosine_decay_schedule(0.05, 1000)),
    "sam": contrib.sam(optax.adam(SCHEDULE), ASCENT),
    "opaque sam": optax.chain(optax.clip(1.0), contrib.sam(optax.adam(SCHEDULE), ASCENT, opaque_mode=True)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "clipped schedule")) for n in OPTIMIZERS]
)
def test_an_optimizer_is_finished_by_newton_steps(name):
    ours, default = (eiv.minimize(gamma_loss, START, DATA, optimizer=one) for one in (OPTIMIZERS[name], None))
    assert_allclose([ours.params, ours.bse], [default.params, default.bse], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "weighting"),
    [("clipped schedule", np.eye(3)), ("sophia", "two-step"), ("weight decay", "iterated"), ("MultiSteps", "cue")],
)
def test_an_optimizer_is_finished_by_gauss_newton_steps(name, weighting):
    ours, default = (
        eiv.gmm(exponential, START, DATA, optimizer=o, weighting=weighting) for o in (OPTIMIZERS[name], None)
    )
    assert_allclose([ours.params, ours.bse], [default.params, default.bse], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "fn", "options"),
    [
        (eiv.gmm, exponential, {}),
        (eiv.gmm, exponential, {"weighting": np.diag([1e-4, 1e-2, 1e-3])}),
        (eiv.gmm, lambda params, row: exponential(params, row)[:2], {}),
        (eiv.minimize, gamma_loss, {}),
    ],
    ids=["two steps", "a matrix", "a root", "a loss"],
)
def test_a_run_fails_beyond_a_tenth_of_a_standard_error_and_says_how_far_it_is(fit, fn, options):
    default = fit(fn, START, DATA, cov="textbook", **options)  # the search measures by first-order standard errors

    def idle(errors):
        start = default.params + errors * np.linalg.cholesky(default.cov) @ [0.6, 0.8]
        return start, fit(fn, start, DATA, optimizer=optax.sgd(1e-14), max_steps=5, **options)

    assert_allclose(idle(0.08)[1].params, default.params, rtol=1e-7)
    for errors in 0.12, 5.0:
        start, failed = idle(errors)
        assert not failed.ok and np.isnan(failed.params).all()
        assert_allclose(failed.details["last"], start)
        assert_allclose(stated_distance(failed), errors, rtol=0.1)


@pytest.mark.slow
def test_a_built_in_estimator_is_finished_or_says_how_far_it_is():
    true = rng.exponential(size=2000)
    y, x = true + 0.5 * rng.normal(size=(2, 2000))
    default, near, short = (
        eiv.estimate(eiv.IGMM(optimizer=optimizer), y, x)
        for optimizer in (None, optax.adam(optax.cosine_decay_schedule(0.02, 60)), optax.sgd(1e-30))
    )
    assert_allclose([near.params, near.bse], [default.params, default.bse], rtol=1e-6)
    errors = abs(short.details["last"][0] - default.params[0]) / default.bse[0]
    assert 0.5 < stated_distance(short) / errors < 2  # its nodes are weighted as if they were independent


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.chain(optax.clip(1.0), optax.lookahead(optax.adam(0.1), 5, 0.5)), "lookahead"),
        (contrib.dpsgd(0.1, 1.0, 0.1, key=0), "dpsgd"),
        (optax.sm3(0.1), "cannot take a step"),  # on a parameter with no axes
    ],
)
def test_an_optimizer_that_cannot_work_is_named(optimizer, message):
    with pytest.raises(eiv.InputError, match=message):
        eiv.minimize(lambda mean, y: (y - mean) ** 2, 0.0, Y, optimizer=optimizer)


def whole_columns(mean, row):
    return jnp.mean(Y - mean)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: eiv.gmm(whole_columns, 0.0, Y),
        pytest.param(lambda: eiv.gmm(lambda _, y: y, 0.0, Y, transform=whole_columns), marks=pytest.mark.slow),
        pytest.param(lambda: eiv.minimize(lambda mean, row: jnp.mean((Y - mean) ** 2), 0.0, Y), marks=pytest.mark.slow),
    ],
    ids=["moments", "transform", "loss"],
)
def test_a_function_that_ignores_its_row_is_a_failure(fit):
    failed = fit()
    assert "do not depend on the row" in failed.status.message and np.isnan(failed.bse)
    assert_allclose(failed.details["last"], Y.mean())


@pytest.mark.slow
def test_one_moment_of_whole_columns_warns_and_a_column_read_by_position_does_not():
    def fit(second):
        return eiv.gmm(lambda t, i: jnp.array([jnp.asarray(Y)[i] - t[0], second(t[1], i)]), START, np.arange(N))

    assert "same value in every row" in fit(whole_columns).warnings[0]
    assert not fit(lambda mean, i: jnp.asarray(COMMON)[i] - mean).warnings


@pytest.mark.parametrize(
    "fit",
    [
        lambda y: eiv.estimate(eiv.OLS(), Y, y),
        pytest.param(lambda y: eiv.estimate(eiv.GLM("poisson"), y, X[:, 1]), marks=pytest.mark.slow),
        pytest.param(lambda y: eiv.gmm(lambda t, y: jnp.exp(t) - y, np.zeros(1), y), marks=pytest.mark.slow),
        pytest.param(lambda y: eiv.minimize(lambda t, y: jnp.exp(t) - y * t, np.zeros(1), y), marks=pytest.mark.slow),
    ],
    ids=["ols", "glm", "gmm", "minimize"],
)
def test_the_gradient_of_a_failed_estimate_is_nan(fit):
    good, failed = jax.vmap(jax.grad(lambda y: fit(y).params[0]))(np.array([Y, -np.ones(N)]))
    assert np.isfinite(good).all() and np.isnan(failed).all()
