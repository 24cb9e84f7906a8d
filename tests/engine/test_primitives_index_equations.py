"""Equations in a linear index, against autodiff of their plain definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import WeightedDesign, index_least_squares, index_leverage, index_roots

import jaxeiv as eiv

P, K = 2, 5


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, controls = rng.normal(size=(300, P)), 3 + rng.normal(size=(300, 2))
    y = 1.0 * rng.poisson(np.exp(0.4 * x[:, 0] - 0.2 * x[:, 1] + 0.2 * controls[:, 0]))
    return {"y": y, "x": x, "controls": controls, "weights": rng.uniform(0.5, 2, 300)}


def first_stage(sample):
    """The controls, and a mean that the equations use."""
    controls = eiv.regress(sample, lambda row: row.y[None], lambda row: row.controls)
    return controls, sample.mean(lambda row: row.x**2) / 10


def corrected_score(variances, share, slopes, index, row):
    """Its Jacobian is not symmetric."""
    mean = jnp.exp(index + row.x @ slopes - share * variances @ slopes**2 / 2)
    return jnp.tanh(row.x) * (row.y - mean) + share * variances * slopes * mean, row.y - mean


def square(variances, slopes, index, row):
    return (row.y - row.x @ slopes - index) ** 2 / (1 + row.x[0] ** 2 + variances @ slopes**2)


class Roots(eiv.Estimator):
    """The first attempt has no root, the second has one that is not kept, and two more follow from it."""

    def solve(self, sample):
        controls, variances = first_stage(sample)
        attempts = [(np.nan, jnp.zeros(K)), (0.0, jnp.zeros(K))]
        path = index_roots(
            sample, controls, lambda *rest: corrected_score(variances, *rest), jnp.eye(K), attempts, [0.5, 1.0], kept=2
        )
        return eiv.Solution(path.thetas.ravel(), details={"found": 1.0 * path.first.found * path.complete})


class PlainRoots(eiv.Estimator):
    def solve(self, sample):
        controls, variances = first_stage(sample)

        def moments(thetas, row):
            def at(share, theta):
                design = controls.design(row)
                of_slopes, residual = corrected_score(variances, share, theta[:P], design @ theta[P:], row)
                return jnp.concatenate([of_slopes, residual * design])

            return jax.vmap(at)(jnp.array([0.5, 1.0]), thetas).ravel()

        return eiv.Solution(sample.gmm(moments, jnp.zeros((2, K))).params.ravel())


class LeastSquares(eiv.Estimator):
    def solve(self, sample):
        controls, variances = first_stage(sample)
        found = index_least_squares(sample, controls, lambda *rest: square(variances, *rest), jnp.zeros(K), 100)
        return eiv.Solution(found.theta, details={"found": 1.0 * (found.status.code == 0)})


class PlainLeastSquares(eiv.Estimator):
    def solve(self, sample):
        controls, variances = first_stage(sample)

        def loss(theta, row):
            return square(variances, theta[:P], controls.design(row) @ theta[P:], row)

        return eiv.Solution(sample.minimize(loss, jnp.zeros(K)).params)


@pytest.mark.slow
@pytest.mark.parametrize(("tuned", "plain"), [(Roots(), PlainRoots()), (LeastSquares(), PlainLeastSquares())])
def test_values_and_influences_are_those_of_the_plain_definition(data, tuned, plain):
    found, expected = (eiv.estimate(estimator, **data, influence=True) for estimator in (tuned, plain))
    assert found.ok and expected.ok and found.details["found"] == 1
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(found.influence, expected.influence, rtol=1e-6, atol=1e-9)


def test_leverage_is_the_sum_of_the_stages_quadratic_forms(data):
    inverses = np.random.default_rng(1).normal(size=(2, K, K))

    class Leverage(eiv.Estimator):
        def solve(self, sample):
            first = WeightedDesign(lambda row: row.x, lambda row: row.y, inverses[0])
            second = WeightedDesign(lambda row: row.x**2, lambda row: row.y**2, inverses[1])
            return eiv.Solution(sample.mean(index_leverage(first_stage(sample)[0], [first, second]))[None])

    centred, expected = data["controls"] - np.average(data["controls"], 0, data["weights"]), 0.0
    for power, inverse in enumerate(inverses, 1):
        design = np.column_stack([data["x"] ** power, centred, np.ones(len(centred))])
        expected += data["y"] ** power * np.sum(design @ inverse * design, axis=1)
    np.testing.assert_allclose(eiv.estimate(Leverage(), **data).params, np.average(expected, weights=data["weights"]))
