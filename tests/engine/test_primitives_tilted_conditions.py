"""`TiltedConditions`, and the `TiltedMeans` behind them, against autodiff of their plain definition."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import TiltedConditions
from numpy.testing import assert_allclose
from residual_cases import COUNTS, ONE_BAND, TWO_BANDS, WEIGHTS, band_average, estimate, residuals

import jaxeiv as eiv

EXPONENTS = ((0, 0), (1, 0), (0, 1), (1, 1))
BASES, LINES, STEPS = np.array([[0.0, 0.0], [0.3, 0.0]]), np.array([0, 1, 1]), np.array([0.9, 0.5, -0.7])
IMPORTANCE = np.array([0.5, 0.3, 0.2])


def transform(means):
    covariance = means[:, 3] / means[:, 0] - means[:, 1] * means[:, 2] / means[:, 0] ** 2
    return covariance[:1] - covariance[1:]


def conditions(slope, stretch, z, counts, bands, share_counts=None):
    points = jnp.stack([BASES[LINES], BASES[LINES] + jnp.outer(STEPS, jnp.append(slope, -1.0))], 1) * stretch
    monomials = jnp.column_stack([z[:, 0] ** a * z[:, 1] ** b for a, b in EXPONENTS])
    terms = jnp.exp(1j * jnp.einsum("nes,is->ine", points, z))[..., None] * monomials[:, None, None]
    found = band_average(jax.vmap(transform), terms, counts, bands, share_counts)
    return jnp.hstack([found.real, found.imag])


def plain_score(bands, slope, counts):
    """The criterion's derivative. The weight is at least squares, and the points stretch with the correlation."""
    z = residuals(counts)
    moments = z.T * (counts * WEIGHTS)[None] @ z / (counts @ WEIGHTS)
    terms = jax.jacrev(lambda own: conditions(moments[0, 1] / moments[0, 0], moments[0, 1], z, own, bands, counts))
    weight = jnp.linalg.inv(jnp.einsum("nai,nbi,i->nab", *[terms(counts)] * 2, counts)) * IMPORTANCE[:, None, None]
    value, derivative = jax.jvp(lambda slope: conditions(slope, moments[0, 1], z, counts, bands), (slope,), (1.0,))
    return jnp.einsum("na,nab,nb", derivative, weight, value), moments[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("bands", [ONE_BAND, TWO_BANDS], ids=["one band", "two"])
def test_the_minimum_its_influences_and_the_covariance_are_the_plain_ones(bands):
    def solve(z):
        moments = z.partialled.covariance / jnp.outer(z.scale, z.scale)
        tilted = TiltedConditions(z, BASES * moments[0, 1], LINES, STEPS * moments[0, 1], EXPONENTS, transform)
        start = moments[0, 1:] / moments[0, 0]
        found = tilted.minimum([start], tilted.weight(start, IMPORTANCE))
        details = z.sample.once(lambda: {"covariance": found.covariance(), "leverage": z.sample.mean(found.leverage)})
        return eiv.Solution(found.optimum.params, status=found.optimum.status, details=details)

    found = estimate(solve, bands)
    score = jax.jit(jax.value_and_grad(partial(plain_score, bands), (0, 1), has_aux=True))
    (at_minimum, stretch), (by_slope, by_counts) = score(found.params[0], COUNTS)
    assert by_slope > 0 and abs(at_minimum / by_slope) < 1e-10
    assert_allclose(found.influence[:, 0], -by_counts / by_slope, rtol=1e-6, atol=1e-11)
    assert found.details["leverage"] == pytest.approx(1)  # its mean is the number of slopes

    def at_estimate(counts):
        return conditions(found.params[0], stretch, residuals(counts), counts, bands, COUNTS).ravel()

    influences = jax.jit(jax.jacrev(at_estimate))(COUNTS)
    assert_allclose(found.details["covariance"], influences @ influences.T, rtol=1e-5, atol=1e-10)
