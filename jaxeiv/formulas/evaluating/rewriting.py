"""Replacing parts of the code in a model's terms."""

import ast
from collections.abc import Callable
from dataclasses import replace

from formulaic.parser.types import Factor, Term

from jaxeiv.formulas.parsing.model import Model


def rewritten(model: Model, change: Callable[[ast.expr], ast.expr]) -> Model:
    """``model`` with ``change`` applied once to the syntax tree of each factor."""
    done: dict[str, Factor] = {}

    def factor(old: Factor) -> Factor:
        if old.expr not in done:
            if old.expr in model.aliases.columns:
                return old
            tree = ast.parse(old.expr, mode="eval").body
            before, after = ast.unparse(tree), ast.unparse(change(tree))
            done[old.expr] = old if after == before else Factor(after, eval_method="python")
        return done[old.expr]

    def terms(old: list[Term]) -> list[Term]:
        return [Term(map(factor, term.factors)) for term in old]

    parts = {name: terms(getattr(model, name)) for name in ("regressors", "effects", "instruments", "drivers")}
    return replace(model, outcome=terms([model.outcome])[0], offset=tuple(terms([*model.offset])), **parts)


def replace_children(node: ast.AST, change: Callable[[ast.expr], ast.expr]) -> None:
    """Apply ``change`` to the expressions directly below a node."""
    for name, value in ast.iter_fields(node):
        if isinstance(value, ast.expr):
            setattr(node, name, change(value))
        elif isinstance(value, list):
            for at, item in enumerate(value):
                if isinstance(item, ast.expr):
                    value[at] = change(item)
                elif isinstance(item, ast.keyword):
                    item.value = change(item.value)


def names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def has_own_names(node: ast.AST) -> bool:
    """Whether a node binds names, so that its parts mean nothing on their own."""
    return isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp | ast.SetComp)
