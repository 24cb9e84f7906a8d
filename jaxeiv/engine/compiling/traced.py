"""A user's function as what it computes, so that a program is keyed on that and not on the function's identity.

The same function gives another answer once a global that it reads has changed, and a ``lambda`` in a loop is a new
function each time with the same answer. Tracing one for a single row settles both.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import PyTree

from jaxeiv.engine.compiling.fingerprint import Fingerprint, digest, shapes_of
from jaxeiv.engine.compiling.forward_mode import with_forward_mode
from jaxeiv.engine.solving.optimizers import with_extra_args


@dataclass(frozen=True)
class _Graph:
    """The operations of a function. ``flat`` takes the arrays that it read, and then the leaves of its arguments."""

    flat: Callable[[list, list], list] = field(compare=False, repr=False)
    results: PyTree = field(compare=False, repr=False)
    fingerprint: Fingerprint
    arguments: Any
    shapes: tuple
    structure: Any  # of the results


class Traced(eqx.Module):
    """A function for arguments of fixed shapes. The arrays that it read are leaves, so new ones compile nothing."""

    values: list
    graph: _Graph = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        graph = self.graph
        leaves = graph.arguments.flatten_up_to(args)
        if (shapes := tuple(map(jnp.shape, leaves))) != graph.shapes:
            raise TypeError(f"the function was traced for shapes {graph.shapes}, not {shapes}")
        return graph.structure.unflatten(graph.flat(self.values, leaves))


def traced(fn: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """``fn`` as it is now, for arguments shaped like the ``examples``."""
    leaves, arguments = jax.tree.flatten(examples := shapes_of(examples))
    # JAX keeps the trace of a function that it has seen, so it must be shown a new one.
    trace, results = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
    values = [np.array(value) if isinstance(value, np.ndarray) else value for value in trace.consts]

    def as_traced(values: list, leaves: list) -> list:
        return eval_jaxpr(trace.jaxpr, values, *leaves)

    text = str(trace)
    flat = with_forward_mode(as_traced, jax.tree.leaves(results)) if "custom_vjp" in text else as_traced

    def with_derivative(values: list, leaves: list) -> PyTree:
        tangents = eqx.filter(leaves, eqx.is_inexact_array)
        return eqx.filter_jvp(lambda leaves: flat(values, leaves), (leaves,), (tangents,))

    # A custom derivative is Python code that has not run yet, and it too may read a global.
    probe, shapes = with_derivative if "custom_" in text else flat, shapes_of(values)
    fingerprint = Fingerprint(fn, lambda: digest(probe, shapes, leaves), trace_always=True)
    signature = arguments, tuple(leaf.shape for leaf in leaves), jax.tree.structure(results)
    return Traced(values, _Graph(flat, results, fingerprint, *signature))


@dataclass(frozen=True)
class KeyedOptimizer:
    """An optax optimizer that equals any other that takes the same steps."""

    optimizer: Any = field(compare=False, repr=False)
    fingerprint: Fingerprint


def keyed_optimizer(optimizer: Any, params: PyTree) -> KeyedOptimizer | None:
    """``optimizer`` for parameters shaped like ``params``. A line search takes a function, so it cannot be `Traced`."""
    if optimizer is None:
        return None
    stepper, params = with_extra_args(optimizer), shapes_of(params)

    def loss(params: PyTree) -> Any:
        return sum(leaf.sum() for leaf in jax.tree.leaves(params))

    def step(params: PyTree, grad: PyTree, value: Any) -> PyTree:
        return stepper.update(grad, stepper.init(params), params, value=value, grad=grad, value_fn=loss)

    return KeyedOptimizer(stepper, Fingerprint(optimizer, lambda: digest(step, params, params, np.zeros(()))))
