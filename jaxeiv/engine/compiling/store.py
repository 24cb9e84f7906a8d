"""Keeping compiled programs between runs of the command line."""

import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable


@dataclass
class _Settings:
    folder: Path | None = None


_settings = _Settings()
_loaded: dict[Path, Any] = {}
_DIGEST_BYTES = 32


def keep_programs_in(folder: Path | None) -> None:
    """Keep compiled programs in ``folder``, or nowhere.

    JAX's own cache still needs the program traced and lowered, which takes longer than all the rest of a small fit.
    Stored programs are found by their arguments alone, so this is only for programs that hold no user's code.
    """
    _settings.folder = folder


def keeps_programs() -> bool:
    return _settings.folder is not None


def kept_program(key: Any, arrays: list, build: Callable[[], Any]) -> Any:
    """The program for this key and these shapes. If it is missing or damaged, it is built, and written if possible."""
    assert _settings.folder is not None
    shapes = [None if array is None else (array.shape, str(array.dtype)) for array in arrays]
    path = _settings.folder / hashlib.sha256(pickle.dumps((_environment(), key, shapes))).hexdigest()
    if path not in _loaded:
        _loaded[path] = _read(path, arrays) or _written(path, build())
    return _loaded[path]


@functools.cache
def _environment() -> list:
    """Everything besides its arguments that a program's machine code depends on."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))]
    processor = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    return [hashlib.sha256(b"".join(sources)).hexdigest(), processor, versions, os.environ.get("XLA_FLAGS")]


def _read(path: Path, arrays: list) -> Any:
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))  # lowering is what makes JAX load LAPACK
            code, result = pickle.loads(stored[_DIGEST_BYTES:])
            trees = jax.tree.structure(((arrays,), {})), jax.tree.structure(result)
            return serialize_executable.deserialize_and_load(code, *trees, None, jax.devices()[:1])
    return None


def _written(path: Path, program: Any) -> Any:
    code, _, tree = serialize_executable.serialize(program)
    content = pickle.dumps((code, tree.unflatten([0] * tree.num_leaves)))  # the tree itself does not survive it
    with suppress(OSError):
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return program
