"""Fitted values at new rows, with delta-method standard errors."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from scipy import special

from jaxeiv.core.estimator import Estimator
from jaxeiv.tables.files import as_frame, column_names
from jaxeiv.tables.names import named_columns
from jaxeiv.tables.packing import bucket, stacked
from jaxeiv.tables.rows import is_missing
from jaxeiv.tables.terms import Columns

if TYPE_CHECKING:
    from jaxeiv.tables.fit_result import Fit


def predict(fit: "Fit", data: Any, alpha: float | None) -> pd.DataFrame:
    """The column ``estimate`` and, given ``alpha``, its standard error and interval."""
    design = fit._design
    if data is None:
        return curve(fit, design.raw.x | design.raw.controls, alpha).set_axis(design.frame.index)
    needed = sorted(design.model.aliases.sources(design.model.regressors))
    frame = as_frame(data, named_columns("predict", needed, column_names(data)))
    complete = np.flatnonzero(~np.any([is_missing(frame[name]) for name in needed], axis=0))
    if len(complete):
        marked, others = design.encoder(frame.iloc[complete])
        columns = marked | others
    else:
        columns = dict.fromkeys(design.raw.x | design.raw.controls, np.zeros(0))
    return curve(fit, columns, alpha).set_axis(complete).reindex(range(len(frame))).set_axis(frame.index)


def curve(fit: "Fit", columns: Columns, alpha: float | None) -> pd.DataFrame:
    """The same at given values of the terms. It works in the estimator's basis, where no digits cancel."""
    design, level = fit._design, 0.0
    if design.effects is not None:
        # The average effect puts the fitted plane through the means.
        level = np.average(*design.raw.y.values(), weights=design.mass)
        known = design.raw.x | design.raw.controls
        columns = {name: columns[name] - np.average(known[name], weights=design.mass) for name in known}
    x, controls = fit._recoding.regressors(*([columns[name] for name in part] for part in design.raw[1:3]))
    rows, inner = len(x[0]), fit._inner
    controls += [np.zeros(rows)] * fit._recoding.helpers
    estimator = fit.estimator if fit.estimator.row_data(len(x)) is None else fit.estimator.with_row_data(None)
    arrays = stacked(x, bucket(rows)), stacked(controls, bucket(rows))
    cov = None if alpha is None else inner.cov
    value, variance = jax.device_get(_evaluate(estimator, inner.params, cov, *arrays, design.model.intercept))
    table = pd.DataFrame({"estimate": value[:rows] + level})
    if alpha is not None:
        table["std_error"] = np.sqrt(np.maximum(variance[:rows], 0.0))
        reach = special.stdtrit(np.min(inner.df), 1 - alpha / 2) * table["std_error"]
        table["conf_low"], table["conf_high"] = table["estimate"] - reach, table["estimate"] + reach
    return table


@eqx.filter_jit
def _evaluate(
    estimator: Estimator, params: PyTree, cov: Array | None, x: Array, controls: Array, intercept: bool
) -> tuple[Array, Any]:
    flat, unravel = ravel_pytree(params)

    def one(x: Array, controls: Array) -> tuple[Array, Array | None]:
        value, slope = jax.value_and_grad(
            lambda flat: jnp.reshape(estimator.predict(unravel(flat), x, controls, intercept), ())
        )(flat)
        return value, None if cov is None else slope @ cov @ slope

    return jax.vmap(one)(x, controls)
