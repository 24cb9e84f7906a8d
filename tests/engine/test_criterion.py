"""`criterion` against NumPy, and against what `gmm` says that it minimised."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from internals import blocks_of
from numpy.testing import assert_allclose

import jaxeiv as eiv

N = 400
rng = np.random.default_rng(0)
DATA = pd.DataFrame({"y": rng.exponential(2.0, N), "w": rng.uniform(0.5, 2, N)})
MATRIX = np.array([[2.0, 0.3], [0.3, 0.5]])


def moments(params, row):
    return jnp.array([row["y"] - params["mean"], row["y"] ** 2 - 2 * params["mean"] ** 2])


def test_its_value_and_gradient_in_several_blocks_under_jit_and_vmap():
    means = np.array([1.0, 2.5])
    with blocks_of(150):
        distance = eiv.criterion(moments, DATA, weighting=MATRIX, weights="w")
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(distance)))({"mean": means})
    gaps = np.average([DATA.y, DATA.y**2], axis=1, weights=DATA.w)[:, None] - [means, 2 * means**2]
    assert_allclose(values, np.sum(gaps * (MATRIX @ gaps), axis=0))
    assert_allclose(gradients["mean"], -2 * np.sum([[1, 1], 4 * means] * (MATRIX @ gaps), axis=0))


@pytest.mark.slow
def test_it_is_what_gmm_minimises():
    def wave(params, row):
        return jnp.exp(1j * row["y"])

    def transform(params, mean):
        return 1 / mean - (1 - 1j * params["mean"])

    estimate = eiv.gmm(wave, {"mean": 1.0}, DATA, transform=transform)
    distance = eiv.criterion(wave, DATA, transform, estimate.details["weight"])
    value, gradient = jax.value_and_grad(distance)(estimate.params)
    assert_allclose([value, gradient["mean"]], [estimate.details["criterion"], 0], atol=1e-12)


def test_bad_input():
    with pytest.raises(eiv.InputError, match=r'details\["weight"\]'):
        eiv.criterion(moments, DATA, weighting="two-step")
    with pytest.raises(eiv.InputError, match="must be functions"):
        eiv.criterion("moments", DATA)
    with pytest.raises(eiv.InputError, match=r"must be \(2, 2\)"):
        eiv.criterion(moments, DATA, weighting=np.eye(3))({"mean": 1.0})
    assert np.isnan(eiv.criterion(moments, DATA, weights=DATA.w - 1)({"mean": 1.0}))
