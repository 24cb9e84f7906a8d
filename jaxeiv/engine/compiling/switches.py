"""Finding switches in the trace of a function of the parameters and a row: comparisons, signs, rounding and the like.

Only a function with a switch can have a step. It may still be continuous, as Huber's score is.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import PyTree

# JAX does not export these types from its stable interface.
Jaxpr = Any
JaxprEqn = Any
Var = Any

ROUNDINGS = {"sign", "floor", "ceil", "round", "rem"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_KEEP_POSITIVE = {"add", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze"}


class Reads(Flag):
    """What a value depends on, and how."""

    NOTHING = 0
    ROW = auto()
    PARAMETERS = auto()
    DERIVATIVE = auto()  # it has one in the parameters
    SWITCH = auto()  # on the parameters and the row together
    SIGNED = auto()  # it may be negative


_MOVING = Reads.PARAMETERS | Reads.DERIVATIVE | Reads.SIGNED


def reads_of(fn: Callable[[PyTree, PyTree], PyTree], params: PyTree, row: PyTree, closed_over: bool = False) -> Reads:
    """What ``fn(params, row)`` depends on. With ``closed_over``, the parameters are the tracers that it reads."""
    closed = jax.make_jaxpr(lambda *args: fn(*args))(params, row)
    arguments = [Reads.SIGNED if closed_over else _MOVING for _ in jax.tree.leaves(params)]
    arguments += [Reads.ROW | Reads.SIGNED for _ in jax.tree.leaves(row)]
    constants = [_MOVING if closed_over and isinstance(one, Tracer) else Reads.SIGNED for one in closed.consts]
    return _joined(_follow(closed.jaxpr, arguments, constants))


def _joined(reads: Sequence[Reads]) -> Reads:
    return reduce(or_, reads, Reads.NOTHING)


def _follow(jaxpr: Jaxpr, arguments: Sequence[Reads], constants: Sequence[Reads] = ()) -> list[Reads]:
    known = dict(zip(map(id, jaxpr.invars), arguments, strict=True))
    known |= dict(zip(map(id, jaxpr.constvars), constants, strict=False))
    pieced = pieces_of_normal_cdf(jaxpr)
    for equation in jaxpr.eqns:
        inputs = [known.get(id(variable), Reads.SIGNED) for variable in equation.invars]
        harmless = any(id(variable) in pieced for variable in equation.invars) and _compares_with_number(equation)
        known.update(zip(map(id, equation.outvars), _outputs(equation, inputs, harmless), strict=True))
    return [known.get(id(variable), Reads.SIGNED) for variable in jaxpr.outvars]


def _outputs(equation: JaxprEqn, inputs: list[Reads], harmless: bool) -> list[Reads]:
    name, inner, joined = equation.primitive.name, list(bodies(equation)), _joined(inputs)
    if name.startswith("custom_") and len(inputs) == 1:  # a special function, which may be computed in pieces
        return [joined | Reads.SIGNED] * len(equation.outvars)
    if name in _CALLS:
        return _follow(inner[0], inputs)
    for body in inner:  # in a loop or a branch, anything may come to depend on anything
        joined |= _joined(_follow(body, [joined] * len(body.invars)))

    moving = {id(v) for v, one in zip(equation.invars, inputs, strict=True) if is_real(v) and Reads.PARAMETERS in one}
    guard = name == "is_finite" or name in ("eq", "ne") and len(moving) < 2
    certain = _compares_with_number(equation, 0) and Reads.SIGNED not in inputs[0]
    switches = moving and Reads.ROW in joined and not (harmless or guard or certain)
    flat = joined & ~Reads.DERIVATIVE | Reads.SIGNED | (Reads.SWITCH if switches else Reads.NOTHING)
    smooth = joined & ~Reads.SIGNED if name == "exp" else joined if name in _KEEP_POSITIVE else joined | Reads.SIGNED
    if name in ROUNDINGS:
        return [flat | joined if name == "rem" else flat]
    return [smooth if is_real(variable) else flat for variable in equation.outvars]


def _compares_with_number(equation: JaxprEqn, number: float | None = None) -> bool:
    if equation.primitive.name not in ("lt", "le", "gt", "ge") or not hasattr(last := equation.invars[1], "val"):
        return False
    return number is None or bool(last.val == number)


def is_real(variable: Var) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def bodies(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The traces that an operation calls."""
    for value in equation.params.values():
        for one in value if isinstance(value, tuple) else [value]:
            if hasattr(one, "eqns"):
                yield getattr(one, "jaxpr", one)


def pieces_of_normal_cdf(jaxpr: Jaxpr) -> set[int]:
    """It chooses between ``erf(w)`` and ``erfc(abs(w))``, which is smooth. These are the variables that it tests."""

    def read_by(name: str) -> set[int]:
        return {id(equation.invars[0]) for equation in jaxpr.eqns if equation.primitive.name == name}

    pairs = [(id(one.invars[0]), id(one.outvars[0])) for one in jaxpr.eqns if one.primitive.name == "abs"]
    return {key for pair in pairs if pair[0] in read_by("erf") and pair[1] in read_by("erfc") for key in pair}
