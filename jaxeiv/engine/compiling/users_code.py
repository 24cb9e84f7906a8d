"""Finding the user's code in an estimator, and fixing what it computes at the time of a call."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxeiv.engine.boundary.snapshot import Held, released, with_fields
from jaxeiv.engine.compiling.traced import KeyedOptimizer, Traced
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.rows.table import Table

Functions = dict[str, Traced | KeyedOptimizer | None]


class TakesFunctions(eqx.Module):
    """An estimator that can trace the functions in its fields. Any other is keyed as a whole."""

    @abstractmethod
    def traced_functions(self, row: PyTree) -> Functions:
        """A stand-in for each such field, given the shapes of a row of the inputs as the user gave them."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: Held(field) if _holds_code(field) else field for name, field in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: released(field) for name, field in state.items()})


class Frozen(eqx.Module):
    """An estimator with its functions taken out and traced."""

    emptied: Estimator
    functions: Functions

    def thawed(self) -> Estimator:
        plain = {name: f.optimizer if isinstance(f, KeyedOptimizer) else f for name, f in self.functions.items()}
        return with_fields(self.emptied, plain)


def frozen(estimator: Any, table: Table) -> Any:
    """``estimator`` as a `Frozen`, if it has functions and knows how they are called."""
    if not (isinstance(estimator, TakesFunctions) and is_built_in(estimator) and holds_users_code(estimator)):
        return estimator
    functions = estimator.traced_functions(table.row_shapes)
    return Frozen(with_fields(estimator, dict.fromkeys(functions)), functions)


def thawed(tree: PyTree) -> PyTree:
    """``tree`` with each `Frozen` as an estimator again."""
    return jax.tree.map(lambda node: node.thawed() if _is_frozen(node) else node, tree, is_leaf=_is_frozen)


def is_built_in(instance: Any) -> bool:
    """Whether an object's class is the library's own, and so not a user's subclass, which may do anything."""
    return type(instance).__module__.startswith("jaxeiv.")


def holds_users_code(estimator: Any) -> bool:
    """Whether an estimator is the user's own, or has a function or an optimizer among its options."""
    return not is_built_in(estimator) or any(map(_holds_code, vars(estimator).values()))


def _is_frozen(node: Any) -> bool:
    return isinstance(node, Frozen)


def _holds_code(field: Any) -> bool:
    return any(map(callable, jax.tree.leaves(field, is_leaf=callable)))
