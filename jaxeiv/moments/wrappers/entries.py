"""Reading a row that must be a dict."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxeiv.engine.errors import InputError


def entry(row: Any, name: str) -> Array:
    """``row[name]`` as real numbers, or an error that lists the names."""
    if not isinstance(row, Mapping):
        raise InputError(
            f"a correction finds {name!r} by name, so the data must be a data frame or a dict, not {type(row).__name__}"
        )
    if name not in row:
        raise InputError(f"the data have no numeric column {name!r}; they have {', '.join(map(str, row))}")
    return jnp.asarray(row[name]).astype(float)


def require_function(fn: Any) -> None:
    if not callable(fn):
        raise InputError(f"fn must be a function of the parameters and a row, not {fn!r}")
