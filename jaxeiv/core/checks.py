"""Checks on arrays that every entry point shares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from jaxeiv.core.devices import layout_of
from jaxeiv.core.errors import InputError
from jaxeiv.core.table import Table


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxeiv needs 64-bit floats, but they are turned off (JAX_ENABLE_X64=0, or jax_enable_x64 set to False). "
            "Higher moments lose all their digits in 32 bits, so it refuses to estimate."
        )


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_whole(name: str, value: Any, least: int, most: float = float("inf")) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        limits = f"of at least {least}" if most == float("inf") else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")


def require_search_options(optimizer: Any, max_steps: Any = None) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be an optax optimizer such as optax.lbfgs(), not {optimizer!r}")
    if max_steps is not None:
        require_whole("max_steps", max_steps, 1)


def as_array(name: str, value: Any, kinds: str = "biuf") -> Any:
    """``value`` as an array of numbers, without a copy if it is one already."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        if isinstance(value, list | tuple) and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            value = jnp.asarray(value)
        array = value if isinstance(value, jax.Array | np.ndarray) else np.asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in kinds and not jnp.issubdtype(array.dtype, jnp.floating):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def require_rows(name: str, array: Any, n: int, ndims: tuple[int, ...]) -> None:
    if array.ndim not in ndims or len(array) != n:
        shapes = " or ".join({1: f"({n},)", 2: f"({n}, columns)"}[ndim] for ndim in ndims)
        raise InputError(f"{name} must have shape {shapes}, one entry for each row, not {array.shape}")


def make_table(rows: PyTree, weights: Any, counts: Any, cluster: Any, numeric: bool) -> Table:
    """Check what goes with the rows, and put it all together."""
    n = len(jax.tree.leaves(rows)[0])
    if n == 0:
        raise InputError("the data have no rows")
    given = {}
    for name, value in {"weights": weights, "counts": counts, "cluster": cluster}.items():
        given[name] = None if value is None else as_array(name, value)
        if value is not None:
            require_rows(name, given[name], n, (1, 2) if name == "cluster" else (1,))
    arrays = (rows, given["weights"], given["counts"], given["cluster"])
    return Table(*arrays, slots=_slots(given["cluster"], n), layout=layout_of(arrays), numeric=numeric)


def _slots(cluster: Any, n: int) -> tuple[int, ...]:
    """Room for the clusters of each dimension, in a few sizes so that similar data share a program."""
    if cluster is None:
        return ()
    ways = 1 if cluster.ndim == 1 else cluster.shape[1]
    if cluster.dtype.kind not in "biu":
        raise InputError("cluster must hold integer codes below n; numpy.unique(ids, return_inverse=True) makes them")
    if ways not in (1, 2):
        raise InputError(f"cluster may have one or two columns, not {ways}")
    if isinstance(cluster, Tracer):
        return (n,) * ways
    with jax.ensure_compile_time_eval():
        largest = np.atleast_1d(np.asarray(cluster.max(axis=0))).tolist()
    least = 1024 if ways == 1 else 64
    return tuple(min(n, max(least, 4 ** -(-int(code).bit_length() // 2))) for code in largest)
