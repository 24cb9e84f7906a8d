"""IV against linearmodels."""

import numpy as np
import pytest
from linear_sample import CLUSTER, EXOG, ONES, ORDER, OUTSIDE, REGRESSORS, WEIGHTS, N, X, Y, assert_test, estimate
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose

import jaxeiv as eiv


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
    assert [name for name, concern in ours.concerns.items() if concern.raised] == ["rejected"]  # x lacks a column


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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eiv.IV("3sls"), "'2sls', 'gmm2s'"),
        (lambda: estimate(eiv.IV(), instruments=None), "needs instruments"),
        (lambda: estimate(eiv.IV(), instruments=OUTSIDE[:, 0]), "an instrument for each of 2"),
        (lambda: estimate(eiv.OLS()), "would ignore instruments"),
        (lambda: estimate(eiv.IV("gmm2s"), cov="iid"), "homoskedastic"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(eiv.InputError, match=message):
        call()
