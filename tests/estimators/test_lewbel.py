"""Lewbel against statsmodels and plain NumPy."""

import numpy as np
import pytest
from linear_sample import CONTROLS, EXOG, ONES, OUTSIDE, REGRESSORS, WEIGHTS, N, X, Y, estimate, residuals
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.diagnostic import het_breuschpagan

import jaxeiv as eiv


def generated(errors, centre):
    return (errors[:, :, None] * (CONTROLS - centre)[:, None]).reshape(N, -1)


def lewbel_by_hand(weights):
    made = generated(residuals(X, weights), np.average(CONTROLS, 0, weights))
    instruments = np.column_stack([EXOG, made, OUTSIDE])
    fitted = instruments @ np.linalg.solve(instruments.T * weights @ instruments, instruments.T * weights @ REGRESSORS)
    return np.linalg.solve(fitted.T * weights @ REGRESSORS, fitted.T * weights @ Y)


def test_lewbel_with_two_regressors_and_outside_instruments():
    ours = estimate(eiv.Lewbel(), influence=True)
    assert_allclose(ours.params, lewbel_by_hand(WEIGHTS), rtol=1e-9)
    influence = np.array([lewbel_by_hand(WEIGHTS * (1 + 1e-20j * row)).imag * 1e20 for row in np.eye(N)])
    assert_allclose(ours.influence, influence, atol=1e-10)
    assert_allclose(ours.cov, influence.T @ influence, rtol=1e-7)
    assert ours.diagnostics["overid"].df == 5


def test_breusch_pagan_reports_the_least_heteroskedastic_regressor():
    ours = estimate(eiv.Lewbel(), weights=ONES, influence=True).diagnostics["heteroskedasticity"]
    statistic, pvalue = min(het_breuschpagan(column, EXOG)[:2] for column in residuals(X).T)
    assert_allclose([ours.statistic, ours.df, ours.pvalue], [statistic, 2, pvalue], rtol=1e-8)


def test_lewbel_without_heteroskedasticity_raises_a_concern():
    noise = np.random.default_rng(2).normal(size=(N, 5))
    ours = estimate(eiv.Lewbel(), CONTROLS + noise[:, :2], noise[:, 2:], influence=True)
    assert ours.ok and "too little heteroskedasticity" in ours.warnings[0]


@pytest.mark.slow
def test_lewbels_joint_gmm():
    def terms(theta):
        error, first_stage = Y - REGRESSORS @ theta[:5], X - EXOG @ theta[5:11].reshape(3, 2)
        instruments = np.column_stack([EXOG, OUTSIDE, generated(first_stage, theta[11:])])
        normal_equations = (EXOG[:, :, None] * first_stage[:, None]).reshape(N, -1)
        values = np.column_stack([instruments * error[:, None], normal_equations, CONTROLS - theta[11:]])
        return values * WEIGHTS[:, None]

    first_stage = np.linalg.solve(EXOG.T * WEIGHTS @ EXOG, EXOG.T * WEIGHTS @ X)
    start = np.concatenate([lewbel_by_hand(WEIGHTS), first_stage.ravel(), np.average(CONTROLS, 0, WEIGHTS)])
    root = np.linalg.inv(np.linalg.cholesky(terms(start).T @ terms(start)))
    found = optimize.least_squares(lambda at: root @ terms(at).sum(0), start, "cs", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    ours = estimate(eiv.Lewbel("gmm"), cov="textbook")
    assert_allclose(ours.params, found.x[:5], rtol=1e-6)
    assert_allclose(ours.cov, np.linalg.inv(found.jac.T @ found.jac)[:5, :5], rtol=1e-5)
    overid = ours.diagnostics["overid"]
    assert_allclose([overid.statistic, overid.pvalue], [2 * found.cost, stats.chi2.sf(2 * found.cost, 5)], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimate(eiv.Lewbel("gmm"), cov="iid"), "homoskedastic"),
        (lambda: eiv.estimate(eiv.Lewbel(), Y, X), "controls or drivers"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(eiv.InputError, match=message):
        call()
