"""`IGMM` against the paper's estimator in plain NumPy, real data, and data whose truth is known."""

import jax
import numpy as np
import pytest
from higher_moments import cumulant_estimate, paper_conditions, partialled
from scipy import optimize

import jaxeiv as eiv

ROWS = 57_583  # those of the investment panel, so that the simulations share its compiled program


@pytest.mark.slow
def test_the_papers_variant_matches_numpy_with_two_regressors():
    rng, n = np.random.default_rng(0), 300
    true, control = rng.exponential(size=(n, 2)) @ [[1.0, 0.4], [0.0, 2.0]], rng.normal(size=n)
    y, x = true @ [1.0, -0.5] + control + 0.5 * rng.normal(size=n), true + 0.5 * rng.normal(size=(n, 2))
    nodes, even = rng.normal(size=6), np.ones(n)
    columns, start = partialled(y, x, control, even), cumulant_estimate(y, x, control, 4)[0]

    def root(node):
        up, down = (paper_conditions(columns, start, node, even + step * np.eye(n)) for step in (1e-3, -1e-3))
        return np.linalg.inv(np.linalg.cholesky((up - down).T @ (up - down) / 2e-3**2))

    roots = [root(node) / np.sqrt(len(nodes)) for node in nodes]

    def residual(slopes):
        return np.concatenate(
            [r @ paper_conditions(columns, slopes, v, even) for r, v in zip(roots, nodes, strict=True)]
        )

    expected = optimize.least_squares(residual, start, jac="3-point", xtol=1e-14, ftol=1e-14)
    found = jax.device_get(eiv.estimate(eiv.IGMM(nodes=nodes, shift=0), y, x, controls=control))
    np.testing.assert_allclose(found.params[:2], expected.x, rtol=1e-5)
    assert found.diagnostics["overid"].statistic == pytest.approx(2 * expected.cost, rel=1e-4)
    assert np.all(np.abs(found.params[:2] - [1.0, -0.5]) < 3 * found.bse[:2])


def fit(y, x, control, cluster):
    y, x, control = (np.asarray(column, dtype=float) for column in (y, x, control))
    return jax.device_get(eiv.estimate(eiv.IGMM(), y, x, controls=control, cluster=np.asarray(cluster, dtype=int)))


def simulated(law, curvature=0.0):
    rng = np.random.default_rng(0)
    control, error, noise = rng.normal(size=(3, ROWS))
    true = law(rng) + 0.5 * control
    y = 1 + 2 * true + curvature * true**2 - control + 2 * noise
    return fit(y, true + error, control, np.arange(ROWS) // 10), true, y


@pytest.mark.slow
def test_the_investment_panel(reference):
    panel = reference("investment_panel.dta")
    found = fit(panel["ik"], panel["q"], panel["cfk"], panel["gvkey"].factorize()[0])
    assert 0.015 < found.params[0] < 0.022


@pytest.mark.parametrize(
    "law",
    [
        pytest.param(lambda rng: rng.gamma(2.0, size=ROWS), id="skewed"),
        pytest.param(lambda rng: rng.uniform(-3, 3, ROWS), id="uniform"),
        pytest.param(lambda rng: rng.laplace(0, 1.2, ROWS), id="laplace"),
    ],
)
def test_slopes_and_shares_are_found_whether_or_not_the_regressor_is_skewed(law):
    found, true, y = simulated(law)
    assert {name for name, concern in found.concerns.items() if concern.raised} <= {"rejected"}  # see its p-value
    assert found.diagnostics["overid"].pvalue > 0.001
    assert found.bse[0] < 0.03  # least squares is 0.5 too low or more
    assert np.all(np.abs(found.params - [2, -1, 1]) < 4 * found.bse)
    truth = {
        "rho2": 1 - 4 / y.var(),
        "tau2": true.var() / (true.var() + 1),
        "error_variance": 1,
        "equation_variance": 4,
    }
    for name, value in truth.items():
        assert abs(found.extras[name].value - value) < 4 * found.extras[name].se < 0.15 * value


def test_a_normal_regressor_warns():
    assert simulated(lambda rng: 1.5 * rng.normal(size=ROWS))[0].concerns["weak"].raised


def test_a_curve_fails_the_overidentification_test():
    assert simulated(lambda rng: rng.gamma(2.0, size=ROWS), curvature=0.1)[0].diagnostics["overid"].pvalue < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 0}, "scale"),
        ({"scale": np.inf}, "scale"),
        ({"shift": -1}, "shift"),
        ({"nodes": 0}, "nodes"),
        ({"nodes": [0.0, 1.0]}, "other than 0"),
        ({"nodes": [[1.0]]}, "nodes"),
        ({"nodes": [1.0], "scale": 1}, "ignored"),
        ({"optimizer": "adam"}, "optimizer"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(eiv.InputError, match=message):
        eiv.IGMM(**options)


@pytest.mark.parametrize(("estimator", "p"), [(eiv.IGMM(), 7), (eiv.IGMM(nodes=np.arange(1.0, 200)), 3)])
def test_too_many_conditions_are_refused_before_compiling(estimator, p):
    with pytest.raises(eiv.InputError, match="at most 6 mismeasured regressors and 2,000 conditions"):
        eiv.estimate(estimator, np.ones(50), np.ones((50, p)))


@pytest.mark.slow
def test_a_second_minimum_that_resamples_often_prefer_is_reported(reference):
    panel = reference("investment_panel.dta")
    with pytest.warns(eiv.IdentificationWarning, match="different minima"):
        eiv.fit("ik ~ me(q) + cfk", panel[panel.fyear == 1985], eiv.IGMM())
