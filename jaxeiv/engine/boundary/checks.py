"""Checks on arrays that every entry point shares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeiv.engine.boundary.labels import is_labelled
from jaxeiv.engine.boundary.process import require_own_process
from jaxeiv.engine.errors import InputError


def require_usable_jax() -> None:
    require_own_process()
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


def require_smooth_option(smooth: object) -> None:
    if not isinstance(smooth, bool | None):
        raise InputError(f"smooth must be True, False, or None to look for a step, not {smooth!r}")


def as_array(name: str, value: Any, kinds: str = "biuf") -> Any:
    """``value`` as an array of numbers, without a copy if it is one already."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        if is_labelled(value) and np.asarray(value).dtype == object:  # pandas.NA is no float
            value = value.astype(object).to_numpy(object, na_value=np.nan)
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
