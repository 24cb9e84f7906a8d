"""A function that is taken for linear is solved in one step, so none may be taken for it wrongly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import degrees

CONSTANT, LINEAR, OTHER = 0, 1, 2


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda b, x: jnp.exp(x), (CONSTANT, OTHER)),
        (lambda b, x: jnp.outer(x, x) * (1 - x @ b), (LINEAR, OTHER)),
        (lambda b, x: jnp.append(-b, 1.0)[np.array([2, 0])] / x, (LINEAR, OTHER)),
        (lambda b, x: jnp.where(x > 0, b, 0.0).at[0].set(b.mean()), (LINEAR, OTHER)),
        (jax.jit(lambda b, x: jnp.stack([2 * b, b[::-1]])), (LINEAR, CONSTANT)),
        (lambda b, x: b[0] * b[1] * x, (OTHER, LINEAR)),
        (lambda b, x: x / b, (OTHER, LINEAR)),
        (lambda b, x: jnp.where(b > 0, x, 0.0), (OTHER, LINEAR)),
        (lambda b, x: b.astype(int) * x, (OTHER, LINEAR)),
        (lambda b, x: jnp.abs(b) + x, (OTHER, LINEAR)),
        (lambda b, x: jax.lax.stop_gradient(b) + x, (OTHER, LINEAR)),
        (lambda b, x: jax.lax.fori_loop(0, 2, lambda _, total: total * b, x), (OTHER, OTHER)),
    ],
)
def test_the_degree_in_each_argument(fn, expected):
    assert degrees(fn, np.ones(2), np.ones(2)) == expected
