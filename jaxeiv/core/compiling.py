"""How the library's programs are compiled, and kept between runs of the command line."""

import functools
import gc
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.core import Tracer
from jax.experimental import serialize_executable

from jaxeiv.core.table import Table

# On a CPU these halve the compile time, and keep sums over short axes away from kernels that are slow at them.
_CPU_OPTIONS = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_experimental_ynn_fusion_type", ""))


@dataclass
class _Settings:
    quick_rows: int = 8192  # up to here optimised machine code costs seconds to make, and saves milliseconds
    folder: Path | None = None


_settings = _Settings()


def prepare_for_one_run(folder: Path | None) -> None:
    """Suit a process that runs each program once: compile for a quick start, and keep the programs in ``folder``.

    JAX's own cache still needs the program traced and lowered, which takes longer than all the rest of a small fit.
    Stored programs are found by their arguments alone, so this is only for estimators that hold no Python function.
    """
    _settings.quick_rows, _settings.folder = 100_000, folder
    gc.set_threshold(200_000)  # tracing makes so many objects that collecting them takes a quarter of its time


def _is_tuned(table: Table, traced: bool) -> bool:
    """The rewrites know the operations of one release of JAX. With any other, programs run as they are traced."""
    worthwhile = table.length >= 500 if traced else table.length > _settings.quick_rows  # a caller's jit runs often
    return worthwhile and table.layout.platform == "cpu" and jax.__version__.startswith("0.10.")


def _quick_options(estimator: object) -> tuple:
    """Options for a short compile, with the least optimisation that is safe for the estimator's code.

    At level 0, two copies of ``a + b * c`` can round differently. JAX differentiates a maximum by comparing such
    copies, so that its slope is lost. The library's estimators have no such step, but a user's code may.
    """
    is_ours = type(estimator).__module__.startswith("jaxeiv.") and not any(map(callable, vars(estimator).values()))
    level = 0 if is_ours else 1
    return ("xla_backend_optimization_level", level), ("xla_cpu_parallel_codegen_split_count", os.cpu_count() or 1)


def _table_in(args: tuple) -> Table:
    return getattr(args[0], "table", args[0])


def compiled(fn: Callable[..., Any], repeats: bool = False) -> Callable[..., Any]:
    """``fn`` under ``jit``, with everything that is not an array taken as static. The first argument is or has a table.

    With ``repeats``, the program goes over the rows so many times that even a small one is worth optimising.
    """

    def flat(static: tuple, arrays: list) -> Any:
        structure, others, tune, traced = static

        def program(arrays: list) -> Any:
            leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
            args = jax.tree.unflatten(structure, leaves)
            table = _table_in(args)
            return fn(*eqx.tree_at(_table_in, args, replace(table, layout=replace(table.layout, tuned=tune))))

        if not tune:
            return program(arrays)
        from jaxeiv.core.tuning import tuned

        return tuned(program, arrays, traced)

    flat.__name__ = flat.__qualname__ = fn.__name__

    @functools.cache
    def jitted(options: tuple) -> Any:
        return jax.jit(flat, static_argnums=0, compiler_options=dict(options))

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        table, traced = _table_in(args), any(isinstance(leaf, Tracer) for leaf in leaves)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        static = structure, others, _is_tuned(table, traced), traced
        if table.layout.platform != "cpu" or traced:
            return jitted(())(static, arrays)
        options = _CPU_OPTIONS
        if table.length <= _settings.quick_rows and not repeats:
            options += _quick_options(getattr(args[0], "estimator", args[0]))
        try:
            if _settings.folder is None or any(map(callable, others)):
                return jitted(options)(static, arrays)
            shapes = [None if array is None else (array.shape, str(array.dtype)) for array in arrays]
            name = hashlib.sha256(pickle.dumps((_build(), fn.__name__, options, static, shapes))).hexdigest()
            program = _stored(_settings.folder / name, lambda: jitted(options).lower(static, arrays).compile(), arrays)
            return program(arrays)
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            # Options are refused inside a caller's own jit, and by a version of XLA that does not know them.
            if "compiler_options" not in str(error) and "compile option" not in str(error):
                raise
        return jitted(())(static, arrays)

    return call


@functools.cache
def _build() -> list:
    """Everything besides its arguments that a program's machine code depends on."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    processor = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    return [hashlib.sha256(b"".join(sources)).hexdigest(), processor, versions, os.environ.get("XLA_FLAGS")]


_loaded: dict[Path, Any] = {}


def _stored(path: Path, build: Callable[[], Any], arrays: list) -> Any:
    """The program in ``path``. If that is missing or damaged, it is built, and written there if possible."""
    if path not in _loaded:
        with suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))  # lowering is what makes JAX load LAPACK
                code, result = pickle.loads(stored[32:])
                trees = jax.tree.structure(((arrays,), {})), jax.tree.structure(result)
                _loaded[path] = serialize_executable.deserialize_and_load(code, *trees, None, jax.devices()[:1])
    if path not in _loaded:
        _loaded[path] = build()
        code, _, tree = serialize_executable.serialize(_loaded[path])
        content = pickle.dumps((code, tree.unflatten([0] * tree.num_leaves)))  # the tree itself does not survive it
        with suppress(OSError):
            draft = path.with_suffix(f".{os.getpid()}")
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
    return _loaded[path]
