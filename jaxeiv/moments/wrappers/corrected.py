"""Any smooth moment function or loss, corrected for measurement error by its derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxeiv.engine.boundary.checks import require_whole
from jaxeiv.engine.boundary.snapshot import snapshot
from jaxeiv.engine.compiling.forward_mode import with_forward_mode
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.rows.shares import with_entries
from jaxeiv.moments.wrappers.entries import entry, require_function
from jaxeiv.moments.wrappers.error_moments import MAX_ORDER, cumulant_tensors
from jaxeiv.moments.wrappers.smoothness import require_smooth


def corrected(
    fn: Callable[..., PyTree], column: str | Sequence[str], error_moments: Any, *, order: int | None = None
) -> Callable[..., PyTree]:
    """A function like ``fn`` whose mean at the measured values is nearly that of ``fn`` at the true ones.

    With derivatives in the mismeasured column, it is g − (σ²/2) g″ − (m₃/6) g‴ − ((m₄ − 6σ⁴)/24) g⁗ and so on
    (Evdokimov and Zeleneev 2023). Up to order K that is exact for polynomials of degree K, and otherwise leaves a bias
    of order σ^(K+1). The errors must have mean 0 and be independent of everything else in the row.

    Args:
        fn: A moment function or a loss, ``fn(params, row)``, whose row is a dict.
        column: The name of the mismeasured entry, or a list of names.
        error_moments: The error's variance; or a tuple of its central moments, ``(variance, third, fourth, ...)``; or
            a function of ``(params, row)`` that gives those, so that they can be estimated. A column's name may stand
            for any of them. For several columns with independent errors, a dict or a list with an entry for each;
            with correlated errors, their covariance matrix.
        order: K; by default that of the last moment given. Moments beyond that one are taken to be as for a normal
            error: their cumulants are 0.

    Raises:
        InputError: When the result is called, if ``fn`` ignores the column, or has a step or a kink in it.

    Examples:
        >>> import jaxeiv as eiv
        >>> cube = eiv.moments.corrected(lambda params, row: row["x"] ** 3, "x", (0.5, 0.25))
        >>> print(cube(None, {"x": 2.0}))  # x³ − 3σ²x − m₃
        4.75
    """
    require_function(fn)
    columns: list[Any] = [column] if isinstance(column, str) or not hasattr(column, "__iter__") else list(column)
    if not (columns and all(isinstance(name, str) for name in columns) and len(set(columns)) == len(columns)):
        raise InputError(f"column must be the name of the mismeasured entry, or a list of such names, not {column!r}")
    if order is not None:
        require_whole("order", order, 2, MAX_ORDER)
    error_moments = error_moments if callable(error_moments) else snapshot(error_moments)

    def with_correction(params: PyTree, row: Any, *rest: Any) -> PyTree:
        values = [entry(row, name) for name in columns]

        def at_values(*values: Array) -> PyTree:
            terms = fn(params, with_entries(row, dict(zip(columns, values, strict=True))), *rest)
            return jax.tree.map(lambda term: 1.0 * jnp.asarray(term), terms)

        trace, shapes = jax.make_jaxpr(at_values, return_shape=True)(*values)
        require_smooth(trace.jaxpr, columns)
        given = error_moments(params, row) if callable(error_moments) else error_moments
        sizes = {name: value.size for name, value in zip(columns, values, strict=True)}
        weights = _inverse_series(cumulant_tensors(given, row, sizes, order, check=not callable(error_moments)))

        def as_traced(consts: list, values: list) -> list:
            return eval_jaxpr(trace.jaxpr, consts, *values)

        (point, unravel), (results, structure) = ravel_pytree(values), jax.tree.flatten(shapes)
        flat = with_forward_mode(as_traced, results) if "custom_vjp" in str(trace) else as_traced
        derivatives = _derivatives(lambda point: flat(list(trace.consts), unravel(point)), point, len(weights) - 1)
        return structure.unflatten([_weighted_sum(weights, own) for own in zip(*derivatives, strict=True)])

    return with_correction


def _inverse_series(cumulants: dict[int, Any]) -> list[Array | None]:
    """The coefficients of one over the error's moment generating function, by order; None where they are 0.

    They are tensors that need not be symmetric, since the derivatives that they multiply are.
    """
    series: list[Array | None] = [jnp.ones(())]
    for k in range(1, max(cumulants) + 1):
        lower = {j: one for j in range(2, k + 1) if cumulants[j] is not None and (one := series[k - j]) is not None}
        terms = [jnp.tensordot(cumulants[j], one, 0) / math.factorial(j - 1) for j, one in lower.items()]
        series.append(-sum(terms[1:], start=terms[0]) / k if terms else None)
    while series[-1] is None:
        series.pop()
    return series


def _derivatives(fn: Callable[[Array], list], point: Array, order: int) -> list[list]:
    """``fn`` and its derivatives up to ``order``. Each adds an axis, unless ``point`` is one number."""
    if order == 0:
        return [fn(point)]

    def highest(point: Array) -> tuple[list, list[list]]:
        return (lower := _derivatives(fn, point, order - 1))[-1], lower

    if point.size == 1:
        _, following, lower = jax.jvp(highest, (point,), (jnp.ones_like(point),), has_aux=True)
    else:
        following, lower = jax.jacfwd(highest, has_aux=True)(point)
    return [*lower, following]


def _weighted_sum(weights: list[Array | None], derivatives: Sequence[Array]) -> Array:
    def term(weight: Array, derivative: Array) -> Array:
        return weight.reshape(()) * derivative if weight.size == 1 else jnp.tensordot(derivative, weight, weight.ndim)

    pairs = zip(weights[1:], derivatives[1:], strict=True)
    return sum((term(weight, one) for weight, one in pairs if weight is not None), start=derivatives[0])
