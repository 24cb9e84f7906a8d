"""Joint cumulants, the log characteristic function's Hessian, and the sine and cosine behind it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from higher_moments import cumulant
from hypothesis import given
from hypothesis import strategies as st
from internals import cos_sin
from scipy import stats

from jaxeiv import moments

N = 60
DATA = np.random.default_rng(0).gamma(2.0, size=(N, 3)) @ np.triu(np.ones((3, 3)))
WEIGHTS = np.random.default_rng(1).integers(0, 4, N).astype(float)
seeds = st.integers(0, 2**31)


@jax.jit
def fifth_order(data, weights):
    return moments.joint_cumulants(data, 5, weights)


def cumulants(data, weights=WEIGHTS):
    found = jax.device_get(fifth_order(data, weights))
    assert len(found) == math.comb(8, 3) - 1
    return found


def test_cumulants_are_sums_over_partitions():
    for index, value in cumulants(DATA).items():
        assert value == pytest.approx(cumulant(DATA, np.repeat(range(3), index), WEIGHTS / WEIGHTS.sum()), rel=1e-7)


def test_cumulants_of_a_poisson_common_shock():
    """For (A + C, B + C), every mixed cumulant is the mean of C, and every pure one the mean of the sum."""
    a, b, c = (grid.ravel() for grid in np.mgrid[:30, :30, :30])
    chances = stats.poisson.pmf(a, 0.5) * stats.poisson.pmf(b, 1.5) * stats.poisson.pmf(c, 0.7)
    found = jax.jit(moments.joint_cumulants, static_argnums=1)(np.column_stack([a + c, b + c]), 8, chances)
    assert len(found) == math.comb(10, 2) - 1
    for (i, j), value in jax.device_get(found).items():
        assert value == pytest.approx(0.7 + 0.5 * (j == 0) + 1.5 * (i == 0), rel=1e-7)


@given(seeds)
def test_cumulants_scale_with_their_exponents_and_ignore_the_origin(seed):
    rng = np.random.default_rng(seed)
    scale = rng.choice([-1, 1], 3) * 10 ** rng.uniform(-6, 6, 3)
    before, after = cumulants(DATA), cumulants((DATA + rng.uniform(-1e4, 1e4, 3)) * scale)
    for index in before:
        if sum(index) > 1:
            assert after[index] / np.prod(scale**index) == pytest.approx(before[index], rel=1e-7)


@given(seeds)
def test_cumulants_of_independent_parts_add(seed):
    a, b = np.random.default_rng(seed).exponential(size=(2, 6, 3))
    left, right = np.repeat(a, 10, axis=0), np.tile(b[:5], (12, 1))  # every pairing, twice
    first, second, both = (cumulants(part, np.ones(N)) for part in (left, right, left + right))
    for index, value in both.items():
        assert value == pytest.approx(first[index] + second[index], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("p", "counts"), [(1, [1, 3, 6]), (2, [3, 10, 22])])
def test_the_number_of_cumulant_equations(p, counts):
    assert [len(moments.cumulant_equations(p + 1, order)) for order in (3, 4, 5)] == counts


def test_the_derivative_of_cumulants_is_that_of_finite_differences():
    raw = np.mean([np.prod(DATA[:, :2] ** np.array([r]), axis=1) for r in moments.multi_indices(2, 4)], axis=1)
    of_moments = jax.jit(jax.vmap(lambda raw: moments.cumulants_from_moments(raw, 2, 4)))
    steps = 1e-6 * np.diag(raw)
    expected = (of_moments(raw[None] + steps) - of_moments(raw[None] - steps)).T / 2e-6
    found = jax.jit(jax.jacrev(moments.cumulants_from_moments), static_argnums=(1, 2))(raw, 2, 4) * raw[None]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5)


def test_log_cf_hessian_is_the_hessian_of_the_plain_definition():
    points = np.vstack([np.zeros(3), 0.3 * np.random.default_rng(2).normal(size=(4, 3))])

    def log_cf(point):
        value = jnp.log(jnp.exp(1j * (DATA @ point)) @ WEIGHTS / WEIGHTS.sum())
        return value.real, value.imag

    real, imaginary = jax.jit(jax.vmap(jax.hessian(log_cf)))(points)
    found = jax.jit(moments.log_cf_hessian)(DATA, points, WEIGHTS)
    np.testing.assert_allclose(found, real + 1j * imaginary, rtol=1e-9, atol=1e-10)

    samples = np.stack([np.repeat(DATA, WEIGHTS.astype(int), axis=0) + shift for shift in (0.0, 1e6)])
    by_sample = jax.jit(jax.vmap(moments.log_cf_hessian, (0, None)))(samples, points[1])
    np.testing.assert_allclose(by_sample, [found[1]] * 2, rtol=1e-7)


def test_cos_sin_and_its_slope_match_numpy():
    rng = np.random.default_rng(3)
    angles = np.append(rng.normal(size=5000) * 10 ** rng.uniform(-8, 8, 5000), np.pi / 2 * np.arange(-40, 41))
    values, slopes = jax.jit(lambda a: jax.jvp(cos_sin, (a,), (jnp.ones_like(a),)))(angles)
    np.testing.assert_allclose(values, [np.cos(angles), np.sin(angles)], rtol=0, atol=1e-15)
    np.testing.assert_allclose(slopes, [-np.sin(angles), np.cos(angles)], rtol=0, atol=1e-15)
