"""IV, Lewbel and Reliability against linearmodels, statsmodels and plain NumPy."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.diagnostic import het_breuschpagan

import jaxeiv as eiv

N = 600
rng = np.random.default_rng(0)
CONTROLS, OUTSIDE, COMMON = rng.normal(1, 1, (N, 2)), rng.normal(2, 1, (N, 3)), rng.normal(size=N)
X = OUTSIDE @ [[0.8, 0.1], [0.2, 0.9], [0.3, -0.3]] + CONTROLS + COMMON[:, None]
X += np.exp(CONTROLS / 2) * rng.normal(size=(N, 2))
Y = X @ [1.0, -0.5] + CONTROLS @ [0.3, 0.6] + 2 + COMMON + np.exp(OUTSIDE[:, 0] / 4) * rng.normal(size=N)
WEIGHTS, CLUSTER, ONES = rng.uniform(0.3, 3, N), rng.integers(0, 45, N), np.ones(N)
EXOG = np.column_stack([CONTROLS, ONES])
REGRESSORS = np.column_stack([X, EXOG])
ORDER = [3, 4, 0, 1, 2]  # linearmodels puts the exogenous regressors first


def estimate(estimator, x=X, instruments=OUTSIDE, weights=WEIGHTS, **options):
    return eiv.estimate(estimator, Y, x, controls=CONTROLS, instruments=instruments, weights=weights, **options)


def assert_test(test, other):
    assert_allclose([test.statistic, test.df, test.pvalue], [other.stat, other.df, other.pval], rtol=1e-7)


def residuals(targets, weights=ONES):
    return targets - EXOG @ np.linalg.solve(EXOG.T * weights @ EXOG, EXOG.T * weights @ targets)


@pytest.mark.parametrize("weights", [ONES, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    ("cov", "cluster", "theirs"),
    [
        (eiv.Textbook(iid=True, small=True), None, {"cov_type": "unadjusted", "debiased": True}),
        (eiv.Textbook(small=True), CLUSTER, {"cov_type": "clustered", "clusters": CLUSTER, "debiased": True}),
    ],
    ids=["iid", "clustered"],
)
def test_two_stage_least_squares(cov, cluster, theirs, weights):
    ours = estimate(eiv.IV(), weights=weights, cluster=cluster, cov=cov)
    other = IV2SLS(Y, EXOG, X, OUTSIDE, weights=weights).fit(**theirs)
    assert_allclose(ours.params, other.params.iloc[ORDER], rtol=1e-9)
    assert_allclose(ours.cov, other.cov.iloc[ORDER, ORDER], rtol=1e-8)
    assert_allclose(ours.df, N - 5 if cov.iid else 44)
    if cov.iid and weights is ONES:
        assert_test(ours.diagnostics["overid"], other.sargan)


@pytest.mark.parametrize("weights", [ONES, WEIGHTS], ids=["plain", "weighted"])
def test_two_step_gmm_and_hansens_j(weights):
    ours = estimate(eiv.IV("gmm2s"), weights=weights, cluster=CLUSTER, cov="textbook")
    other = IVGMM(Y, EXOG, X, OUTSIDE, weights=weights, weight_type="clustered", clusters=CLUSTER).fit()
    assert_allclose(ours.params, other.params.iloc[ORDER], rtol=1e-9)
    assert_test(ours.diagnostics["overid"], other.j_stat)
    jacobian = np.column_stack([EXOG, OUTSIDE]).T * weights @ REGRESSORS / weights.sum()
    assert_allclose(ours.cov, np.linalg.inv(jacobian.T @ other.weight_matrix.to_numpy() @ jacobian) / N, rtol=1e-8)


@pytest.mark.parametrize("weights", [ONES, WEIGHTS], ids=["plain", "weighted"])
def test_robust_covariance_first_stage_f_and_j(weights):
    ours = estimate(eiv.IV(), X[:, 0], weights=weights, cov="textbook")
    other = IV2SLS(Y, EXOG, X[:, 0], OUTSIDE, weights=weights).fit(cov_type="robust")
    assert_allclose(ours.bse, other.std_errors.iloc[[3, 0, 1, 2]], rtol=1e-8)
    strength = ours.diagnostics["strength"]
    assert_allclose([strength.statistic, strength.df], [other.first_stage.diagnostics["f.stat"].iloc[0] / 3, 3])
    assert_test(ours.diagnostics["overid"], IVGMM(Y, EXOG, X[:, 0], OUTSIDE, weights=weights).fit().j_stat)
    assert not ours.warnings


def test_useless_instruments_raise_a_concern():
    noise = np.random.default_rng(1).normal(size=(N, 3))
    assert "weak" in estimate(eiv.IV(), X[:, 0], noise, cov="textbook").warnings[0]
    # Each regressor is predicted well, but their difference is not predicted at all.
    twins = np.column_stack([X[:, 0], X[:, 0] + noise[:, 0]])
    assert estimate(eiv.IV(), twins, cov=eiv.Textbook(iid=True, small=True)).warned


def test_repeated_instruments_add_no_degrees_of_freedom():
    ours = estimate(eiv.IV(), X[:, 0], OUTSIDE[:, [0, 1, 0]], cov="textbook")
    theirs = Y, EXOG, X[:, 0], OUTSIDE[:, :2]
    # A singular matrix is inverted with a ridge of 1e-10, which leaves about six digits.
    assert_allclose(ours.params[0], IV2SLS(*theirs, weights=WEIGHTS).fit().params.iloc[3], rtol=1e-6)
    overid, other = ours.diagnostics["overid"], IVGMM(*theirs, weights=WEIGHTS).fit().j_stat
    assert_allclose([overid.statistic, overid.df], [other.stat, 1], rtol=1e-6)


def test_a_regressor_is_not_its_own_instrument():
    ours = estimate(eiv.IV(), X[:, 0], np.column_stack([OUTSIDE[:, :2], 2 * X[:, 0]]), cov="textbook")
    assert "its own instrument" in ours.status.message
    assert np.isnan(ours.params).all()


def test_fewer_clusters_than_instruments_leave_nothing_to_test():
    ours = estimate(eiv.IV(), cluster=CLUSTER % 3, cov=eiv.Textbook(small=True))
    assert ours.ok and ours.diagnostics["overid"].df == 0 and np.isnan(ours.diagnostics["overid"].pvalue)
    assert "no more clusters than instruments" in ours.warnings[0]
    assert "3 clusters are too few" in estimate(eiv.IV("gmm2s"), cluster=CLUSTER % 3, cov="textbook").status.message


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


def corrected(error_cov):
    gram = REGRESSORS.T * WEIGHTS @ REGRESSORS - WEIGHTS.sum() * np.pad(error_cov, (0, 3))
    return np.linalg.solve(gram, REGRESSORS.T * WEIGHTS @ Y)


def reliability(*args, **options):
    return estimate(eiv.Reliability(*args, **options), instruments=None)


MATRIX = np.array([[0.8, 0.3], [0.3, 0.5]])
BY_ROW = MATRIX * rng.uniform(0, 2, (N, 1, 1))


@pytest.mark.parametrize(
    ("given_as", "matrix"),
    [([0.8, 0.5], np.diag([0.8, 0.5])), (MATRIX, MATRIX), (BY_ROW, np.average(BY_ROW, 0, WEIGHTS))],
    ids=["variances", "matrix", "by row"],
)
def test_each_form_of_a_known_error_covariance(given_as, matrix):
    assert_allclose(reliability(error_cov=given_as).params, corrected(matrix), rtol=1e-9)


@given(st.tuples(st.floats(0.75, 1), st.floats(0.75, 1)))
def test_a_reliability_is_a_share_of_the_weighted_variance(shares):
    variances = np.diag(np.cov(X.T, aweights=WEIGHTS, ddof=0))
    assert_allclose(reliability(shares).params, corrected(np.diag((1 - np.array(shares)) * variances)), rtol=1e-9)


def test_too_much_error_names_the_limit_that_would_do():
    message = reliability([0.9, 0.1]).status.message
    least = float(re.fullmatch(r"the reliability of column 1 .* too low .* must exceed (.*)", message)[1])
    assert not reliability([0.9, least - 1e-3]).ok
    barely = reliability([0.9, least + 1e-3])
    assert barely.ok and "nearly all the variation" in barely.warnings[0]

    factor = float(re.search(r"below (\S+) times", reliability(error_cov=50 * MATRIX).status.message)[1])
    assert reliability(error_cov=49.9 * factor * MATRIX).ok and not reliability(error_cov=50.1 * factor * MATRIX).ok


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eiv.Reliability(), "either"),
        (lambda: eiv.Reliability(0.8, 0.1), "not both"),
        (lambda: eiv.Reliability(80), "at most 1"),
        (lambda: eiv.Reliability(error_cov=-1.0), "negative"),
        (lambda: eiv.Reliability(error_cov=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: reliability(0.8), "each of the 2"),
        (lambda: reliability(error_cov=BY_ROW[:-1]), "599 rows"),
        (lambda: eiv.IV("liml"), "'2sls', 'gmm2s'"),
        (lambda: estimate(eiv.IV(), instruments=None), "needs instruments"),
        (lambda: estimate(eiv.IV(), instruments=OUTSIDE[:, 0]), "an instrument for each of 2"),
        (lambda: estimate(eiv.OLS()), "would ignore instruments"),
        (lambda: estimate(eiv.IV("gmm2s"), cov="iid"), "homoskedastic"),
        (lambda: estimate(eiv.Lewbel("gmm"), cov="iid"), "homoskedastic"),
        (lambda: eiv.estimate(eiv.Lewbel(), Y, X), "controls or drivers"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(eiv.InputError, match=message):
        call()
