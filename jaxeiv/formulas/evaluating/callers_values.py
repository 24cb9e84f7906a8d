"""The caller's values in a formula. Each is computed once, and one with an entry for each row becomes a column."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxeiv.engine.boundary.labels import is_labelled, on_index
from jaxeiv.engine.boundary.snapshot import is_users_module, reached
from jaxeiv.engine.errors import InputError
from jaxeiv.formulas.evaluating.column_types import own_copy
from jaxeiv.formulas.evaluating.factors import FAULTS, callee, cannot_evaluate, environment, is_users_call
from jaxeiv.formulas.evaluating.operators import helpers, typed
from jaxeiv.formulas.evaluating.rewriting import has_own_names, names_in, replace_children, rewritten
from jaxeiv.formulas.parsing.model import Model, syntax
from jaxeiv.formulas.parsing.names import Aliases, no_such_column
from jaxeiv.formulas.rows import complete_rows

_LOOKUPS = {"map", "replace", "isin", "reindex", "take", "get", "cut", "interp", "digitize", "searchsorted", "polyval"}


def with_callers_values(model: Model, frame: pd.DataFrame) -> tuple[Model, pd.DataFrame]:
    """A model whose terms have aliases for the caller's values, and the frame with the columns that those give."""
    if not model.aliases.context:
        return model, frame
    folder = _Folder(model.aliases.copy(), frame)
    model = rewritten(replace(model, aliases=folder.aliases), lambda tree: folder.fold(tree, None))
    aliases = model.aliases
    codes = [factor.expr for term in model.terms for factor in term.factors]
    for code in codes:
        if not aliases.within(code):
            raise no_such_column(aliases.show(_innermost(code)), aliases.available)
    used = set(aliases.derived.values()).union(*(names_in(syntax(code)) for code in codes))
    aliases.context = {name: value for name, value in aliases.context.items() if name in used}
    aliases.labelled = {name for name, value in aliases.context.items() if any(map(is_labelled, reached(value)))}
    return model, folder.frame


def callers_column(name: str, value: Any, frame: pd.DataFrame, needed: np.ndarray | None = None) -> pd.Series:
    """A Series by its labels, or an array by position, as a column of ``frame``."""
    if not is_labelled(value) and len(value) != len(frame):
        raise InputError(f"{name} has {len(value):,} entries for {len(frame):,} rows; give the data a column {name!r}")
    column = on_index(name, value, frame.index, needed) if is_labelled(value) else pd.Series(_plain(value), frame.index)
    return pd.Series(own_copy(column.to_frame(name))[name])


def _plain(values: Any) -> Any:
    return values if isinstance(values, list | pd.Index | pd.api.extensions.ExtensionArray) else np.asarray(values)


def _innermost(code: str) -> str:
    node = syntax(code)
    while isinstance(node, ast.Call) and node.args:
        node = node.args[0]
    return ast.unparse(node)


class _Folder:
    def __init__(self, aliases: Aliases, frame: pd.DataFrame) -> None:
        self.aliases, self.frame = aliases, frame
        self._needed = complete_rows(frame)
        self._callers = dict(aliases.context)
        self._values: dict[str, str] = {}

    def fold(self, node: ast.expr, parent: ast.AST | None) -> ast.expr:
        """``node``, with an alias for each largest part that needs only the caller's values."""
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not self._is_callable(node.func.id):
            self.aliases.context.pop(node.func.id, None)  # the transform of that name is meant
        if has_own_names(node):
            return node
        if getattr(parent, "func", None) is node:
            if isinstance(node, ast.Attribute) and self._is_data(node.value):
                node.value = self.fold(node.value, node)
            elif isinstance(node, ast.Attribute) and is_users_module(
                self._callers.get(callee(ast.Call(node, [], [])) or "")
            ):
                return self.fold(node, None)  # the function alone is kept, not its module
            return node
        if not self._is_callers(node):
            replace_children(node, lambda child: self.fold(child, node))
            return node
        code = ast.unparse(node)
        if code not in self._values:
            self._values[code] = self.aliases.add_value(
                self.aliases.show(code), self._relabelled(self._value(code), node)
            )
        alias = self._values[code]
        if not self._has_rows(self.aliases.context[alias], node, parent):
            return ast.Name(alias)
        alias = self.aliases.add_column(code, alias, raw=isinstance(parent, ast.Call) and callee(parent) == "C")
        name = self.aliases.columns[alias]
        column = callers_column(name, self.aliases.context[self._values[code]], self.frame, self._needed)
        self.frame = self.frame.assign(**{name: column.array})
        return ast.Name(alias)

    def _is_callable(self, name: str) -> bool:
        return callable(self._callers.get(name)) or name not in TRANSFORMS

    def _is_data(self, node: ast.expr) -> bool:
        """Whether what owns a method is a value, and not a module or a model."""
        if not self._is_callers(node):
            return not isinstance(node, ast.Name)
        root = next(part.id for part in ast.walk(node) if isinstance(part, ast.Name) and part.id in self._callers)
        return is_labelled(self._callers[root])

    def _is_callers(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Slice | ast.Starred | ast.Tuple | ast.FormattedValue):
            return False
        if self.aliases.within(ast.unparse(node)) or names_in(node).isdisjoint(self._callers):
            return False
        called = {
            part.func.id for part in ast.walk(node) if isinstance(part, ast.Call) and isinstance(part.func, ast.Name)
        }
        return not any(name == "me" or name in TRANSFORMS and not callable(self._callers.get(name)) for name in called)

    def _value(self, code: str) -> Any:
        try:
            with np.errstate(all="ignore"):
                scope = environment(self.aliases) | helpers(None) | self._callers
                return eval(typed(code, set(), set()), scope)
        except InputError:
            raise
        except FAULTS as error:
            raise cannot_evaluate(code, self.aliases, error) from error

    def _relabelled(self, value: Any, node: ast.expr) -> Any:
        """NumPy drops labels, as in ``np.where(zbar > 0, 1, 0)``. They are put back, unless the code took them off."""
        stripped = any(getattr(part, "attr", None) in ("values", "to_numpy", "array") for part in ast.walk(node))
        if stripped or not isinstance(node, ast.Call) or not isinstance(value, np.ndarray) or value.ndim != 1:
            return value
        sources = (self._callers.get(name) for name in sorted(names_in(node)))
        index = next((one.index for one in sources if is_labelled(one) and len(one) == len(value)), None)  # pyright: ignore
        return value if index is None or len(value) < self._needed.sum() else pd.Series(value, index)

    def _has_rows(self, value: Any, node: ast.expr, parent: ast.AST | None) -> bool:
        """Whether a value has an entry for each row, as opposed to being a list of knots or a table to look in."""
        if getattr(value, "ndim", len(getattr(value, "shape", ())) or isinstance(value, list)) != 1:
            return False
        function = getattr(parent, "func", parent)
        name = getattr(function, "attr", getattr(function, "id", None))
        if isinstance(parent, ast.Subscript) and parent.value is node or name in (*_LOOKUPS, "loc", "iloc"):
            named = [keyword.value for keyword in getattr(parent, "keywords", ()) if keyword.arg == "x"]
            return name in ("cut", "interp", "digitize") and node in [*getattr(parent, "args", [])[:1], *named]
        if not is_labelled(value):
            return len(value) == len(self.frame) and not is_users_call(parent, self.aliases)
        if parent is None or isinstance(parent, ast.BinOp | ast.Compare) or name in ("I", "me", "where", "groupby"):
            return True
        labels: Any = value.index
        as_long, covers = len(value) == len(self.frame), bool(self.frame.index.isin(labels).all())
        if is_users_call(parent, self.aliases):
            return as_long and covers
        return as_long or covers or name in TRANSFORMS and getattr(parent, "args", [])[:1] == [node]
