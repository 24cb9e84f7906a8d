"""Small tools for traced programs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval

ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp", "floor", "ceil"),
    *("round", "square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic", "erf"),
    *("sin", "cos", "tanh", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "select_n"),
    *("complex", "real", "imag", "conj", "convert_element_type", "copy", "stop_gradient"),
}


def variables(atoms: Iterable[Any]) -> list[Var]:
    """Each variable once, in order, without the literals."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def bind(eqn: JaxprEqn, args: Iterable[Any]) -> list:
    """The equation's operation on other operands."""
    result = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def interpret(jaxpr: Jaxpr, args: Sequence, apply: Callable[[JaxprEqn, list], list]) -> list:
    """The outputs, with ``apply`` in place of each operation. ``args`` are the constants and then the inputs."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def read(atoms: Sequence) -> list:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def live(jaxpr: Jaxpr) -> Jaxpr:
    """Without the operations that no output depends on."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def identity(atom: Any) -> Any:
    """What is equal for two atoms only if they hold the same value."""
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom


def shared(jaxpr: Jaxpr) -> Jaxpr:
    """With each operation that repeats an earlier one replaced by it."""
    seen, replaced, eqns = {}, {}, []

    def read(atoms: Sequence) -> list:
        return [atom if isinstance(atom, Literal) else replaced.get(atom, atom) for atom in atoms]

    for eqn in live(jaxpr).eqns:
        eqn = eqn.replace(invars=read(eqn.invars))
        plain = len(eqn.outvars) == 1 or eqn.primitive.name in ("split", "unstack")
        first = seen.setdefault((eqn.primitive, *map(identity, eqn.invars), *eqn.params.items()), eqn) if plain else eqn
        if first is eqn:
            eqns.append(eqn)
        else:
            replaced.update(zip(eqn.outvars, first.outvars, strict=True))
    return jaxpr.replace(eqns=eqns, outvars=read(jaxpr.outvars))
