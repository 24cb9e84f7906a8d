"""How a function depends on its arguments, read from its operations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

CONSTANT, LINEAR, OTHER = 0, 1, 2

_PRODUCTS = {"mul", "dot_general"}
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "real", "imag", "complex", "convert_element_type"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "copy", "concatenate", "pad", "split", "tile"}
_LINEAR |= {"stack", "unstack", "slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"}
_LINEAR |= {"select_n", "div"}


def degrees(fn: Callable[..., PyTree], *examples: PyTree) -> PyTree:
    """For each leaf of the arguments, whether ``fn`` is `CONSTANT` in it, `LINEAR` (with an intercept) or `OTHER`.

    Whatever cannot be shown to be one of the first two is the last.
    """
    jaxpr = jax.make_jaxpr(lambda *args: fn(*args))(*examples).jaxpr  # a new function, which JAX has no trace of
    count = len(jaxpr.invars)
    found = [max(_follow(jaxpr, [int(j == at) for j in range(count)]), default=CONSTANT) for at in range(count)]
    return jax.tree.unflatten(jax.tree.structure(examples), found)


def _follow(jaxpr: Any, inputs: list[int]) -> list[int]:
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for equation in jaxpr.eqns:
        if any(own := [known.get(id(variable), CONSTANT) for variable in equation.invars]):
            known.update(zip(map(id, equation.outvars), _outputs(equation, own), strict=True))
    return [known.get(id(variable), CONSTANT) for variable in jaxpr.outvars]


def _outputs(equation: Any, inputs: list[int]) -> list[int]:
    name = equation.primitive.name
    if name == "jit":
        body = equation.params["jaxpr"]
        return _follow(getattr(body, "jaxpr", body), inputs)
    degree = sum(inputs) if name in _PRODUCTS else max(inputs) if name in _LINEAR else OTHER
    if name == "div" and inputs[1]:
        degree = OTHER
    return [min(degree, OTHER) if jnp.issubdtype(one.aval.dtype, jnp.inexact) else OTHER for one in equation.outvars]
