"""Lags, and other code whose value depends on the order of the rows. It runs before any row is dropped."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxeiv.formulas.evaluating.column_types import as_objects, is_numeric, own_copy
from jaxeiv.formulas.evaluating.factors import callee, evaluate, unwrapped
from jaxeiv.formulas.evaluating.rewriting import has_own_names, replace_children, rewritten
from jaxeiv.formulas.parsing.model import Model
from jaxeiv.formulas.parsing.names import Aliases


def with_lags(model: Model, frame: pd.DataFrame) -> tuple[Model, pd.DataFrame]:
    """A model in which each such piece of code is a column, and the frame with those columns."""
    aliases, found = model.aliases.copy(), {}

    def visit(node: ast.expr, parent: ast.AST | None = None) -> ast.expr:
        nonlocal frame
        if has_own_names(node):
            return node
        if _may_use_order(node, aliases):
            code = ast.unparse(node)
            if code not in found:
                found[code] = _ordered_column(code, frame, aliases)
            if found[code] is not None:
                alias = aliases.add_column(code, code, raw=isinstance(parent, ast.Call) and callee(parent) == "C")
                frame = frame.assign(**{aliases.columns[alias]: found[code].array})
                return ast.Name(alias)
        replace_children(node, lambda child: visit(child, node))
        return node

    changed = rewritten(replace(model, aliases=aliases), visit)
    return (model if aliases.derived == model.aliases.derived else changed), frame


def lag_column(code: str, frame: pd.DataFrame, aliases: Aliases) -> pd.Series | None:
    """The value of some code on rows that may be incomplete, if it is one column."""
    value: Any = unwrapped(evaluate(code, frame, aliases, {}))
    if getattr(value, "shape", None) != (len(frame),):
        return None
    return pd.Series(own_copy(pd.DataFrame({"": value}))[""])


def changes_with_order(code: str, column: pd.Series, frame: pd.DataFrame, aliases: Aliases, order: np.ndarray) -> bool:
    """Whether code that gives ``column`` gives some row another value when the rows are in this ``order``."""
    other, column = lag_column(code, frame.iloc[order], aliases), column.iloc[order]
    if other is None:
        return True
    if not (is_numeric(column) and is_numeric(other)):
        return not np.array_equal(as_objects(column), as_objects(other))
    a, b = (one.to_numpy(float, na_value=np.nan) for one in (column, other))
    return not np.allclose(a, b, 1e-9, 1e-9 * np.abs(a[np.isfinite(a)]).max(initial=0), equal_nan=True)


def _ordered_column(code: str, frame: pd.DataFrame, aliases: Aliases) -> pd.Series | None:
    try:
        column = lag_column(code, frame, aliases)
        order = np.random.default_rng(0).permutation(len(frame))
        return column if column is not None and changes_with_order(code, column, frame, aliases, order) else None
    except Exception:  # it may work once incomplete rows are gone; if not, it raises again then
        return None


def _may_use_order(node: ast.expr, aliases: Aliases) -> bool:
    if not isinstance(node, ast.Call) or not aliases.within(ast.unparse(node)):
        return False
    name = callee(node)
    if name == "np" and isinstance(node.func, ast.Attribute):
        return node.func.attr != "where" and not isinstance(getattr(np, node.func.attr, None), np.ufunc)
    if name == "me" or name in TRANSFORMS and name not in aliases.context:
        return name == "lag"
    return True
