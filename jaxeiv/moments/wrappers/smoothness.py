"""Finding a step or a kink among the operations that a function applies to one of its arguments.

Autodiff takes the derivative of a step as 0, and the second derivative of a kink too. A correction by derivatives would
then quietly correct nothing. Two things pass as guards that the data rarely reach: a test for equality, and a limit on
a nonlinear quantity, such as a probability that is clipped. So do the pieces that smooth special functions are made of.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxeiv.engine.compiling.switches import ROUNDINGS, bodies, is_real, pieces_of_normal_cdf
from jaxeiv.engine.errors import InputError

_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy", "broadcast_in_dim"}
_LINEAR |= {"reshape", "squeeze", "transpose", "concatenate", "stack", "unstack", "split", "pad", "rev", "slice"}
_LINEAR |= {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"}
_LIMITS = {"max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k"}
_GUARDS = {"eq", "ne", "is_finite"}
_LINE, _CURVE = 1, 2


class _Dependence(NamedTuple):
    """How a value depends on the argument. One that does not has None in place of this."""

    degree: int  # `_LINE`, perhaps in pieces, or `_CURVE`; for a boolean, `_CURVE` marks a guard
    discrete: bool = False
    fault: str = ""
    positive: bool = False


def require_smooth(jaxpr: Any, names: Sequence[str]) -> None:
    """Raise unless the results depend smoothly on each argument. The arguments are the columns with these names."""
    for at, name in enumerate(names):
        arguments = [_Dependence(_LINE) if j == at else None for j in range(len(names))]
        results = [result for result in _follow(jaxpr, arguments) if result is not None]
        if not results:
            raise InputError(f"the function has no derivative in {name}, so nothing can be corrected; does it read it?")
        if fault := _joined(results).fault:
            raise InputError(
                f"the function has {fault} in {name}, which its derivatives do not show, so they cannot correct it. "
                "Use smooth functions, such as jax.nn.sigmoid for a step and jax.nn.softplus for a kink. For a "
                "mismeasured 0/1 variable use Misclassified, and with validated rows moments.prediction_powered"
            )


def _follow(jaxpr: Any, arguments: Sequence[_Dependence | None]) -> list[_Dependence | None]:
    known = {id(variable): one for variable, one in zip(jaxpr.invars, arguments, strict=True)}
    pieced, guarded = pieces_of_normal_cdf(jaxpr), set()
    for equation in jaxpr.eqns:
        inputs, name = [known.get(id(variable)) for variable in equation.invars], equation.primitive.name
        if any(id(variable) in pieced for variable in equation.invars) and name in ("abs", "lt", "gt", "ge"):
            known[id(equation.outvars[0])] = inputs[0] if name == "abs" else None
        elif name in ("eq", "lt", "gt") and any(id(variable) in guarded for variable in equation.invars):
            continue  # part of a guard's derivative
        elif any(inputs) and name != "stop_gradient":
            known.update(zip(map(id, equation.outvars), _outputs(equation, inputs), strict=True))
            if name in _LIMITS and _joined(inputs).degree == _CURVE:
                guarded |= {
                    id(variable) for variable in (*equation.invars, *equation.outvars) if known.get(id(variable))
                }
    return [known.get(id(variable)) for variable in jaxpr.outvars]


def _joined(inputs: Sequence[_Dependence | None]) -> _Dependence:
    moving = [one for one in inputs if one is not None]
    fault = next((one.fault for one in moving if one.fault), "")
    return _Dependence(max(one.degree for one in moving), fault=fault)


def _outputs(equation: Any, inputs: list[_Dependence | None]) -> list[_Dependence | None]:
    name, inner, joined = equation.primitive.name, list(bodies(equation)), _joined(inputs)
    if name == "cond":
        branches = zip(*(_follow(body, inputs[1:]) for body in inner), strict=True)
        return [_selected(inputs[0], cases) for cases in branches]
    if name in ("scan", "while"):  # anything that is carried may come to depend on the argument
        body = inner[0] if name == "scan" else getattr(equation.params["body_jaxpr"], "jaxpr", inner[-1])
        results = _follow(body, [joined if is_real(variable) else None for variable in body.invars])
        return [_joined([joined, *results])._replace(degree=_CURVE) if is_real(v) else None for v in equation.outvars]
    if len(inner) == 1 and name not in _LINEAR and len(inner[0].invars) == len(inputs):
        results = _follow(inner[0], inputs)
        if name.startswith("custom_"):  # a curve with its own derivative, such as softplus, may be computed in pieces
            return [one._replace(fault=joined.fault) if one and one.degree == _CURVE else one for one in results]
        return results
    return [_of_operation(name, inputs, variable, equation) for variable in equation.outvars]


def _of_operation(name: str, inputs: list[_Dependence | None], output: Any, equation: Any) -> _Dependence | None:
    joined, moving = _joined(inputs), [one for one in inputs if one is not None]
    if not is_real(output):
        degree = _CURVE if name in _GUARDS else min(one.degree for one in moving)
        return _Dependence(degree, discrete=True)
    if name == "select_n":
        return _selected(inputs[0], inputs[1:])
    if name in ROUNDINGS or any(one.discrete for one in moving):
        return joined._replace(fault="a step")
    positive = all(one.positive for one in moving)
    if name == "abs" and not (positive or jnp.issubdtype(equation.invars[0].aval.dtype, jnp.complexfloating)):
        return joined._replace(fault=joined.fault or "a kink")
    if name in _LIMITS and joined.degree == _LINE:
        return joined._replace(fault=joined.fault or "a kink")
    scaled = name in ("mul", "dot_general") and len(moving) == 1 or name == "div" and inputs[1] is None
    if name in _LINEAR or scaled:
        return joined._replace(positive=positive and name not in ("sub", "neg"))
    return joined._replace(degree=_CURVE, positive=name == "exp")


def _selected(switch: _Dependence | None, cases: Sequence[_Dependence | None]) -> _Dependence | None:
    if not any(cases):
        return switch and _Dependence(_LINE, fault="a step")
    joined = _joined(cases)._replace(positive=all(one is None or one.positive for one in cases))
    if switch is None:
        return joined._replace(discrete=any(one and one.discrete for one in cases))
    return joined if switch.degree == _CURVE else joined._replace(fault=joined.fault or "a step or a kink")
