"""The library's own ``jit``."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from jaxeiv.engine.boundary.process import require_own_process
from jaxeiv.engine.compiling.batching import runs_one_by_one
from jaxeiv.engine.compiling.fingerprint import Fingerprint, digest, shapes_of
from jaxeiv.engine.compiling.programs import Recipe, run_program
from jaxeiv.engine.compiling.users_code import frozen, holds_users_code
from jaxeiv.engine.estimator import Estimator


def compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """``fn`` under ``jit``, with all that is not an array taken as static, and users' code keyed on what it computes.

    A function among the arguments must be the library's own.
    """

    @functools.wraps(fn)
    def call(first: Any, *others: Any) -> Any:
        require_own_process()
        table = getattr(first, "table", None)
        if table is not None:
            first = replace(first, estimator=frozen(first.estimator, table))
        args = first, *others
        leaves, structure = jax.tree.flatten(args)
        arrays, static = eqx.partition(leaves, eqx.is_array)
        recipe = Recipe(fn, structure, tuple(static))
        if own := _with_users_code(args):
            recipe = recipe._replace(code=Fingerprint(own, functools.partial(digest, recipe.call, shapes_of(arrays))))
        traced = any(isinstance(array, Tracer) for array in arrays)
        recipe = recipe._replace(one_by_one=traced and table is not None and runs_one_by_one(table))
        nested = traced or _is_tracing()
        result = run_program(recipe, arrays, nested)
        if not nested and any(isinstance(array, np.ndarray) and array.size > 1 for array in arrays):
            jax.block_until_ready(result)  # the program reads those arrays in place, and the caller may change them
        return result

    return call


def _with_users_code(args: tuple) -> list[Estimator]:
    """The estimators that hold code of the user's which has not been traced, less their arrays."""
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Estimator))
    own = [node for node in nodes if isinstance(node, Estimator) and holds_users_code(node)]
    return eqx.filter(own, eqx.is_array, inverse=True)


def _is_tracing() -> bool:
    """Whether a caller's ``jit`` is recording this call, which it does even if every argument is a constant."""
    return isinstance(jax.lax.stop_gradient(np.zeros(())), Tracer)
