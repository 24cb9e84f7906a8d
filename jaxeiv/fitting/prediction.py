"""Fitted values at new rows, with delta-method standard errors."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from scipy import special

from jaxeiv.engine.estimator import Estimator
from jaxeiv.files.read import as_frame, column_names
from jaxeiv.fitting.coefficients import Coefficients
from jaxeiv.formulas.encoding import Columns
from jaxeiv.formulas.padding import bucket, stacked
from jaxeiv.formulas.parsing.names import named_columns
from jaxeiv.formulas.rows import is_missing
from jaxeiv.inference.common import flat


def predictions(fit: Coefficients, data: Any, alpha: float | None) -> pd.DataFrame:
    """The column ``estimate`` and, given ``alpha``, its standard error and interval."""
    design = fit.model_data.design
    if data is None:
        return at_terms(fit, design.raw.x | design.raw.controls, alpha).set_axis(design.frame.index)
    needed = sorted(design.model.aliases.sources(design.model.regressors))
    frame = as_frame(data, named_columns("predict", needed, column_names(data)))
    complete = np.flatnonzero(~np.any([is_missing(frame[name]) for name in needed], axis=0))
    if len(complete):
        marked, others = design.encoder(frame.iloc[complete])
        columns = marked | others
    else:
        columns = dict.fromkeys(design.raw.x | design.raw.controls, np.zeros(0))
    return at_terms(fit, columns, alpha).set_axis(complete).reindex(range(len(frame))).set_axis(frame.index)


def at_terms(
    fit: Coefficients, columns: Columns, alpha: float | None, params: np.ndarray | None = None
) -> pd.DataFrame:
    """The same at given values of the terms, and perhaps at other ``params`` in the estimator's basis."""
    design, inner, level = fit.model_data.design, fit.recoded, 0.0
    if design.effects is not None:
        # The average effect puts the fitted plane through the means.
        level = np.average(design.raw.y[fit.outcome], weights=design.mass)
        known = design.raw.x | design.raw.controls
        columns = {name: columns[name] - np.average(known[name], weights=design.mass) for name in known}
    value, slopes = fitted(fit, columns, flat(inner.params) if params is None else params)
    table = pd.DataFrame({"estimate": value + level})
    if alpha is not None:
        table["std_error"] = np.sqrt(np.maximum(np.sum(slopes @ inner.cov * slopes, axis=1), 0.0))
        reach = special.stdtrit(np.min(inner.df), 1 - alpha / 2) * table["std_error"]
        table["conf_low"], table["conf_high"] = table["estimate"] - reach, table["estimate"] + reach
    return table


def fitted(fit: Coefficients, columns: Columns, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fitted values and their derivatives by ``params``, in the estimator's basis, where no digits cancel."""
    names, estimator = fit.model_data.names, fit.estimator
    x, controls = fit.model_data.recoding.regressors(
        *([columns[name] for name in part] for part in (names.x, names.controls))
    )
    rows = len(x[0])
    controls += [np.zeros(rows)] * fit.model_data.recoding.helpers
    arrays = stacked(x, bucket(rows)), stacked(controls, bucket(rows))
    value, slopes = jax.device_get(_evaluate(estimator, fit.recoded.params, params, *arrays, names.intercept))
    return value[:rows], slopes[:rows]


@eqx.filter_jit
def _evaluate(estimator: Estimator, like: PyTree, theta: Any, x: Any, controls: Any, intercept: bool) -> Any:
    unravel = ravel_pytree(like)[1]

    def one(theta: Array, x: Array, controls: Array) -> Array:
        return jnp.reshape(estimator.predict(unravel(theta), x, controls, intercept), ())

    return jax.vmap(jax.value_and_grad(one), (None, 0, 0))(theta, x, controls)
