import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxeiv import moments

convolution_condition = jax.jit(moments.convolution_condition)
grid_shares = jax.jit(jax.vmap(moments.grid_shares, (0, None)))
V = np.linspace(-16, 16, 257)


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def binned(points, values, size):
    """The sums of ``values`` at the nodes of a grid whose steps are 1."""
    (nodes, shares), p = jax.device_get(grid_shares(points, np.arange(size))), points.shape[1]
    sums = np.zeros((size**p, values.shape[1]))
    np.add.at(sums, nodes, shares[..., None] * values[:, None])
    return sums.reshape(*[size] * p, -1)


@pytest.mark.parametrize("theta", [0.2, 0.5, 1.5])
def test_condition_matches_example_3_1_in_closed_form(theta):
    # g = exp(-θx²) and u ~ N(0, 1). With s = 1 + 2θ₀ and k = θ₀/s, m₁ = exp(-kv²)/√s and m₂ = v m₁/s. The integrand
    # is then (ξ - v - v/s) times a normal kernel in v of mean θξ/(θ + k). The printed result lacks the factor ξ.
    true = 0.5
    s = 1 + 2 * true
    m1 = np.exp(-true / s * V**2) / np.sqrt(s)
    xi = np.linspace(-32, 32, 513)
    d = theta + true + 2 * theta * true
    expected = np.sqrt(np.pi) * (true - theta) * xi * np.exp(-theta * true * xi**2 / d) / d**1.5
    found = convolution_condition(np.exp(-theta * V**2), V[:, None], m1, (V * m1 / s)[:, None], V[1] - V[0])
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(11,), (5, 4)])
def test_condition_matches_the_direct_double_sum(shape):
    rng = np.random.default_rng(0)
    nodes = grid(*[1.0 + 0.5 * np.arange(size) for size in shape])
    curve, m1, m2 = rng.normal(size=shape), rng.normal(size=shape), rng.normal(size=nodes.shape)
    expected = np.zeros((*[2 * size - 1 for size in shape], len(shape)))
    for i in np.ndindex(shape):
        for j in np.ndindex(shape):
            expected[tuple(np.add(i, j))] += 0.3 * curve[i] * (nodes[i] * m1[j] - m2[j])
    np.testing.assert_allclose(convolution_condition(curve, nodes, m1, m2, 0.3), expected, atol=1e-12)


def test_normalised_conditions_see_the_height_and_do_not_vanish_with_the_curve():
    m1, true, narrow = np.exp(-(V**2) / 4) / np.sqrt(2), np.exp(-(V**2) / 2), np.exp(-(V**2))  # for a standard normal u
    conditions = jax.jit(
        lambda curve: moments.normalised_conditions(curve, V, m1, (V / 2 * m1)[:, None], np.full(1, 0.2), 2)
    )
    np.testing.assert_allclose(conditions(true), 0, atol=1e-12)
    np.testing.assert_allclose(conditions(2 * true), np.r_[np.zeros(len(V)), np.sqrt(2 * np.pi), 0], atol=1e-12)
    np.testing.assert_allclose(conditions(1e-6 * narrow)[:-2], conditions(narrow)[:-2], atol=1e-12)
    assert np.abs(conditions(narrow)[:-2]).max() > 0.01


def test_deconvolution_recovers_a_skewed_law():
    # u is a mixture of two normals and g(x) = exp(-2x²), so that m₁ is a mixture of two bumps.
    parts = [(0.75, -0.4, 0.6), (0.25, 1.2, 0.9)]
    m1 = sum(share * np.sqrt(np.pi / 2) * stats.norm.pdf(V, -mean, np.hypot(sd, 0.5)) for share, mean, sd in parts)
    t, u = np.linspace(-10, 10, 101), np.linspace(-4, 4, 33)
    found, damping, density = jax.jit(moments.deconvolve)(np.exp(-2 * V**2), m1, V[None], t[None], u[None], 1e-9)
    expected = sum(share * np.exp(1j * mean * t - (sd * t) ** 2 / 2) for share, mean, sd in parts)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(damping, 1, atol=1e-8)
    np.testing.assert_allclose(
        density, sum(share * stats.norm.pdf(u, mean, sd) for share, mean, sd in parts), atol=1e-7
    )


@given(st.tuples(st.floats(-2, 9), st.floats(-2, 9)))
def test_bins_keep_the_mass_and_mean_of_points_inside_and_drop_the_rest(point):
    point = np.round(point, 6)
    shares = np.asarray(binned(point[None], np.ones((1, 1)), 8)).ravel()
    inside = ((point >= 0) & (point <= 7)).all()
    assert (shares >= -1e-15).all()
    assert shares.sum() == pytest.approx(float(inside))
    np.testing.assert_allclose(shares @ np.indices((8, 8)).reshape(2, -1).T, point * inside, atol=0.1)


@pytest.mark.parametrize(("p", "size"), [(1, 201), (2, 61)])
def test_binned_smoother_matches_least_squares_on_the_rows(p, size):
    rng = np.random.default_rng(1)
    v = rng.uniform(-3, 3, (2000, p))
    y = np.sin(v.sum(axis=1)) + 0.2 * rng.normal(size=2000)
    step, bandwidth = 6 / (size - 1), np.array([0.5, 0.7])[:p]
    mass, sums = np.moveaxis(np.asarray(binned((v + 3) / step, np.column_stack([np.ones(2000), y]), size)), -1, 0)
    fitted, density = jax.jit(moments.local_linear)(mass / 2000, sums[..., None] / 2000, bandwidth / step, 1e-9)
    fitted, density = np.asarray(fitted), np.asarray(density)
    for node in [(0, 0), (7, 40), (30, 22)]:
        gap = v - (step * np.array(node[:p]) - 3)
        kernel = stats.norm.pdf(gap, 0, bandwidth).prod(axis=1)
        root = np.sqrt(kernel)
        line = np.linalg.lstsq(root[:, None] * np.column_stack([np.ones(2000), gap]), root * y, rcond=None)[0]
        assert fitted[node[:p]][0] == pytest.approx(line[0], abs=2 * step**2)  # the error of binning is second order
        assert density[node[:p]] / step**p == pytest.approx(kernel.mean(), rel=2 * step**2)
