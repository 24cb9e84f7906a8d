"""Choose the arrays of a block that are worth keeping in memory.

XLA fuses a cheap operation into everything that reads it, however long the chain of such operations is, and so may
compute one number dozens of times.
"""

import math
from collections import defaultdict
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from jaxeiv.core.tuning.jaxprs import ELEMENTWISE, bind, interpret, shape, variables

_VIEWS = {"reshape", "squeeze", "broadcast_in_dim", "slice", "dynamic_slice", "split", "unstack", "stop_gradient"}
_STORED_ANYWAY = {"dot_general", "scatter-add"}
_STORING = 3  # what it costs to write a number and read it again, in operations

_barrier = jax.jit(lax.optimization_barrier)


def _held(value: Array) -> Any:
    """The CPU compiler drops a bare barrier before it fuses, but not a call that it may not inline."""
    return set_xla_metadata(_barrier(value), inlineable="false")


def _size(atom: Any) -> int:
    return max(math.prod(shape(atom)), 1)


def holding(jaxpr: Jaxpr, rows: int, *args: Any) -> list:
    """Evaluate ``jaxpr``, and hold each array of ``rows`` rows that would cost more to compute again."""
    reads, cost = defaultdict(float), defaultdict(float)  # both for one entry of an array
    for eqn in reversed(jaxpr.eqns):
        name = eqn.primitive.name
        for var in variables(eqn.invars):
            if name in _VIEWS or name == "transpose":
                reads[var] += sum(reads[out] * _size(out) for out in eqn.outvars) / _size(var)
            else:
                reads[var] += _size(eqn.outvars[0]) / _size(var) if name in ELEMENTWISE else 1

    def apply(eqn: JaxprEqn, args: list) -> list:
        name = eqn.primitive.name
        if name == "reshape" and any(cost[var] for var in variables(eqn.invars)) and rows not in shape(eqn.outvars[0]):
            args = [_held(args[0])]  # fused with it, the loop would have to work out each row from a longer index
        results = bind(eqn, args)
        for i, var in enumerate(eqn.outvars):
            if rows not in shape(var) or name in _STORED_ANYWAY:
                continue
            cost[var] = sum(cost[operand] for operand in variables(eqn.invars)) + (name not in _VIEWS)
            strided = name == "transpose" and shape(var)[-1] != shape(eqn.invars[0])[-1] and _size(var) > rows
            wasted = 0 if name == "broadcast_in_dim" else cost[var] * (reads[var] - 1)
            if strided or name == "gather" or wasted >= _STORING:
                results[i], cost[var] = _held(results[i]), 0
        return results

    return interpret(jaxpr, args, apply)
