"""Fitted values at new rows, with delta-method standard errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from scipy import special

from jaxeiv.engine.boundary.process import one_thread_at_a_time
from jaxeiv.engine.compiling.compiled import compiled
from jaxeiv.engine.compiling.users_code import frozen
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.pytrees import flat
from jaxeiv.files.read import as_frame, column_names
from jaxeiv.fitting.coefficients import Coefficients
from jaxeiv.formulas.design import Design
from jaxeiv.formulas.encoding import Columns
from jaxeiv.formulas.evaluating.callers_values import callers_column
from jaxeiv.formulas.evaluating.column_types import like, own_copy
from jaxeiv.formulas.evaluating.lags import lag_column
from jaxeiv.formulas.padding import bucket, stacked
from jaxeiv.formulas.parsing.names import named_columns
from jaxeiv.formulas.rows import complete_rows
from jaxeiv.inference.delta_method import least_df


def predictions(fit: Coefficients, data: Any, alpha: float | None) -> pd.DataFrame:
    """The column ``estimate`` and, given ``alpha``, its standard error and interval."""
    design = fit.model_data.design
    if data is None:
        return at_terms(fit, design.raw.x | design.raw.controls, alpha).set_axis(design.frame.index)
    with one_thread_at_a_time():
        frame = _new_rows(design, data.to_frame().T if isinstance(data, pd.Series) else data)
        complete = np.flatnonzero(complete_rows(frame))
    if len(complete):
        with one_thread_at_a_time():
            marked, others = design.encoder(frame.iloc[complete])
        columns = marked | others
    else:
        columns = dict.fromkeys(design.raw.x | design.raw.controls, np.zeros(0))
    return at_terms(fit, columns, alpha).set_axis(complete).reindex(range(len(frame))).set_axis(frame.index)


def _new_rows(design: Design, data: Any) -> pd.DataFrame:
    """The columns that the regressors use. Lags and the caller's values are made again, unless ``data`` has them."""
    aliases, available = design.model.aliases, column_names(data)
    needed = aliases.sources(design.model.regressors)
    wanted = set(needed)
    for name, code in reversed(aliases.derived.items()):
        wanted |= aliases.sources(code) if name in wanted and name not in available else set()
    made = {name: code for name, code in aliases.derived.items() if name in wanted and name not in available}
    names = named_columns("predict", sorted(wanted - set(made)), available)
    frame = own_copy(as_frame(data, names or available[:1]))
    for name in frame.columns.intersection(design.frame.columns):
        frame[name] = like(pd.Series(frame[name]), pd.Series(design.frame[name])).array
    complete = complete_rows(frame)
    for name, code in made.items():
        own = code in aliases.context
        column: Any = (
            callers_column(name, aliases.context[code], frame, complete) if own else lag_column(code, frame, aliases)
        )
        frame[name] = column.array
    return frame.loc[:, sorted(needed)]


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
        # A fit of stored format 1 keeps the intervals that it gave, on the least of all its degrees of freedom.
        df = np.min(inner.df) if design.encoder.format_1 else least_df(slopes, inner.df)
        reach = special.stdtrit(df, 1 - alpha / 2) * table["std_error"]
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
    estimator = frozen(estimator, fit.model_data.inputs.table)
    value, slopes = jax.device_get(_evaluate(estimator, fit.recoded.params, params, *arrays, names.intercept))
    return value[:rows], slopes[:rows]


@compiled
def _evaluate(estimator: Estimator, like: PyTree, theta: Any, x: Any, controls: Any, intercept: bool) -> Any:
    unravel = ravel_pytree(like)[1]

    def one(theta: Array, x: Array, controls: Array) -> Array:
        return jnp.reshape(estimator.predict(unravel(theta), x, controls, intercept), ())

    return jax.vmap(jax.value_and_grad(one), (None, 0, 0))(theta, x, controls)
