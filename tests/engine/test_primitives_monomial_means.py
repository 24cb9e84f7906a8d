"""`MonomialMeans` against autodiff of its plain definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import MonomialMeans
from numpy.testing import assert_allclose
from residual_cases import ONE_BAND, TWO_BANDS, band_average, estimate, residuals, with_influences

import jaxeiv as eiv

EXPONENTS = eiv.moments.multi_indices(2, 3)
MATRIX, VECTOR = np.array([[1.0, -0.5, 0.0], [0.3, 1.0, 2.0]]), np.array([1.0, -2.0])


def transform(means):
    return jnp.stack([means[7] - means[4] * means[1], means[8] / means[3], jnp.exp(means[9] / 5)])


@pytest.mark.slow
@pytest.mark.parametrize("bands", [ONE_BAND, TWO_BANDS], ids=["one band", "two"])
def test_statistics_and_their_weight_matrix_have_the_plain_values_and_influences(bands):
    def value(counts):
        x, y = residuals(counts).T
        return band_average(transform, jnp.column_stack([x**a * y**b for a, b in EXPONENTS]), counts, bands)

    def plain(counts):
        influences = MATRIX @ jax.jacrev(value)(counts)
        return jnp.append(value(counts), jnp.linalg.solve(influences * counts[None] @ influences.T, VECTOR))

    def solve(z):
        means = MonomialMeans(z, EXPONENTS, transform)
        return eiv.Solution(jnp.append(means.value, means.weight(lambda value: MATRIX @ value).times(VECTOR)))

    found, (expected, influences) = estimate(solve, bands), with_influences(plain)
    assert_allclose(found.params, expected, rtol=1e-9)
    assert_allclose(found.influence, influences, rtol=1e-7, atol=1e-11)
