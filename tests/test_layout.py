"""The package's layers, and its public names."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxeiv as eiv

PACKAGE = Path(eiv.__file__).parent
LAYERS = ["__main__", "cli", "report", "tables", "inference", "estimators", "moments", "core", "simulate"]


def imported_modules(path):
    """Every import in the file, those inside functions and for type checkers included."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for module in imported_modules(path):
            top, _, rest = module.partition(".")
            target = rest.partition(".")[0]
            # The top level has every layer's names, so only the command may use it.
            if top == "jaxeiv" and (LAYERS.index(target) if target in LAYERS else LAYERS.index("cli")) < layer:
                upward.append(f"{path.relative_to(PACKAGE)} imports {module}")
    assert not upward


def test_heavy_packages_load_only_when_needed():
    script = """
import sys, jaxeiv
print(sorted({"jax", "pandas", "matplotlib"} & set(sys.modules)))
jaxeiv.estimate, jaxeiv.gmm, jaxeiv.IGMM, jaxeiv.Sieve, jaxeiv.inference
print(sorted({"jax", "pandas", "matplotlib"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["[]", "['jax']"]


@pytest.mark.parametrize("name", eiv.__all__)
def test_public_name_resolves_and_is_documented(name):
    found = getattr(eiv, name)
    assert found.__name__.rpartition(".")[2] == name
    assert found.__doc__
    assert name in dir(eiv)
    assert all(hasattr(found, member) for member in getattr(found, "__all__", ()))


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Lewbell"):
        _ = eiv.Lewbell
