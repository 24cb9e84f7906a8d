"""A program is keyed on what a user's function computes: never a stale answer, and no needless compile."""

import gc
import os
import weakref
from collections import deque
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from compiles import counting_compiles
from contract_cases import CASES
from curve_cases import START, bump
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeiv as eiv
from jaxeiv.engine.compiling import programs
from jaxeiv.engine.compiling.compiled import compiled
from jaxeiv.engine.compiling.reachable import reachable_state
from jaxeiv.engine.compiling.traced import keyed_optimizer, traced

Y = np.arange(1.0, 8.0)  # with a mean of 4
rate = 1.0


def scaled_mean(mean, y):
    return jnp.array([rate * y - mean])


def test_a_global_an_attribute_and_an_array_are_read_at_each_call(monkeypatch):
    settings, array = SimpleNamespace(rate=1.0), np.ones(1)
    functions = scaled_mean, lambda mean, y: jnp.array([settings.rate * y - mean]), lambda mean, y: array * y - mean
    assert_allclose([eiv.gmm(moments, 0.0, Y).params for moments in functions], 4)
    monkeypatch.setitem(globals(), "rate", 2.0)
    settings.rate = array[0] = 2.0
    assert_allclose([eiv.gmm(moments, 0.0, Y).params for moments in functions], 8)


def test_a_transform_and_a_branch_too():
    power = 2

    def transform(root, means):
        return root**power - means if power else root - means

    found = []
    for power in 2, 0:  # noqa: B007
        found.append(eiv.gmm(lambda _, y: y[None], 1.0, Y, transform=transform).params)
    assert_allclose(found, [2, 4])


def test_a_lambda_and_an_optimizer_in_a_loop_make_one_program():
    def fit(shift):
        return eiv.gmm(lambda mean, y: y + shift - mean, 0.0, Y, optimizer=optax.adam(0.1)).params

    fit(np.zeros(1))
    held = len(programs._recent)
    with counting_compiles() as compiles:
        assert_allclose([fit(shift) for shift in np.arange(20.0)[:, None]], 4 + np.arange(20), rtol=1e-6)
    assert (compiles, len(programs._recent)) == ([], held)


def test_optimizers_differ_by_what_they_do():
    def key(optimizer):
        return keyed_optimizer(optimizer, np.zeros(2))

    step = [0.1]
    scheduled = optax.sgd(lambda _: step[0])
    before, step[0] = key(scheduled), 0.2
    assert before != key(scheduled) and key(optax.adam(0.1)) != key(optax.adam(0.2))
    assert key(optax.lbfgs()) == key(optax.lbfgs()) != key(optax.lbfgs(memory_size=3))


def test_what_is_hidden_in_a_nested_function_or_a_custom_derivative_counts():
    def nested(value):
        return traced(lambda x: jax.jit(lambda x: x[0] * np.append(np.ones(999), value))(x), np.zeros(2)).graph

    def with_rule(value):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda primals, tangents: (primals[0], value * tangents[0]))
        return traced(same, np.zeros(2)).graph

    for graph in nested, with_rule:
        assert graph(1.5) == graph(1.5) != graph(1.5 + 1e-15)


OPERATIONS = [jnp.add, jnp.multiply, jnp.maximum, jnp.logaddexp, lambda x, c: jnp.abs(x) ** c, lambda x, c: c - x]
recipes = st.lists(st.tuples(st.sampled_from(OPERATIONS), st.sampled_from([0.5, 1, 2.0])), min_size=1, max_size=2)


@given(recipes, recipes)
def test_equal_keys_mean_that_one_graph_gives_both_answers(first, second):
    def function(recipe):
        return lambda x: [x := operation(x, constant) for operation, constant in recipe]

    x = np.array([-1.0, 0.3])
    one, other = (traced(function(recipe), x) for recipe in (first, second))
    shared = type(one)(other.values, one.graph if one.graph == other.graph else other.graph)
    assert_allclose(shared(x), function(second)(x), rtol=1e-14)


def test_a_value_that_is_closed_over_has_derivatives():
    assert_allclose(jax.grad(lambda s: eiv.gmm(lambda mean, y: (s * y - mean)[None], 0.0, Y).params)(2.0), 4)


def test_a_function_with_a_callback_is_keyed_on_what_it_can_read():
    def moments(shift):
        def moved(y):
            return np.asarray(y) + shift

        return lambda mean, y: jax.pure_callback(moved, y, y, vmap_method="expand_dims")[None] - mean

    assert traced(moments(1), Y[0], Y[0]).graph == traced(moments(1), Y[0], Y[0]).graph
    assert traced(moments(1), Y[0], Y[0]).graph != traced(moments(2), Y[0], Y[0]).graph


class Settings:
    shared = 1

    def __init__(self):
        self.own, self.table = 1, {"rates": [np.ones(2)]}

    @property
    def doubled(self):
        return 2 * scaled_mean(0, 1)


@pytest.mark.parametrize(
    "change",
    [
        lambda settings, patch: patch.setattr(settings, "own", 1.0),
        lambda settings, patch: patch.setattr(Settings, "shared", 2),
        lambda settings, patch: patch.setitem(globals(), "rate", 2.0),
        lambda settings, patch: patch.setitem(globals(), "scaled_mean", lambda *_: 0),
        lambda settings, patch: settings.table["rates"][0].fill(2),
    ],
)
def test_any_change_within_reach_of_some_code_is_seen(change, monkeypatch):
    code = partial(getattr, settings := Settings(), "doubled")
    before = reachable_state(code)
    assert before is not None and before == reachable_state(code)
    change(settings, monkeypatch)
    assert reachable_state(code) != before


def test_state_that_cannot_be_seen_is_not_guessed_at():
    rng, queue = np.random.default_rng(0), deque([1])
    hidden = [lambda: os.environ, lambda: rng, lambda: queue, lambda: np.random.rand(), lambda: globals()["rate"]]
    assert [reachable_state(code) for code in hidden] == [None] * len(hidden)
    assert None not in map(reachable_state, [CASES["newcomer"].estimator, optax.lbfgs()])  # these need no tracing


def test_a_users_estimator_that_reads_hidden_state_is_traced(monkeypatch):
    class Scaled(eiv.Estimator):
        def solve(self, sample):
            return eiv.Solution(float(os.environ["RATE"]) * sample.mean(lambda row: row.x))

    for value, new_programs in ("1", 1), ("2", 1), ("1", 0):
        monkeypatch.setenv("RATE", value)
        with counting_compiles() as compiles:
            assert_allclose(eiv.estimate(Scaled(), Y, Y).params, 4 * float(value))
        assert compiles.count("jit(_estimate)") == new_programs


def test_a_users_estimator_reads_its_globals_at_each_call(monkeypatch):
    class Scaled(eiv.Estimator):
        def solve(self, sample):
            return eiv.Solution(rate * sample.mean(lambda row: row.x))

    assert_allclose(eiv.estimate(Scaled(), Y, Y).params, 4)
    with counting_compiles() as compiles:
        assert_allclose(eiv.estimate(Scaled(), Y, 3 * Y).params, 12)
    monkeypatch.setitem(globals(), "rate", 2.0)
    assert_allclose(eiv.estimate(Scaled(), Y, Y).params, 8)
    assert not compiles


@pytest.mark.slow
@pytest.mark.parametrize("kind", [eiv.Sieve, eiv.WangHsiao])
def test_a_curve_reads_its_globals_at_each_call(kind, monkeypatch):
    estimator, arrays = kind(lambda x, params: rate * bump(x, params), START), CASES["sieve"].arrays()
    before = eiv.estimate(estimator, **arrays)
    monkeypatch.setitem(globals(), "rate", 2.0)
    after = eiv.estimate(estimator, **arrays)
    assert_allclose(2 * float(after.params["a"]), before.params["a"], rtol=1e-4)


def test_only_the_most_recent_programs_stay_in_memory(monkeypatch):
    monkeypatch.setattr(programs, "MOST_IN_MEMORY", 2)
    monkeypatch.setattr(programs, "_recent", type(programs._recent)())
    doubled = compiled(lambda x: 2 * x)
    doubled(np.zeros(1))
    (first,) = (weakref.ref(program) for program in programs._recent.values())
    doubled(np.zeros(2)), doubled(np.zeros(3))
    gc.collect()
    assert first() is None and len(programs._recent) == 2
