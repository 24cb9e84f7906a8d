"""How the library's programs are compiled, and kept between runs of the command line."""

import functools
import gc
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
from jax.core import Tracer
from jax.custom_batching import sequential_vmap
from jax.experimental import serialize_executable

_QUICK_OPTIONS = (("xla_cpu_use_fusion_emitters", False),)  # where XLA has it, compiling takes half as long
_ONE_BY_ONE_ROWS = 500


@dataclass
class _Settings:
    folder: Path | None = None


_settings = _Settings()


def prepare_for_one_run(folder: Path | None) -> None:
    """Suit a process that runs each program once: keep the programs in ``folder``.

    JAX's own cache still needs the program traced and lowered, which takes longer than all the rest of a small fit.
    Stored programs are found by their arguments alone, so this is only for estimators that hold no Python function.
    """
    _settings.folder = folder
    gc.set_threshold(200_000)  # tracing makes so many objects that collecting them takes a quarter of its time


@functools.cache
def _cpu_options() -> tuple:
    """The options that this release of XLA knows. An unknown one is refused only when a program is compiled."""

    def known(option: tuple) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(compiler_options=dict([option]))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return tuple(filter(known, _QUICK_OPTIONS))


def _is_tracing() -> bool:
    """Whether a caller's ``jit`` is recording this call, which it does even if every argument is a constant."""
    return isinstance(jax.lax.stop_gradient(np.zeros(())), Tracer)


def _one_by_one(fn: Callable[[list], Any], arrays: list) -> Any:
    """``fn(arrays)``, which ``vmap`` turns into a loop: each fit stays in the cache, and ends when it converges."""
    program = eqx.filter_closure_convert(fn, arrays)
    if program.jaxpr.effects:  # such as a debug print in a user's function
        return program(arrays)
    inputs, rest = eqx.partition((program, arrays), eqx.is_array)

    def plain(inputs: Any) -> Any:
        program, arrays = eqx.combine(inputs, rest)
        return program(arrays)

    looped = eqx.filter_custom_jvp(sequential_vmap(plain))
    # Such a loop has no reverse mode. Its value is still used in a derivative, since vmap must batch both alike.
    looped.def_jvp(lambda primals, tangents: (looped(*primals), eqx.filter_jvp(plain, primals, tangents)[1]))
    return looped(inputs)


def compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """``fn`` under ``jit``, with all that is not an array taken as static. The first argument is or has a table."""

    def flat(static: tuple, arrays: list) -> Any:
        structure, others, one_by_one = static

        def program(arrays: list) -> Any:
            leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
            return fn(*jax.tree.unflatten(structure, leaves))

        return _one_by_one(program, arrays) if one_by_one else program(arrays)

    flat.__name__ = flat.__qualname__ = fn.__name__

    @functools.cache
    def jitted(options: tuple) -> Any:
        return jax.jit(flat, static_argnums=0, compiler_options=dict(options))

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        table, traced = getattr(args[0], "table", args[0]), any(isinstance(leaf, Tracer) for leaf in leaves)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        on_cpu = table.layout.platform == "cpu"
        # Several devices may share a batch instead, and tiny data sets are faster side by side.
        one_by_one = traced and on_cpu and jax.device_count() == 1 and table.length >= _ONE_BY_ONE_ROWS
        static = structure, others, one_by_one
        if not on_cpu or traced or _is_tracing():  # JAX takes options only at the outermost jit
            return jitted(())(static, arrays)
        options = _cpu_options()
        if _settings.folder is None or any(map(callable, others)):
            return jitted(options)(static, arrays)
        shapes = [None if array is None else (array.shape, str(array.dtype)) for array in arrays]
        name = hashlib.sha256(pickle.dumps((_build(), fn.__name__, options, static, shapes))).hexdigest()
        program = _stored(_settings.folder / name, lambda: jitted(options).lower(static, arrays).compile(), arrays)
        return program(arrays)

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
