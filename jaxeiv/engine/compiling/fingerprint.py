"""Keys that are equal when users' code computes the same."""

import hashlib
import re
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import jax
from jaxtyping import PyTree

from jaxeiv.engine.compiling.reachable import reachable_state

UNKNOWN = "<unknown code>"
_SOURCE_LOCATION = re.compile(r"^#loc.*\n| loc\((#loc\d*|unknown|\"[^\"]*\")\)", re.MULTILINE)


def digest(fn: Callable[..., PyTree], *examples: PyTree) -> str | None:
    """A hash of the program that ``fn`` lowers to, constants included. None if it calls back into Python."""
    leaves, structure = jax.tree.flatten(examples)
    results = []

    def flat(*leaves: Any) -> list:
        values, tree = jax.tree.flatten(fn(*structure.unflatten(leaves)))
        results.append(tree)
        return values

    try:
        text = jax.export.export(jax.jit(flat))(*shapes_of(leaves)).mlir_module()
    except Exception:  # a fault in the function itself is raised again when the real program is traced
        return None
    return hashlib.sha256((_SOURCE_LOCATION.sub("", text) + repr(results)).encode()).hexdigest()


def shapes_of(tree: PyTree) -> PyTree:
    """``tree`` without its values."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


class Fingerprint:
    """Stands for what some code computes. If that cannot be known, it equals no other.

    Args:
        code: Functions or objects. Where all that they can read is known and unchanged, ``describe`` is not needed.
        describe: Gives the `digest` of a call.
        trace_always: Whether to go by the digest wherever there is one, which is safer but slower.
    """

    def __init__(self, code: Any, describe: Callable[[], str | None], trace_always: bool = False) -> None:
        self._describe = describe
        first = self.digest if trace_always else None
        self._key: Hashable = first or reachable_state(code) or self.digest or object()

    @cached_property
    def digest(self) -> str | None:
        """The same in every process."""
        return self._describe()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return self.digest or UNKNOWN
