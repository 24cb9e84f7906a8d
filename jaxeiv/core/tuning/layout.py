"""Evaluate a block's operations with the rows along the last axis of every array.

``vmap`` leaves a block as (rows, a few columns). XLA's innermost loop runs over the last axis, so it then handles a few
numbers at a time, and branches inside every concatenation. With rows last it fills whole vector registers.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from jaxeiv.core.tuning.jaxprs import ELEMENTWISE, bind, interpret, shape
from jaxeiv.core.tuning.products import Labelled, product, summed

Order = tuple[int, ...]  # an array's axes, in the order in which they are stored

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


class RowsLast:
    """Any axis of length ``rows`` goes last. Should that not be the rows' axis, only speed is lost.

    A rule takes an equation and its operands as they are stored, and returns the results as they are stored. Without
    a rule, or where it returns None, the operands go back to their own order for that operation.
    """

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._factors: dict[int, tuple[Array, list[Array]]] = {}  # of each product, by its id, which it keeps alive
        self._rules: dict[str, Callable[..., Any]] = dict.fromkeys(ELEMENTWISE, self._elementwise) | {
            "broadcast_in_dim": self._broadcast,
            "concatenate": self._concatenate,
            "dot_general": self._dot,
            "pad": self._pad,
            "reduce_sum": self._sum,
            "reshape": self._reshape,
            "slice": self._slice,
            "split": self._split,
            "squeeze": self._reshape,
            "stack": self._stack,
            "transpose": self._transpose,
            "unstack": self._unstack,
        }

    def call(self, closed: ClosedJaxpr, args: Sequence) -> list:
        """The program's outputs. They and ``args`` have their axes in the usual order."""
        outputs = self._run(closed, list(map(self._enter, closed.jaxpr.invars, args)))
        return list(map(self._leave, closed.jaxpr.outvars, outputs))

    def _run(self, program: Jaxpr | ClosedJaxpr, args: list) -> list:
        jaxpr, consts = (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, [])
        outputs = interpret(jaxpr, [*map(self._enter, jaxpr.constvars, consts), *args], self._apply)
        return self._with_literals(jaxpr.outvars, outputs)

    def _with_literals(self, atoms: Sequence, values: list) -> list:
        pairs = zip(atoms, values, strict=True)
        return [self._enter(atom, value) if isinstance(atom, Literal) else value for atom, value in pairs]

    def _apply(self, eqn: JaxprEqn, args: list) -> list:
        name, args = eqn.primitive.name, self._with_literals(eqn.invars, args)
        if name in _CALLS:
            return self._run(eqn.params[_CALLS[name]], args)
        if name == "cond" and (platforms := eqn.params.get("branches_platforms")):
            ours = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            return self._run(eqn.params["branches"][ours], args[1:])
        if name in self._rules and any(self._rows in shape(atom) for atom in [*eqn.invars, *eqn.outvars]):
            result = self._rules[name](eqn, *args)
            if result is not None:
                return result if eqn.primitive.multiple_results else [result]
        return list(map(self._enter, eqn.outvars, bind(eqn, map(self._leave, eqn.invars, args))))

    def _order(self, atom: Any) -> Order:
        return tuple(sorted(range(len(shape(atom))), key=lambda axis: shape(atom)[axis] == self._rows))

    def _stored(self, atom: Any, value: Array) -> Labelled:
        return Labelled(value, self._order(atom))

    def _enter(self, atom: Any, value: Array) -> Array:
        return Labelled(value, tuple(range(len(shape(atom))))).arranged(self._order(atom))

    def _leave(self, atom: Any, value: Array) -> Array:
        return self._stored(atom, value).arranged(range(len(shape(atom))))

    def _like_result(self, eqn: JaxprEqn, args: Sequence) -> tuple[Order, list]:
        """The result's order, and the operands in it. They have its number of axes, or none."""
        order, pairs = self._order(eqn.outvars[0]), zip(eqn.invars, args, strict=True)
        return order, [self._stored(atom, value).arranged(order) if shape(atom) else value for atom, value in pairs]

    def _elementwise(self, eqn: JaxprEqn, *args: Array) -> Array:
        operands = self._like_result(eqn, args)[1]
        (result,) = bind(eqn, operands)
        if eqn.primitive.name == "mul" and all(jnp.ndim(value) and value.dtype == float for value in operands):
            self._factors[id(result)] = result, operands
        return result

    def _factored(self, array: Labelled) -> list[Labelled]:
        """The two arrays whose product this is, each without the axes that it was broadcast along; or none."""
        found = []
        for factor in self._factors.get(id(array.value), (None, []))[1]:
            lacks = [axis for axis, size in enumerate(factor.shape) if size != array.value.shape[axis]]
            labels = tuple(label for axis, label in enumerate(array.labels) if axis not in lacks)
            found.append(Labelled(lax.squeeze(factor, lacks), labels))
        return found

    def _concatenate(self, eqn: JaxprEqn, *args: Array) -> Array:
        order, parts = self._like_result(eqn, args)
        return lax.concatenate(parts, order.index(eqn.params["dimension"]))

    def _pad(self, eqn: JaxprEqn, *args: Array) -> Array:
        order, (value, filling) = self._like_result(eqn, args)
        return lax.pad(value, filling, [eqn.params["padding_config"][axis] for axis in order])

    def _slice(self, eqn: JaxprEqn, *args: Array) -> Array:
        order, (value,) = self._like_result(eqn, args)
        bounds = (eqn.params[name] or [1] * len(order) for name in ("start_indices", "limit_indices", "strides"))
        return lax.slice(value, *([bound[axis] for axis in order] for bound in bounds))

    def _split(self, eqn: JaxprEqn, value: Array) -> list[Array]:
        order = self._order(eqn.invars[0])
        parts = zip(eqn.outvars, lax.split(value, eqn.params["sizes"], order.index(eqn.params["axis"])), strict=True)
        return [Labelled(part, order).arranged(self._order(var)) for var, part in parts]

    def _stack(self, eqn: JaxprEqn, *args: Array) -> Array:
        return jnp.stack(args, self._order(eqn.outvars[0]).index(eqn.params["axis"]))

    def _unstack(self, eqn: JaxprEqn, value: Array) -> Sequence[Array]:
        return jnp.unstack(value, axis=self._order(eqn.invars[0]).index(eqn.params["axis"]))

    def _transpose(self, eqn: JaxprEqn, value: Array) -> Array:
        wanted = [eqn.params["permutation"][axis] for axis in self._order(eqn.outvars[0])]
        return self._stored(eqn.invars[0], value).arranged(wanted)

    def _broadcast(self, eqn: JaxprEqn, value: Array) -> Array:
        order = self._order(eqn.outvars[0])
        targets = tuple(eqn.params["broadcast_dimensions"][axis] for axis in self._order(eqn.invars[0]))
        return Labelled(value, targets).spread({axis: eqn.params["shape"][axis] for axis in order})

    def _reshape(self, eqn: JaxprEqn, value: Array) -> Array | None:
        old, new, rows = shape(eqn.invars[0]), shape(eqn.outvars[0]), self._rows
        if eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None:
            return None
        if not old.count(rows) == new.count(rows) == 1:
            return None
        apart = math.prod(old[: old.index(rows)]) == math.prod(new[: new.index(rows)])  # rows merge with no other axis
        return lax.reshape(value, [new[axis] for axis in self._order(eqn.outvars[0])]) if apart else None

    def _sum(self, eqn: JaxprEqn, value: Array) -> Array | None:
        array, axes = self._stored(eqn.invars[0], value), eqn.params["axes"]
        factors = self._factored(array)
        if factors and all(axis in factor.labels for axis in axes for factor in factors):
            return product(factors[0], factors[1], tuple(axis for axis in array.labels if axis not in axes), self._rows)
        return summed(array, axes) if value.dtype == float else None

    def _dot(self, eqn: JaxprEqn, left: Array, right: Array) -> Array | None:
        (contracted, batch), atoms = eqn.params["dimension_numbers"], [*eqn.invars, *eqn.outvars]
        if any(atom.aval.dtype != float for atom in atoms):  # pyright: ignore[reportAttributeAccessIssue]
            return None
        first, second = list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))
        for axis, partner in zip([*contracted[0], *batch[0]], [*contracted[1], *batch[1]], strict=True):
            second[partner] = axis
        result = [*batch[0], *(axis for axis in first + second if (axis in first) != (axis in second))]
        first, second, result = (
            tuple(labels[axis] for axis in self._order(atom))
            for labels, atom in zip([first, second, result], atoms, strict=True)
        )
        small, large = sorted([Labelled(left, first), Labelled(right, second)], key=lambda array: array.value.size)
        factors = sorted(self._factored(large), key=lambda array: array.value.size)
        if factors and all(set(small.labels) <= set(factor.labels) - set(result) for factor in factors):
            # The weighted sum of outer products is a matrix product, so they need never be formed.
            small, large = Labelled(factors[0].value * small.spread(factors[0].sizes), factors[0].labels), factors[1]
        return product(small, large, result, self._rows)
