"""Finding the user's code in an estimator, and fixing what it computes at the time of a call."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxeiv.engine.boundary.held import Held, released
from jaxeiv.engine.boundary.snapshot import with_fields
from jaxeiv.engine.compiling.originals import is_original, unmodified
from jaxeiv.engine.compiling.traced import KeyedOptimizer, Traced, remembered
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.rows.table import Table
from jaxeiv.engine.variance.covariance import Covariance

Functions = dict[str, Traced | KeyedOptimizer | PyTree]  # a pytree's functions are each `Traced`


class TakesFunctions(eqx.Module):
    """An estimator that can trace the functions in its fields. Any other is traced as a whole."""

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
    if not (isinstance(estimator, TakesFunctions) and is_original(type(estimator))):
        return estimator
    if not (code := [id(field) for field in vars(estimator).values() if _holds_code(field)]):
        return estimator
    key = *code, *jax.tree.leaves(table.row_shapes)
    functions = remembered(key, lambda: estimator.traced_functions(table.row_shapes))
    return Frozen(with_fields(estimator, dict.fromkeys(functions)), functions)


def thawed(tree: PyTree) -> PyTree:
    """``tree`` with each `Frozen` as an estimator again."""
    return jax.tree.map(lambda node: node.thawed() if _is_frozen(node) else node, tree, is_leaf=_is_frozen)


def is_all_ours(args: PyTree) -> bool:
    """Whether a program's arguments hold no code but the library's, as it was imported, and what has been traced."""
    return _are_original(args) and unmodified()


def _are_original(tree: PyTree) -> bool:
    def is_choice(node: Any) -> bool:
        return isinstance(node, Estimator | Covariance)

    for node in filter(is_choice, jax.tree.leaves(tree, is_leaf=is_choice)):
        fields = list(vars(node).values())
        if not is_original(type(node)) or any(map(_holds_code, fields)) or not _are_original(fields):
            return False
    return True


def _is_frozen(node: Any) -> bool:
    return isinstance(node, Frozen)


def _holds_code(field: Any) -> bool:
    """An optimizer such as ``optax.MultiSteps`` is an object with methods."""
    return any(callable(leaf) or hasattr(leaf, "update") for leaf in jax.tree.leaves(field, is_leaf=callable))
