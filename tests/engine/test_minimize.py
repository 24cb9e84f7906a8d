"""`minimize` against statsmodels, closed forms and NIST's certified results; and the points that are no minimum."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from internals import blocks_of
from nist import Reference
from numpy.testing import assert_allclose

import jaxeiv as eiv

N = 400
NIST = Path(__file__).resolve().parents[3] / "shared/data/nist"


def logit_data(seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=(N, 2)), np.ones(N)])
    return {"x": x, "y": 1.0 * (x @ [1.0, -0.5, 0.3] + rng.logistic(size=N) > 0)}


def logit(beta, row):
    return jax.nn.softplus(row["x"] @ beta) - row["y"] * (row["x"] @ beta)


DATA, START, ONES = logit_data(), np.zeros(3), np.ones(N)


def fit(data=DATA, start=START, counts=ONES):
    """One program, whose rows come in several blocks."""
    with blocks_of(150):
        return jax.device_get(eiv.minimize(logit, start, data, counts=counts, influence=True))


def test_a_logit_equals_statsmodels():
    ours, theirs = fit(), sm.Logit(DATA["y"], DATA["x"]).fit(disp=0, cov_type="HC0", tol=1e-12)
    assert_allclose(ours.params, theirs.params, rtol=1e-9)
    assert_allclose(ours.cov, theirs.cov_params(), rtol=1e-5)
    assert_allclose(-N * ours.details["loss"], theirs.llf, rtol=1e-10)


def test_influence_is_the_derivative_with_respect_to_a_count():
    step = 1e-3 * (np.arange(N) == 7)
    assert_allclose(fit().influence[7], (fit(counts=1 + step).params - fit(counts=1 - step).params) / 2e-3, rtol=1e-4)


@given(exponents=st.lists(st.integers(-6, 9), min_size=3, max_size=3), far=st.floats(-20, 20))
def test_units_and_a_far_start_change_nothing(exponents, far):
    units = 10.0 ** np.array(exponents)
    moved = fit(DATA | {"x": DATA["x"] * units}, far / units)
    assert_allclose(moved.params * units, fit().params, rtol=1e-7)


@pytest.mark.parametrize("rows", [slice(None), slice(0, 40)], ids=["complete", "in part of the rows"])
def test_separation_is_a_failure(rows):
    x = DATA["x"].copy()
    x[:, 0] = 0
    x[rows, 0] = 2 * DATA["y"][rows] - 1
    estimate = fit(DATA | {"x": x})
    assert not estimate.ok and np.isnan(estimate.params).all()
    assert estimate.details["last"][0] > 10


@pytest.mark.parametrize(
    "loss",
    [
        lambda b, row: jnp.log(1 + jnp.exp(row["x"] @ b)) - row["y"] * (row["x"] @ b),
        lambda b, row: -jax.nn.log_sigmoid((2 * row["y"] - 1) * (row["x"] @ b)),
        lambda b, row: jnp.exp(row["x"] @ b) - (1 - row["y"]) * (row["x"] @ b),
    ],
    ids=["rounding", "underflow", "poisson"],
)
@pytest.mark.slow
def test_a_category_with_one_outcome_is_a_failure_however_the_loss_is_written(loss):
    dummy = (DATA["y"] == 1) & (np.arange(N) < 60)
    for scale in 1.0, 1e3:
        assert not eiv.minimize(loss, START, DATA | {"x": np.column_stack([scale * dummy, DATA["x"][:, 1:]])}).ok


@pytest.mark.slow
def test_a_dummy_for_one_row_is_a_minimum_unless_another_parameter_has_levelled_out():
    def loss(b, row):
        index = row["x"] @ b
        return jnp.log(1 + jnp.exp(index)) - row["y"] * index

    single, y = np.arange(N) == N - 1, np.append(DATA["y"][:-1], 0.9)
    for ok, dummy in (True, np.arange(N) < 60), (False, (y == 1) & (np.arange(N) < 60)):
        for scale in 1.0, 1e3:
            assert eiv.minimize(loss, START, {"y": y, "x": np.column_stack([scale * dummy, single, ONES])}).ok == ok


def test_collinear_columns_are_a_failure():
    assert "do not identify" in fit(DATA | {"x": DATA["x"][:, [0, 0, 2]]}).status.message


def test_nan_in_the_data_is_refused_unless_its_row_is_absent():
    data = DATA | {"y": np.where(np.arange(N) == 0, np.nan, DATA["y"])}
    assert fit(data, counts=1.0 * (np.arange(N) > 0)).ok
    with pytest.raises(eiv.InputError, match="not finite at the starting values"):
        fit(data)


def wells(theta, value):
    """It has a saddle point at (0, mean), and minima at (±1, mean)."""
    return (theta[0] ** 2 - 1) ** 2 * (1 + 0.1 * jnp.cos(value)) + (theta[1] - value) ** 2


@pytest.mark.parametrize("second", [2.0, -5.0], ids=["on it", "on the ridge to it"])
def test_newton_steps_leave_a_saddle_point(second):
    estimate = eiv.minimize(wells, np.array([0.0, second]), np.arange(5.0))
    assert_allclose(np.abs(estimate.params), [1, 2], rtol=1e-8)


@pytest.mark.slow
def test_an_optimizer_that_ends_on_a_saddle_point_reports_it():
    estimate = eiv.minimize(wells, np.array([0.0, -5.0]), np.arange(5.0), optimizer=optax.sgd(0.3))
    assert "saddle point" in estimate.status.message
    assert_allclose(estimate.details["last"], [0, 2], atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda t, y: (y - t[0] * t[1]) ** 2, {}, "do not identify"),
        (lambda t, y: jnp.abs(y - t[0]) + jnp.abs(y - t[1]), {"smooth": True}, "no second derivative"),
        (lambda t, y: -jnp.sum((y - t) ** 2), {}, "did not converge"),
        (lambda t, y: jnp.sum((y - t) ** 2), {"optimizer": optax.sgd(1e-6), "max_steps": 5}, "converge in 5 steps"),
    ],
    ids=["a curved valley", "no curvature", "no lower bound", "too few steps"],
)
@pytest.mark.slow
def test_failures(loss, options, message):
    estimate = eiv.minimize(loss, np.array([0.7, 1.3]), np.arange(7.0), **options)
    assert message in estimate.status.message and np.isnan(estimate.params).all()


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda p, y: jnp.array([y, p["a"]]), {}, "one number for a row, not 2"),
        (lambda p, y: 1j * y * p["a"], {}, "real number"),
        pytest.param(lambda p, y: (y - p["a"]) ** 2, {}, "parameter b;", marks=pytest.mark.slow),
        ("loss", {}, "must be a function"),
        (lambda p, y: y, {"cov": "iid"}, "no formula for homoskedastic"),
        (lambda p, y: y, {"optimizer": "adam"}, "optax optimizer"),
    ],
)
def test_bad_input(loss, options, message):
    with pytest.raises(eiv.InputError, match=message):
        eiv.minimize(loss, {"a": 1.0, "b": 1.0}, np.arange(7.0), **options)


@pytest.mark.slow
def test_rows_that_fit_exactly():
    x = np.linspace(0, 3, 9)
    estimate = eiv.minimize(
        lambda t, row: (row[1] - t[0] * jnp.exp(-t[1] * row[0]) - t[2]) ** 2, np.ones(3), (x, 2 * np.exp(-0.7 * x))
    )
    assert_allclose(estimate.params, [2, 0.7, 0], atol=1e-10)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.05)], ids=["newton", "lbfgs", "adam"])
@pytest.mark.slow
def test_a_module_on_a_frame_with_weights_and_clusters(optimizer):
    frame = pd.DataFrame(DATA["x"][:, :2], columns=["a", "b"]).assign(y=DATA["y"], g=np.arange(N) % 40)
    frame["w"] = 1 + np.arange(N) % 3

    def loss(model, row):
        return (row["y"] - model(jnp.array([row["a"], row["b"]]))) ** 2

    init = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    ours = eiv.minimize(loss, init, frame, optimizer=optimizer, weights="w", cluster="g")
    theirs = sm.WLS(DATA["y"], DATA["x"], frame["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": frame["g"], "use_correction": False}
    )
    assert_allclose(np.append(ours.params.weight, ours.params.bias), theirs.params, rtol=1e-8)
    assert_allclose(ours.cov, theirs.cov_params() * 40 / 39, rtol=1e-4)


@pytest.mark.slow
def test_many_parameters_and_the_bootstrap():
    values = np.random.default_rng(0).normal(size=(N, 40))
    estimate = eiv.minimize(lambda t, row: jnp.sum((row - t) ** 2), np.zeros(40), values, cov=eiv.Bootstrap(200))
    assert_allclose(estimate.params, values.mean(0), rtol=1e-8)
    assert_allclose(estimate.bse, values.std(0) / N**0.5, rtol=0.2)  # 4 standard errors of 200 draws


@pytest.mark.slow
def test_vmap_of_grad_under_jit_and_lowering_for_cuda():
    def objective(x):
        estimate = eiv.minimize(logit, START, DATA | {"x": x})
        return estimate.params[0] + estimate.bse[1]

    way, h = np.random.default_rng(1).normal(size=(N, 3)), 1e-4
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(objective)))(DATA["x"] + h * np.array([0 * way, way, -way]))
    assert_allclose(np.vdot(gradients[0], way), (values[1] - values[2]) / (2 * h), rtol=1e-4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        assert "callback" not in jax.export.export(jax.jit(objective), platforms=["cuda"])(DATA["x"]).mlir_module()


def problem(name):
    if not NIST.exists():
        pytest.skip("NIST's files are not in ../shared/data")
    return Reference.read(NIST / f"{name}.dat")


@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "Lanczos1", "Thurber"])
@pytest.mark.slow
def test_hard_problems_of_nist(name):
    """benchmarks/studies/nist_problems.py has them all."""
    reference = problem(name)
    for start in reference.near, reference.far:
        assert reference.is_reached_by(eiv.minimize(reference.loss, start, reference.data).params)


@pytest.mark.slow
def test_gmm_goes_downhill_on_normal_equations_and_points_to_minimize():
    reference = problem("Misra1a")
    for sign in 1.0, -1.0:
        signs = np.array(sign)

        def equations(params, row, signs=signs):
            return signs * jax.grad(reference.loss)(params, row)

        assert reference.is_reached_by(eiv.gmm(equations, reference.far, reference.data).params)
    assert "minimize" in eiv.gmm(equations, reference.far, reference.data, max_steps=2).status.message
