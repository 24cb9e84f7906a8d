"""A user's function as what it computes, so that a program is keyed on that and not on the function's identity.

The same function gives another answer once a global that it reads has changed, and a ``lambda`` in a loop is a new
function each time with the same answer. Tracing one for a single row settles both.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, PyTree

from jaxeiv.engine.compiling.fingerprint import fingerprint, shapes_of
from jaxeiv.engine.compiling.forward_mode import with_forward_mode
from jaxeiv.engine.solving.optimizers import Criterion, first_state, update

_Value = TypeVar("_Value")
_traces: ContextVar[dict[Hashable, Any]] = ContextVar("traces")


@dataclass(frozen=True)
class Graph:
    """The operations of a function. ``flat`` takes the arrays that it read, and then the leaves of its arguments."""

    flat: Callable[[list, list], list] = field(compare=False, repr=False)
    constants: list = field(compare=False, repr=False)  # the shapes of those arrays
    examples: tuple = field(compare=False, repr=False)  # and of the arguments
    results: PyTree = field(compare=False, repr=False)
    fingerprint: str
    arguments: Any
    shapes: tuple
    structure: Any  # of the results


class Traced(eqx.Module):
    """A function for arguments of fixed shapes. The arrays that it read are leaves, so new ones compile nothing."""

    values: list
    graph: Graph = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        graph = self.graph
        leaves = graph.arguments.flatten_up_to(args)
        if (shapes := tuple(map(jnp.shape, leaves))) != graph.shapes:
            raise TypeError(f"the function was traced for shapes {graph.shapes}, not {shapes}")
        return graph.structure.unflatten(graph.flat(self.values, leaves))


def traced(fn: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """``fn`` as it is now, for arguments shaped like the ``examples``. It may be differentiated in either mode."""
    trace = _Trace.of(fn, shapes_of(examples))
    text = str(trace.closed)
    flat = with_forward_mode(trace.flat, jax.tree.leaves(trace.results)) if "custom_vjp" in text else trace.flat
    return trace.keyed(flat, with_derivative="custom_" in text)


def in_either_mode(fn: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """``fn`` itself, or `traced` if only that can be differentiated in forward mode."""
    return traced(fn, *examples) if "custom_vjp" in str(_Trace.of(fn, shapes_of(examples)).closed) else fn


def traced_program(fn: Callable[[list], PyTree], arrays: list, transformed: bool) -> Traced:
    """The same for a whole program, which the caller may yet differentiate if it is being ``transformed``."""
    trace = _Trace.of(fn, (arrays,))
    return trace.keyed(trace.flat, with_derivative=transformed)


class _Trace(NamedTuple):
    closed: Any  # a jaxpr, with the arrays that it read
    examples: tuple
    results: PyTree

    @classmethod
    def of(cls, fn: Callable[..., PyTree], examples: tuple) -> "_Trace":
        # JAX keeps the trace of a function that it has seen, so it must be shown a new one.
        closed, results = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
        return cls(closed, shapes_of(examples), results)

    @property
    def flat(self) -> Callable[[list, list], list]:
        jaxpr = self.closed.jaxpr
        return lambda values, leaves: eval_jaxpr(jaxpr, values, *leaves)

    def keyed(self, flat: Callable[[list, list], list], with_derivative: bool) -> Traced:
        """A custom derivative is Python code that has not run yet, and it too may read a global."""
        leaves, arguments = jax.tree.flatten(self.examples)
        values = [np.array(value) if isinstance(value, np.ndarray) else value for value in self.closed.consts]

        def derivative(values: list, leaves: list) -> PyTree:
            tangents = eqx.filter(leaves, eqx.is_inexact_array)
            return eqx.filter_jvp(lambda leaves: flat(values, leaves), (leaves,), (tangents,))

        key = fingerprint(derivative if with_derivative else flat, shapes_of(values), leaves)
        signature = arguments, tuple(leaf.shape for leaf in leaves), jax.tree.structure(self.results)
        return Traced(values, Graph(flat, shapes_of(values), self.examples, self.results, key, *signature))


@contextmanager
def traced_once() -> Iterator[None]:
    """A stretch, such as a bootstrap, in which none of the user's own statements run, so that a trace stays right."""
    token = _traces.set(_traces.get({}))
    try:
        yield
    finally:
        _traces.reset(token)


def remembered(key: Hashable, trace: Callable[[], _Value]) -> _Value:
    """``trace()``, or within `traced_once` what it gave before for the same ``key``."""
    known = _traces.get({})
    if key not in known:
        known[key] = trace()
    return known[key]


@dataclass(frozen=True)
class KeyedOptimizer:
    """An optax optimizer that equals any other that takes the same steps."""

    optimizer: Any = field(compare=False, repr=False)
    fingerprint: str


def keyed_optimizer(optimizer: Any, params: PyTree) -> KeyedOptimizer | None:
    """``optimizer`` for parameters shaped like ``params``. A line search takes a function, so it cannot be `Traced`."""
    if optimizer is None:
        return None
    params = shapes_of(params)

    def loss(params: PyTree) -> Array:
        return sum((jnp.sin(leaf).sum() for leaf in jax.tree.leaves(params)), jnp.zeros(()))

    def step(params: PyTree, grad: PyTree, value: Array) -> PyTree:
        criterion = Criterion(value, grad, loss, loss, lambda params, _: jax.grad(loss)(params))
        return update(optimizer, first_state(optimizer, params), params, criterion)

    return KeyedOptimizer(optimizer, fingerprint(step, params, params, np.zeros(())))
