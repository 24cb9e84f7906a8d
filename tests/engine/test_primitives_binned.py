"""Binned means, against autodiff of their plain definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import binned_means
from numpy.testing import assert_allclose

import jaxeiv as eiv

N, AXIS = 60, np.linspace(-1.5, 1.5, 4)  # some rows fall outside the grid


def place(x, centre):
    return eiv.moments.grid_shares(x - centre, AXIS)


def values(x, y, centre):
    return jnp.append(x * centre, y)


class Binned(eiv.Estimator):
    """Both the nodes and the values use an earlier mean."""

    def solve(self, sample):
        centre, size = sample.mean(lambda row: row.x), len(AXIS) ** len(sample.pivot.x)
        means = binned_means(sample, lambda row: place(row.x, centre), lambda row: values(row.x, row.y, centre), size)
        return eiv.Solution(means.ravel())


@pytest.mark.parametrize("p", [1, 2])
def test_values_and_influences(p):
    rng = np.random.default_rng(p)
    x, y, weights = 1 + rng.normal(size=(N, p)), rng.normal(size=N), rng.uniform(0.5, 2, N)

    def plain(counts):
        mass = counts * weights / (counts @ weights)

        def of_row(x, y, centre):
            nodes, shares = place(x, centre)
            return jnp.zeros((len(AXIS) ** p, p + 1)).at[nodes].add(jnp.outer(shares, values(x, y, centre))).ravel()

        return mass @ jax.vmap(of_row, (0, 0, None))(x, y, mass @ x)

    found = eiv.estimate(Binned(), y, x, weights=weights, influence=True)
    assert_allclose(found.params, jax.jit(plain)(np.ones(N)), atol=1e-14)
    assert_allclose(found.influence, jax.jit(jax.jacfwd(plain))(np.ones(N)).T, atol=1e-14)
