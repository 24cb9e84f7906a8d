"""Reliability against plain NumPy."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linear_sample import (
    REGRESSORS,
    WEIGHTS,
    N,
    X,
    Y,
    estimate,
)
from numpy.testing import assert_allclose

import jaxeiv as eiv


def corrected(error_cov):
    gram = REGRESSORS.T * WEIGHTS @ REGRESSORS - WEIGHTS.sum() * np.pad(error_cov, (0, 3))
    return np.linalg.solve(gram, REGRESSORS.T * WEIGHTS @ Y)


def reliability(*args, **options):
    return estimate(eiv.Reliability(*args, **options), instruments=None)


MATRIX = np.array([[0.8, 0.3], [0.3, 0.5]])
BY_ROW = MATRIX * np.random.default_rng(1).uniform(0, 2, (N, 1, 1))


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
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(eiv.InputError, match=message):
        call()
