"""The score averaged over normal noise, whose derivatives come from the heat equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import FAMILIES, smoothed_score

import jaxeiv as eiv


@pytest.mark.parametrize("family", ["linear", "logit", "probit", "poisson"])
def test_a_smoothed_score_has_the_derivatives_of_its_integral(family):
    points, weights = np.polynomial.hermite_e.hermegauss(40)

    def integral(at):
        index, variance, y = at
        scores = jax.vmap(jax.value_and_grad(lambda index: eiv.moments.glm_score(family, index, y)))
        return jnp.stack(scores(index + jnp.sqrt(variance) * points)) @ weights / weights.sum()

    def smoothed(at):
        return jnp.stack(smoothed_score(FAMILIES[family], (0, 1), *at))

    at = jnp.array([0.7, 0.2, 0.3])
    found, expected = (jax.jit(lambda at, fn=fn: (fn(at), jax.jacrev(fn)(at)))(at) for fn in (smoothed, integral))
    np.testing.assert_allclose(np.column_stack(found), np.column_stack(expected), atol=1e-6)
