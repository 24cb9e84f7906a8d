"""The designs have the moments that their docstrings state."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeiv as eiv

N = 200_000


def draw(design, **options):
    return jax.device_get(jax.jit(lambda key: design(key, N, **options))(jax.random.key(0)))


@pytest.mark.parametrize("cholesky", [False, True])
def test_ben_moshes_regressors_and_errors(cholesky):
    data = draw(eiv.simulate.ben_moshe, mismeasured=2, error_variance=1.0, error_covariance=0.5, cholesky=cholesky)
    expected = 2 * np.eye(4) + 1 + np.pad([[1.0, 0.5], [0.5, 1.0]], (0, 2))
    # A sample variance of 4 with this kurtosis has a standard error of about 0.015.
    assert_allclose(np.cov(np.hstack([data.x, data.inputs["controls"]]).T), expected, atol=0.06)


def test_supply_and_demand_satisfy_their_equations():
    data = draw(eiv.simulate.supply_and_demand, heteroskedasticity=0.0)
    exogenous, (first, second) = np.column_stack([data.inputs["controls"], np.ones(N)]), np.split(data.truth, 2)
    errors = [data.y - first[0] * data.x - exogenous @ first[1:], data.x - second[0] * data.y - exogenous @ second[1:]]
    assert_allclose(errors @ exogenous / N, 0, atol=0.01)  # four standard errors
    assert_allclose(np.cov(errors), [[1.25, 0.25], [0.25, 1.25]], atol=0.016)
