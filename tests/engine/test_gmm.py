"""GMM on users' own moments, against statsmodels, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals import weighted_chi_square_tail
from numpy.testing import assert_allclose
from program_cache import compile_as_for_users
from scipy import optimize, stats
from statsmodels.regression.linear_model import OLS
from statsmodels.sandbox.regression.gmm import GMM

import jaxeiv as eiv

N = 400
rng = np.random.default_rng(0)
ONES, COMMON, CLUSTER = np.ones(N), rng.normal(size=N), rng.integers(0, 50, N)
Z = np.column_stack([ONES, rng.normal(size=(N, 3))])
X = np.column_stack([ONES, Z[:, 1:] @ [0.5, 0.4, 0.3] + 0.3 * COMMON])
Y = np.exp(X @ [0.2, 0.5] + 0.3 * COMMON) * rng.gamma(8, 1 / 8, N)
DATA, INIT = {"y": Y, "x": X, "z": Z}, {"beta": np.zeros(2)}
MATRIX = np.eye(4) + 0.3


def exponential(params, row):
    return row["z"] * (row["y"] * jnp.exp(-row["x"] @ params["beta"]) - 1)


def terms(beta):
    return Z * (Y * np.exp(-X @ beta) - 1)[:, None]


def fit(weighting="two-step", data=DATA, counts=ONES):
    return jax.device_get(eiv.gmm(exponential, INIT, data, weighting=weighting, counts=counts, influence=True))


def least_squares(residual, start):
    return optimize.least_squares(residual, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)


def whitening(values):
    return np.linalg.inv(np.linalg.cholesky(values.T @ values))


def by_hand(weighting):
    def minimum(root):
        return least_squares(lambda beta: root(beta) @ terms(beta).sum(0), np.zeros(2))

    if weighting is MATRIX:
        return minimum(lambda _: np.linalg.cholesky(MATRIX).T)
    if weighting == "cue":
        return minimum(lambda beta: whitening(terms(beta)))
    found = minimum(lambda _: np.eye(4))
    for _ in range(1 if weighting == "two-step" else 15):
        found = minimum(lambda _, at=found.x: whitening(terms(at)))
    return found


def assert_influence(refit, tolerance=1e-5):
    direction = np.random.default_rng(1).normal(size=N)
    up, down = (np.hstack(jax.tree.leaves(refit(ONES + step * direction).params)) for step in (1e-4, -1e-4))
    assert_allclose(direction @ np.asarray(refit(ONES).influence), (up - down) / 2e-4, rtol=tolerance)


@pytest.mark.parametrize(
    "weighting",
    ["two-step", "iterated", pytest.param("cue", marks=pytest.mark.slow), MATRIX],
    ids=["two", "iterated", "cue", "matrix"],
)
def test_each_weighting_finds_its_minimum_and_its_influences(weighting):
    ours, found = fit(weighting), by_hand(weighting)
    assert_allclose(ours.params["beta"], found.x, rtol=1e-6)
    assert_influence(lambda counts: fit(weighting, counts=counts))
    assert_allclose(ours.cov, ours.influence.T @ ours.influence)
    overid = ours.diagnostics["overid"]
    assert_allclose(overid.pvalue, stats.chi2.sf(overid.statistic, 2))
    if weighting is not MATRIX:
        assert_allclose(overid.statistic, 2 * found.cost, rtol=1e-6)


@pytest.mark.slow
def test_iterated_gmm_agrees_with_statsmodels():
    class Exponential(GMM):
        def momcond(self, params):
            return terms(params)

    search = {"optim_method": "bfgs", "optim_args": {"gtol": 1e-12, "disp": False}}
    other = Exponential(Y, X, Z).fit(np.zeros(2), maxiter=20, wargs={"centered": False}, **search)
    ours = eiv.gmm(exponential, INIT, DATA, weighting="iterated", cov="textbook")
    assert_allclose(ours.params["beta"], other.params, rtol=1e-5)
    assert_allclose(ours.bse["beta"], other.bse, rtol=1e-4)
    assert_allclose(ours.diagnostics["overid"].statistic, other.jtest()[0], rtol=1e-5)


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.adam(optax.cosine_decay_schedule(0.05, 2000))], ids=["lbfgs", "adam"]
)
@pytest.mark.slow
def test_optax_optimizers_agree_with_the_default_solver(optimizer):
    ours = eiv.gmm(exponential, INIT, DATA, optimizer=optimizer)
    assert_allclose(ours.params["beta"], fit().params["beta"], rtol=1e-7)
    assert_allclose(ours.cov, fit().cov, rtol=1e-6)


@pytest.mark.parametrize("last", [2 * Z[:, 1], 0 * ONES], ids=["repeated", "zero"])
def test_a_redundant_moment_adds_no_degree_of_freedom(last):
    ours = fit("iterated", DATA | {"z": np.column_stack([Z[:, :3], last])})
    beta = np.zeros(2)
    for _ in range(15):
        root = whitening(terms(beta)[:, :3])
        found = least_squares(lambda beta, root=root: root @ terms(beta)[:, :3].sum(0), beta)
        beta = found.x
    assert_allclose(ours.params["beta"], beta, rtol=1e-6)
    assert_allclose([ours.diagnostics["overid"].statistic, ours.diagnostics["overid"].df], [2 * found.cost, 1], 1e-6)


def test_a_dummy_for_one_row_gives_no_negative_statistic():
    ours = fit(data=DATA | {"z": np.column_stack([Z[:, :3], np.arange(N) == 0])})
    assert ours.ok and ours.diagnostics["overid"].statistic >= 0 and np.all(ours.bse["beta"] > 0)


def powers(params, row):
    return row ** jnp.arange(1, 13)


def normal_moments(params, means):
    """A normal distribution's moments follow from the two before."""
    earlier = jnp.concatenate([jnp.array([0.0, 1.0]), means])
    return means - params[0] * earlier[1:-1] - params[1] * jnp.arange(12) * earlier[:-2]


@pytest.mark.slow
def test_a_transform_with_clusters_and_too_few_of_them():
    def refit(counts=ONES, cluster=CLUSTER):
        options = {"transform": normal_moments, "counts": counts, "cluster": cluster, "influence": True}
        return eiv.gmm(powers, np.array([0.0, 0.1]), COMMON / 3, **options)

    values = (COMMON[:, None] / 3) ** np.arange(1, 13)
    means = values.mean(0)
    slopes = np.column_stack([np.r_[1, means[:-1]], np.arange(12) * np.r_[0, 1, means[:-2]]])
    first = np.linalg.lstsq(slopes, means)[0]
    through = np.eye(12) - first[0] * np.eye(12, k=-1) - first[1] * np.arange(12)[:, None] * np.eye(12, k=-2)
    root = whitening(np.eye(50)[CLUSTER].T @ (values - means) @ through.T)
    assert_allclose(refit().params, np.linalg.lstsq(root @ slopes, root @ means)[0], rtol=1e-4)
    assert_influence(refit, 1e-2)  # twelve powers make a weight matrix that loses most digits
    few = refit(cluster=CLUSTER % 5)
    assert not few.ok and "5 clusters are too few to weight 12 moments" in few.status.message


def wave(params, row):
    return jnp.exp(1j * row["value"]) - jnp.exp(1j * params["centre"] - params["spread"][0] / 2)


def test_complex_moments_on_a_data_frame_with_pytree_parameters():
    frame = pd.DataFrame({"value": 0.4 + COMMON, "note": "text"})
    ours = eiv.gmm(wave, {"centre": 0.0, "spread": (1.0,)}, frame)
    waves = np.exp(1j * frame["value"].to_numpy())
    logarithm, relative = np.log(waves.mean()), waves / waves.mean() - 1
    assert_allclose([ours.params["centre"], *ours.params["spread"]], [logarithm.imag, -2 * logarithm.real])
    errors = np.linalg.norm([relative.imag, 2 * relative.real], axis=1) / N
    assert_allclose([ours.bse["centre"], *ours.bse["spread"]], errors)
    with pytest.raises(eiv.InputError, match="no numeric column 'note'"):
        eiv.gmm(lambda centre, row: row["note"] - centre, 0.0, frame)


@pytest.mark.slow
def test_a_continuum_weights_each_node_on_its_own():
    nodes, importance = np.array([0.5, 1.0, 1.5]), np.array([0.5, 0.3, 0.2])

    def moment(params, value, node):
        return jnp.exp(1j * node * value) - jnp.exp(1j * node * params[0] - node**2 * params[1] / 2)

    def refit(counts):
        return eiv.continuum_gmm(moment, np.array([0.0, 1.0]), COMMON, nodes, importance, counts=counts, influence=True)

    def parts(params):
        gaps = np.exp(1j * np.outer(nodes, COMMON)) - np.exp(1j * nodes * params[0] - nodes**2 * params[1] / 2)[:, None]
        return np.stack([gaps.real, gaps.imag], axis=-1)

    def minimum(roots):
        roots = np.sqrt(importance)[:, None, None] * roots
        return least_squares(lambda at: np.einsum("vab,vnb->va", roots, parts(at)).ravel(), [0.0, 1.0]), roots

    at_first = parts(minimum(np.eye(2))[0].x)
    found, roots = minimum(np.array([whitening(part) for part in at_first]))
    ours = refit(ONES)
    assert_allclose(ours.params, found.x, rtol=1e-6)
    assert_influence(refit)

    # Under the null the criterion is that of normal multipliers on the rows' terms, less what the parameters fit.
    left = np.einsum("vab,vnb->nva", roots, at_first).reshape(N, 6) @ (
        np.eye(6) - found.jac @ np.linalg.pinv(found.jac)
    )
    draws = np.random.default_rng(2).chisquare(1, (200_000, 6)) @ np.linalg.eigvalsh(left.T @ left)
    assert_allclose(ours.diagnostics["overid"].statistic, 2 * found.cost, rtol=1e-6)
    assert_allclose(ours.diagnostics["overid"].pvalue, np.mean(draws > 2 * found.cost), atol=0.005)


tail = jax.jit(weighted_chi_square_tail)


@given(st.floats(1e-4, 300), st.integers(1, 30), st.floats(1e-6, 1e6))
def test_the_weighted_tail_with_equal_weights_is_chi_square(statistic, df, unit):
    assert_allclose(tail(statistic * unit, unit * (np.arange(30) < df)), stats.chi2.sf(statistic, df), rtol=1e-6)


@given(st.floats(1e-3, 200), st.floats(1e-4, 0.9))
def test_the_weighted_tail_of_two_pairs_is_that_of_two_exponentials(statistic, weight):
    exact = (np.exp(-statistic / 2) - weight * np.exp(-statistic / 2 / weight)) / (1 - weight)
    assert_allclose(tail(statistic, np.pad([1, 1, weight, weight], (0, 26))), exact, rtol=1e-6)


def root_moment(rho, value):
    return jnp.sqrt(1 - rho**2) - value


def test_the_solver_backs_off_from_nan_and_each_data_set_has_its_own_status():
    # A Newton step from 0.99 towards a mean of 0.05 lands beyond 1. A mean above 1 has no solution.
    levels = np.linspace(0.05, 0.9, 200)
    levels[[3, 77]] = 1.5
    data = levels[:, None] + 0.01 * COMMON[:50]
    data[120, 0] = np.nan
    ours = jax.vmap(lambda values: eiv.gmm(root_moment, 0.99, values))(data)
    ok = np.asarray(ours.ok)
    assert np.flatnonzero(~ok).tolist() == [3, 77, 120]
    assert_allclose(np.asarray(ours.params)[ok], np.sqrt(1 - data[ok].mean(1) ** 2), rtol=1e-9)
    assert np.isnan(np.asarray(ours.params)[~ok]).all()
    assert ours.status.message[0] == "ok" and "not finite" in ours.status.message[120]


@pytest.mark.slow
@pytest.mark.no_cache
def test_a_maximum_within_a_row_has_its_exact_slope(monkeypatch):
    """With a positive slope the largest offer is the same for all parameters, so the fit is a regression on it."""

    def best_offer(params, row):
        return (row["y"] - jnp.max(params[0] + params[1] * row["offers"])) * jnp.array([1, row["offers"].max()])

    compile_as_for_users(monkeypatch)
    best = Z[:, 1:].max(1)
    y = 0.5 + 2 * best + COMMON
    ours = eiv.gmm(best_offer, np.array([0.7, 1.3]), {"y": y, "offers": Z[:, 1:]}, cov="textbook")
    theirs = OLS(y, np.column_stack([ONES, best])).fit(cov_type="HC0")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-8)


def standardised(params, value):
    return jnp.array([value - params["mean"], (value - params["mean"]) ** 2 / params["sigma"] - 1, value**3])


def test_mistakes_in_the_moments_are_named():
    init = {"mean": 0.0, "sigma": 1.0, "spare": 0.0}
    with pytest.raises(eiv.InputError, match=r"moments \[1\] .* not finite at the start"):
        eiv.gmm(standardised, init | {"sigma": 0.0}, COMMON)
    with pytest.raises(eiv.InputError, match="parameter spare"):
        eiv.gmm(standardised, init, COMMON)
    with pytest.raises(eiv.InputError, match="3 moment conditions cannot identify 4 parameters"):
        eiv.gmm(standardised, init | {"spare": np.zeros(2)}, COMMON)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "iid"}, "homoskedastic"),
        ({"weighting": "optimal"}, "two-step"),
        ({"weighting": np.eye(3)}, r"\(4, 4\)"),
        ({"weighting": -MATRIX}, "negative eigenvalue"),
        ({"optimizer": "adam"}, "optax optimizer"),
        ({"data": DATA | {"z": Z[1:]}}, "399 rows"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(eiv.InputError, match=message):
        eiv.gmm(exponential, INIT, **{"data": DATA} | options)


@pytest.mark.slow
def test_a_continuum_whose_nodes_repeat_one_condition_has_nothing_to_test():
    values = np.random.default_rng(0).normal(size=200)
    found = eiv.continuum_gmm(lambda mean, y, t: t * (y - mean), 0.0, values, nodes=[1.0, 2.0, 3.0])
    assert_allclose(found.params, values.mean())
    assert found.diagnostics["overid"].df == 0 and not found.warnings
