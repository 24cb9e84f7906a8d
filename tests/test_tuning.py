"""The rewrites for a CPU must leave every result as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract_cases import CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import jaxeiv as eiv
from jaxeiv.core import compiling, devices
from jaxeiv.core.table import SUM_SCOPE

if not jax.__version__.startswith("0.10."):
    pytest.skip("programs are rewritten only for JAX 0.10", allow_module_level=True)

from jaxeiv.core.tuning import tuned

WIDE = np.random.default_rng(0).normal(size=(8, 8))

# Each takes one row's matrix to another, by way of some of the layout's rules or of an operation that has none.
STEPS = [
    jnp.transpose,
    jnp.sin,
    lambda a: a[::2, ::-1],
    lambda a: a * a[:1] + a[:, :1] * a[:1],
    lambda a: jnp.pad(a, ((1, 0), (0, 2)), constant_values=0.5)[:8, :8],
    lambda a: jnp.hstack([a, a.sum(1, keepdims=True)])[:, :8],
    lambda a: jnp.stack(jnp.unstack(a, axis=1)[::-1], axis=1),
    lambda a: jnp.vstack(jnp.split(a.ravel(), len(a))[::-1]),
    lambda a: a @ a.T / 4,
    lambda a: WIDE[:7, : len(a)] @ a,
    lambda a: (a[:, :, None] * WIDE[: a.shape[1], :3]).sum(1),
    lambda a: jnp.einsum("ij,ijk->ik", a, jnp.broadcast_to(WIDE[: a.shape[1], :5], (*a.shape, 5))),
    lambda a: jnp.outer(a[0], a[:, 0]),
    lambda a: jnp.where(a > 0, a, a.max()),
    lambda a: jnp.cumsum(a, 1)[np.array([0, 0, -1])],
    lambda a: jnp.exp(1j * a).imag + (a > 0).sum(0),
    lambda a: lax.fori_loop(0, 2, lambda _, b: b + b.mean(), a),
]


def summed_over_blocks(fn, data):
    def step(total, block):
        return total + jnp.tensordot(jax.vmap(fn)(block), block[:, 0, 0], (0, 0)), None

    with jax.named_scope(f"{SUM_SCOPE}{data.shape[1]}"):
        return lax.scan(jax.checkpoint(step), jnp.zeros(jax.eval_shape(fn, data[0, 0]).shape), data)[0]


def count_loops(fn, *args):
    return jax.jit(fn).lower(*args).as_text().count("stablehlo.while")


@settings(max_examples=20)
@given(steps=st.lists(st.sampled_from(STEPS), min_size=1, max_size=5), rows=st.sampled_from([1, 3, 5, 11]))
def test_any_sum_and_its_derivatives_are_unchanged(steps, rows):
    """With 3 or 5 rows to a block, other axes have that length too."""

    def value(scale, data):
        def term(row):
            row *= scale
            for step in steps:
                row = step(row)
            return row

        return summed_over_blocks(term, data)

    def program(args):
        return value(*args), jax.jacfwd(value)(*args), jax.jacrev(lambda scale: value(scale, args[1])[0])(args[0])

    args = np.linspace(0.5, 1, 5), np.random.default_rng(rows).normal(size=(2, rows, 3, 5))
    for found, expected in zip(jax.jit(lambda a: tuned(program, a, False))(args), jax.jit(program)(args), strict=True):
        assert_allclose(found, expected, rtol=0, atol=1e-11 * (1 + np.abs(expected).max()))


def test_only_passes_that_do_not_wait_for_each_other_share_a_loop():
    def program(data):
        first, other = summed_over_blocks(jnp.sin, data), summed_over_blocks(jnp.cos, data)
        return other, summed_over_blocks(lambda row: row - first, data)

    data = np.random.default_rng(0).normal(size=(4, 7, 2, 3))
    assert (count_loops(program, data), count_loops(lambda a: tuned(program, a, False), data)) == (3, 2)
    assert_allclose(tuned(program, data, False), program(data), rtol=1e-12)


def test_a_callers_derivative_keeps_custom_rules_and_closed_over_values():
    @jax.custom_jvp
    def rounded(a):
        return jnp.round(a)

    rounded.defjvp(lambda primals, tangents: (rounded(*primals), tangents[0]))
    data = np.random.default_rng(0).normal(size=(2, 7, 1, 1))

    def total(shift):
        return tuned(lambda a: summed_over_blocks(lambda row: rounded(row + shift), a), data, True).sum()

    assert_allclose(jax.grad(jax.jit(total))(0.3), data.sum())
    shifts = np.array([0.3, 2.0])
    assert_allclose(jax.vmap(total)(shifts), np.round(data.ravel() + shifts[:, None]) @ data.ravel())


@pytest.mark.parametrize("one_by_one", [True, False])
def test_a_derivative_of_a_batch_keeps_its_axes(one_by_one):
    """One output is the same for the whole batch, and vmap puts the other's batch last. All axes have one length."""
    data, scales = np.random.default_rng(0).normal(size=(2, 7, 3, 3)), np.arange(9.0).reshape(3, 3)

    def program(scale):
        return summed_over_blocks(jnp.cos, data), summed_over_blocks(lambda row: jnp.sin(row @ scale), data)

    def slopes(fn):
        return jax.jacrev(jax.vmap(jax.jit(fn)))(scales)

    for found, expected in zip(slopes(lambda scale: tuned(program, scale, one_by_one)), slopes(program), strict=True):
        assert_allclose(found, expected, atol=1e-12)


def test_a_batch_of_tuned_fits_equals_plain_ones_with_their_diagnostics(monkeypatch):
    case = CASES["lewbel"]
    data_sets = [case.arrays(seed=seed) | {"cluster": np.arange(600) // 4} for seed in range(3)]
    plain = [eiv.estimate(case.estimator, **data) for data in data_sets]
    monkeypatch.setattr(devices, "block_rows", lambda *_: 250)
    asked, is_tuned = [], compiling._is_tuned
    monkeypatch.setattr(compiling, "_is_tuned", lambda *args: asked.append(is_tuned(*args)) or asked[-1])
    batch = jax.vmap(lambda data: eiv.estimate(case.estimator, **data))(jax.tree.map(stack, *data_sets))
    assert asked == [True]
    assert_allclose(batch.conf_int(), [one.conf_int() for one in plain], rtol=1e-9)
    assert_same(batch, jax.tree.map(stack, *plain))


def test_users_moments_may_hold_loops_branches_and_random_draws(monkeypatch):
    def moments(params, row):
        level = lax.scan(lambda total, t: (total / 2 + t * params[0], None), 0.0, jnp.arange(3.0), reverse=True)[0]
        draws = level + params[1] * jax.random.normal(jax.random.fold_in(jax.random.key(0), row["id"]), (5,))
        middle = lax.cond(row["id"] % 2 == 0, jnp.max, jnp.mean, draws)
        return jnp.array([row["y"] - middle, row["y"] ** 2 - jnp.mean(draws**2), jnp.sin(row["y"] - middle)])

    data = {"y": 1 + np.random.default_rng(0).normal(size=200), "id": np.arange(200)}
    plain = eiv.gmm(moments, np.ones(2), data, weighting=np.eye(3))
    monkeypatch.setattr(compiling, "_is_tuned", lambda *_: True)
    assert plain.ok
    assert_same(eiv.gmm(moments, np.ones(2), data, weighting=np.eye(3)), plain)


def stack(*arrays):
    return np.stack(arrays)


def assert_same(first, second):
    for found, expected in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-14)
