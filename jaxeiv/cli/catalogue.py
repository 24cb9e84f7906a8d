"""Which estimators the command has. They are read from the source, so that help answers without loading JAX."""

import ast
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxeiv

_PACKAGE = Path(jaxeiv.__file__).parent


def exported_estimators() -> list[str]:
    """The public names that come from ``estimators/``."""
    stub = ast.parse((_PACKAGE / "__init__.pyi").read_text(encoding="utf-8"))
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    return [alias.name for node in imports if (node.module or "").startswith("estimators") for alias in node.names]


def users_estimators() -> dict[str, type]:
    """The subclasses of `Estimator` that a program defined before it called `main`."""

    def descendants(kind: type) -> Iterator[type]:
        for child in kind.__subclasses__():
            yield from (child, *descendants(child))

    loaded: Any = sys.modules.get("jaxeiv.engine.estimator")
    kinds = descendants(loaded.Estimator) if loaded else ()
    return {kind.__name__: kind for kind in kinds if kind.__module__.partition(".")[0] != "jaxeiv"}


def help_lines() -> dict[str, str]:
    """`Estimator.command_help` by the name on the command line, for the estimators that are there."""
    exported = exported_estimators()
    found = {name: _help(kind.command_help, kind.__doc__) for name, kind in users_estimators().items()}
    for path in (_PACKAGE / "estimators").rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef) and node.name in exported:
                found[node.name] = _help(_declared_help(node), ast.get_docstring(node))
    lines = {re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): line for name, line in found.items()}
    return {name: line for name, line in sorted(lines.items()) if line is not None}


def _help(declared: str | None, docstring: str | None) -> str | None:
    return (docstring or "").partition("\n")[0] if declared == "" else declared


def _declared_help(estimator: ast.ClassDef) -> Any:
    for node in estimator.body:
        match node:
            case ast.AnnAssign(ast.Name("command_help"), _, ast.Constant(line)):
                return line
            case ast.Assign([ast.Name("command_help")], ast.Constant(line)):
                return line
    return ""
