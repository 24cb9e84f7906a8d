"""Any moment function or loss, corrected from the rows in which predictions were checked."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import PyTree

from jaxeiv.engine.boundary.checks import as_array
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.rows.shares import validated_share, with_entries
from jaxeiv.moments.wrappers.entries import entry, require_function


def prediction_powered(
    fn: Callable[..., PyTree], truth: Mapping[str, str], probability: str | float | None = None
) -> Callable[..., PyTree]:
    """A function like ``fn`` whose mean is that of ``fn`` at the true values, whatever the predictions' errors are.

    It is ``fn`` at the predictions, plus in each validated row the difference that the true values make, divided by
    the row's chance of being validated (Angelopoulos and others 2023; Egami and others 2023). A row that has only some
    of its true values, or a probability outside (0, 1], gives NaN.

    Args:
        fn: A moment function or a loss, ``fn(params, row)``, whose row is a dict.
        truth: Maps each predicted column to its true one, which is NaN in rows that were not validated.
        probability: Each row's chance of being validated, as a column's name or a number. By default `gmm` and
            `minimize` estimate one for all rows, and count that in the standard errors.

    Examples:
        >>> import numpy as np, jaxeiv as eiv
        >>> data = {"guess": np.arange(40.0), "y": np.where(np.arange(40) % 4, np.nan, np.arange(40.0) + 1)}
        >>> moments = eiv.moments.prediction_powered(lambda mean, row: row["guess"] - mean, {"guess": "y"})
        >>> print(data["guess"].mean(), eiv.gmm(moments, 0.0, data).params.round(6))
        19.5 20.5
    """
    require_function(fn)
    truth = dict(truth.items()) if hasattr(truth, "items") else truth
    if not (isinstance(truth, dict) and truth and all(isinstance(name, str) for name in [*truth, *truth.values()])):
        raise InputError(f'truth must map each predicted column to its true one, as in {{"guess": "y"}}, not {truth!r}')
    if same := set(truth) & set(truth.values()):
        raise InputError(f"{min(same)} is named in truth as both a prediction and a true value")
    number = None if probability is None or isinstance(probability, str) else as_array("probability", probability)
    if number is not None and (number.ndim or not isinstance(number, Tracer) and not 0 < number <= 1):
        raise InputError("probability must be one number above 0 and at most 1, or the name of a column in the data")

    def powered(params: PyTree, row: Any, *rest: Any) -> PyTree:
        pairs = {name: (entry(row, name), entry(row, true)) for name, true in truth.items()}
        for name, (predicted, true) in pairs.items():
            if predicted.shape != true.shape:
                raise InputError(f"{truth[name]} must have the shape of {name}, {predicted.shape}, not {true.shape}")
        known = jnp.concatenate([~jnp.isnan(true).ravel() for _, true in pairs.values()])
        if isinstance(probability, str):
            chance = entry(row, probability).reshape(())
        else:
            chance = validated_share(row, next(iter(truth.values()))) if number is None else number
        usable = (known.all() == known.any()) & (chance > 0) & (chance <= 1 + 1e-9)
        weight = jnp.where(usable, known.all() / chance, jnp.nan)
        checked = with_entries(row, {name: jnp.where(known.all(), true, own) for name, (own, true) in pairs.items()})
        both = fn(params, row, *rest), fn(params, checked, *rest)
        return jax.tree.map(lambda predicted, true: predicted + weight * (1.0 * true - predicted), *both)

    return powered
