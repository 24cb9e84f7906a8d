"""The share of rows that were validated, which a function of one row cannot know, and so asks the engine for.

The function raises `LacksShare` when it is first traced. The engine then adds the share to each row, and starts again.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxeiv.engine.errors import InputError


class LacksShare(InputError):
    """The share of rows in which ``column`` is not NaN is needed, and was not in the row."""

    column: str


def _key(column: str) -> str:
    return f"share of rows with {column}"


def validated_share(row: Mapping[str, Any], column: str) -> Array:
    if _key(column) in row:
        return row[_key(column)]
    error = LacksShare(
        "prediction_powered finds the share of validated rows only from the row that gmm or minimize passes; "
        "elsewhere give it, as in probability=0.2"
    )
    error.column = column
    raise error


def validated_shares(mean: Callable[[Callable], Any], columns: tuple[str, ...]) -> dict[str, Array]:
    """By column, from a sample's ``mean``, so that influences go through them."""
    return mean(lambda row: {name: 1.0 * jnp.any(~jnp.isnan(row[name])) for name in columns}) if columns else {}


def with_entries(row: Mapping[str, Any], entries: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a row, of the same class, with some entries added or replaced."""
    new = copy.copy(row) if isinstance(row, dict) else dict(row)
    new.update(entries)
    return new


def with_shares(row: Any, shares: Mapping[str, Any]) -> Any:
    return with_entries(row, {_key(column): share for column, share in shares.items()}) if shares else row


def share_shapes(row: Any, columns: Iterable[str]) -> Any:
    """`with_shares` for a row of shapes."""
    return with_shares(row, dict.fromkeys(columns, jax.ShapeDtypeStruct((), float)))
