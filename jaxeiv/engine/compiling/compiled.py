"""The library's own ``jit``."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from jaxeiv.engine.compiling.batching import is_faster_one_by_one, one_by_one_under_vmap
from jaxeiv.engine.compiling.options import cpu_options
from jaxeiv.engine.compiling.store import keeps_programs, kept_program


def _is_tracing() -> bool:
    """Whether a caller's ``jit`` is recording this call, which it does even if every argument is a constant."""
    return isinstance(jax.lax.stop_gradient(np.zeros(())), Tracer)


def _holds_users_code(inputs: Any, others: list) -> bool:
    """Such code can change between runs while its name, by which a kept program is found, stays the same."""
    return any(map(callable, others)) or not type(getattr(inputs, "estimator", inputs)).__module__.startswith("jaxeiv.")


class _Static(NamedTuple):
    """What a program is compiled for, besides the shapes of its arrays."""

    structure: Any
    others: tuple  # the leaves that are not arrays, with None in the places of those that are
    one_by_one: bool

    def call(self, fn: Callable[..., Any], arrays: list) -> Any:
        def program(arrays: list) -> Any:
            leaves = [other if array is None else array for array, other in zip(arrays, self.others, strict=True)]
            return fn(*jax.tree.unflatten(self.structure, leaves))

        return one_by_one_under_vmap(program, arrays) if self.one_by_one else program(arrays)


def compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """``fn`` under ``jit``, with all that is not an array taken as static. The first argument is or has a table."""

    def flat(static: _Static, arrays: list) -> Any:
        return static.call(fn, arrays)

    flat.__name__ = flat.__qualname__ = fn.__name__

    @functools.cache
    def jitted(options: tuple) -> Any:
        return jax.jit(flat, static_argnums=0, compiler_options=dict(options))

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        arrays, others = eqx.partition(leaves, eqx.is_array)
        table, traced = getattr(args[0], "table", args[0]), any(isinstance(leaf, Tracer) for leaf in leaves)
        static = _Static(structure, tuple(others), traced and is_faster_one_by_one(table))
        if table.layout.platform != "cpu" or traced or _is_tracing():  # JAX takes options only at the outermost jit
            return jitted(())(static, arrays)
        program = jitted(cpu_options())
        if not keeps_programs() or _holds_users_code(args[0], others):
            return program(static, arrays)
        key = fn.__name__, cpu_options(), static
        return kept_program(key, arrays, lambda: program.lower(static, arrays).compile())(arrays)

    return call
