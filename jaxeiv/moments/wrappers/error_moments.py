"""The ways to give measurement errors' moments, and the cumulants that follow from them.

A tuple runs over the orders, and a list or a dict over the columns. With a single number in the row they cannot be
confused, so a list or an array may then run over the orders too.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from jaxeiv.engine.boundary.checks import as_array
from jaxeiv.engine.boundary.labels import by_term, is_labelled
from jaxeiv.engine.errors import InputError
from jaxeiv.moments.wrappers.entries import entry

MAX_ORDER = 8  # tracing takes twice as long for each
_NAME = "error_moments"


def cumulant_tensors(
    given: Any, row: Any, sizes: dict[str, int], order: int | None, check: bool
) -> dict[int, Array | None]:
    """By order from 2, with an axis over the mismeasured numbers for each order; None where all are 0.

    Args:
        given: The argument ``error_moments``, or what that function returned.
        row: Where names of columns are looked up.
        sizes: How many numbers each mismeasured column has in a row.
        order: The highest order; by default that of the last moment.
        check: Whether to refuse moments that no distribution has. Estimated ones may pass through such values.
    """
    total = sum(sizes.values())
    if isinstance(given, Mapping) or is_labelled(given) and (total > 1 or given.ndim > 1 or len(given) == 1):
        given = by_term(_NAME, given, list(sizes) if total == len(sizes) or isinstance(given, Mapping) else None)
        by_column = isinstance(given, list)
    else:
        by_column = len(sizes) > 1 and isinstance(given, list) and not all(isinstance(one, list) for one in given)
        by_column = by_column and not all(np.ndim(one) == 1 and not isinstance(one, tuple) for one in given)
    if by_column and len(given) != len(sizes):
        raise InputError(f"as a list, {_NAME} needs an entry for each of the {len(sizes)} columns, not {len(given)}")
    groups = zip(given, sizes.values(), strict=True) if by_column else [(given, total)]

    parts, first = [], 0
    for own, size in groups:
        cumulants = _cumulants(_central_moments(own, row, size, check))
        parts.append({k: jnp.pad(one, [(first, total - first - size)] * k) for k, one in cumulants.items()})
        first += size
    highest = max(map(max, parts)) if order is None else order
    known = {k: [part[k] for part in parts if k in part] for k in range(2, highest + 1)}
    return {k: sum(own[1:], start=own[0]) if own else None for k, own in known.items()}


def _central_moments(given: Any, row: Any, size: int, check: bool) -> dict[int, Any]:
    """By order: a vector for independent errors, or else the whole tensor."""
    if size == 1 and (isinstance(given, list) or getattr(given, "ndim", 0) == 1):
        given = tuple(given) if len(given) < MAX_ORDER else (None,) * MAX_ORDER
    orders = given if isinstance(given, tuple) else (given,)
    if not 0 < len(orders) < MAX_ORDER:
        raise InputError(
            f"{_NAME} must have from 1 to {MAX_ORDER - 1} moments, the variance first. For a variance that differs "
            "by row, put it in the data and give that column's name"
        )
    moments = {k: entry(row, one) if isinstance(one, str) else _numbers(one) for k, one in enumerate(orders, 2)}
    if size > 1 and len(orders) > 1 and (moments[2].ndim == 0 or isinstance(orders[0], tuple)):
        raise InputError(
            f"{_NAME} is a tuple, which could run over the {size} mismeasured numbers or over the orders. Give a list "
            "with an entry for each column, or a tuple of arrays: (variances, third_moments, ...)"
        )
    independent = size == 1 or moments[2].ndim < 2
    for k, moment in moments.items():
        shape = (size,) * (1 if independent else k)
        if moment.size > 1 and moment.shape != shape or moment.size == 1 and not independent or moment.size == 0:
            raise InputError(
                f"the moments of order {k} in {_NAME} must have the shape {shape if size > 1 else ()}, not "
                f"{moment.shape}. For a variance that differs by row, put it in the data and give that column's name"
            )
        moments[k] = moment.reshape(()) * np.ones(size) if moment.size == 1 else moment
    if check and not any(isinstance(moment, Tracer) for moment in moments.values()):
        _check_values({k: np.asarray(moment) for k, moment in moments.items()})
    return moments


def _numbers(value: Any) -> Any:
    if is_labelled(value):
        raise InputError(f"inside a tuple, {_NAME} cannot be matched by label; give a dict of tuples by column")
    return as_array(_NAME, value).astype(float)


def _check_values(moments: dict[int, np.ndarray]) -> None:
    second = moments[2]
    if not all(np.isfinite(moment).all() for moment in moments.values()):
        raise InputError(f"{_NAME} must be finite")
    if second.ndim == 1 and np.any(second < 0):
        raise InputError(f"the first of {_NAME} is the variance, which cannot be negative")
    if second.ndim == 2:
        scale = np.sqrt(np.abs(np.diag(second))) + 1e-300
        scaled = second / scale[:, None] / scale[None]
        if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < -1e-9:
            raise InputError(f"as a matrix, {_NAME} is a covariance: symmetric, with no negative eigenvalue")
    elif 4 in moments and np.any(moments[4] < (1 - 1e-9) * second**2):
        raise InputError(
            f"the fourth central moment in {_NAME} cannot be below the variance squared; a normal one is 3 times it"
        )


def _cumulants(moments: dict[int, Any]) -> dict[int, Array]:
    """Whole tensors. Independent errors' cumulants lie on the diagonal, which their moments do not."""
    independent, cumulants = moments[2].ndim == 1, {}
    for k, moment in moments.items():
        for j in range(2, k - 1):
            pair = cumulants[j], moments[k - j]
            moment = moment - math.comb(k - 1, j - 1) * (
                jnp.multiply(*pair) if independent else jnp.tensordot(*pair, 0)
            )
        cumulants[k] = moment
    return {k: _on_diagonal(one, k) if independent else jnp.asarray(one) for k, one in cumulants.items()}


def _on_diagonal(vector: Any, axes: int) -> Array:
    mask = np.zeros((len(vector),) * axes)
    np.fill_diagonal(mask, 1.0)
    return jnp.asarray(mask * vector[(None,) * (axes - 1)])
