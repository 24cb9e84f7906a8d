"""Average marginal effects, of each term or of each variable."""

from collections import Counter
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxeiv.engine.boundary.checks import require_choice
from jaxeiv.engine.boundary.process import warn_caller
from jaxeiv.engine.errors import EstimationError, InputError
from jaxeiv.engine.result import Estimate
from jaxeiv.engine.rows.table import Padding
from jaxeiv.engine.run import run
from jaxeiv.engine.variance.covariance import Covariance, Robust, Textbook
from jaxeiv.engine.variance.wild_bootstrap import WildBootstrap
from jaxeiv.engine.wording import Message, filled
from jaxeiv.estimators.generalised.average_effects import AverageEffects, Shifts
from jaxeiv.fitting.coefficients import Coefficients, estimates_table
from jaxeiv.fitting.estimation import estimate_or_raise
from jaxeiv.fitting.marginal_effects.changes import Change, VariableEffects, effects_of_variables
from jaxeiv.fitting.marginal_effects.variables import OFFSET
from jaxeiv.formulas.padding import padded, stacked
from jaxeiv.formulas.phrases import listed
from jaxeiv.formulas.trials import is_split
from jaxeiv.formulas.view import DataView

_SEVERAL = (
    "The formula has several terms in {0}, and this table moves each term with the others held still. For the effect "
    "through all of them, {by_variable}."
)
_BY_VARIABLE = Message('call marginal_effects(by="variable")', "add --effects-by variable")
_LEFT_OUT = (
    "The marginal effect of {0} is left out: it goes through a term that was dropped or has no derivative, or it "
    "depends on more than the mean of a true regressor."
)


def marginal_effects(fit: Coefficients, alpha: float, by: str) -> pd.DataFrame:
    """`Fit.marginal_effects`. They are estimated afresh, so that their errors count every stage."""
    require_choice("by", by, ("term", "variable"))
    if (family := fit.estimator.outcome_family) is None:
        raise InputError(f"marginal effects are for estimators with a family, not for {fit.name}; use Fit.delta")
    if by == "variable":
        return _by_variable(fit, alpha, family.name == "linear")
    if several := _in_several_terms(fit.view):
        warn_caller(filled(_SEVERAL, listed(several), by_variable=_BY_VARIABLE))
    if family.name == "linear":
        return _slopes(fit, fit.estimate, alpha)
    data = fit.model_data
    estimator = data.estimator.for_marginal_effects()  # pyright: ignore[reportAttributeAccessIssue]
    estimate = estimate_or_raise(data, f"{fit.name}: ", estimator=estimator, cov=_for_any_estimate(data.cov))
    return _slopes(fit, data.recoding.restore(estimate), alpha)


def _slopes(fit: Coefficients, estimate: Estimate, alpha: float) -> pd.DataFrame:
    return estimates_table(estimate, fit.params.index, alpha).drop(index="Intercept", errors="ignore")


def _for_any_estimate(cov: Covariance) -> Covariance:
    """The nearest covariance that holds for any estimate, and not only for coefficients."""
    if isinstance(cov, WildBootstrap):
        return Robust()
    return replace(cov, iid=False) if isinstance(cov, Textbook) else cov


def _in_several_terms(view: DataView) -> list[str]:
    """The columns of the table that several terms use, or a basis such as a spline's."""
    model, uses = view.model, Counter[str]()
    for term in [*model.regressors, *model.offset]:
        is_basis = any(factor.expr in view.encoder.bases for factor in term.factors)
        uses.update(sorted(model.aliases.sources(term)) * (1 + is_basis))
    regressors = model.aliases.sources(model.regressors)
    return [name for name, count in uses.items() if count > 1 and name in regressors]


def _by_variable(fit: Coefficients, alpha: float, linear: bool) -> pd.DataFrame:
    effects, left_out = effects_of_variables(fit.view, fit.estimator)
    if left_out:
        warn_caller(_LEFT_OUT.format(listed(left_out)))
    steps, own = (
        {label: step for one in effects for label, step in one.steps.items()},
        _slopes(fit, fit.estimate, alpha),
    )
    same = [label for label, step in steps.items() if linear and _is_coefficient(step, label)]
    if len(same) == len(steps):
        return own.loc[same]
    table = estimates_table(_estimate(fit, effects), pd.Index(steps), alpha)
    table.loc[same] = own.loc[same]
    return table


def _is_coefficient(step: Change, label: str) -> bool:
    return list(step) == [(label, 0)] and bool(np.all(step[label, 0] == 1))


def _estimate(fit: Coefficients, effects: list[VariableEffects]) -> Estimate:
    """The fit's own estimator on its own rows, which also carry the columns of the changes."""
    changes = [step for one in effects for step in one.steps.values()]
    starts: list[int | None] = []
    for one in effects:
        starts += [None if one.start is None else len(changes)] * len(one.steps)
        changes += [] if one.start is None else [one.start]
    terms = {label: position for position, label in enumerate([*fit.params.index, OFFSET])}
    places, sizes, columns = [], [], []
    for shift, change in enumerate(changes):
        for (label, regressor), column in ((key, column) for key, column in change.items() if key[0] in terms):
            varies = bool(np.ptp(column))
            columns += [column] * varies
            places.append((shift, terms[label], len(columns) * varies, regressor))
            sizes.append(1.0 if varies else float(column.flat[0]))

    data, recoding, k = fit.model_data, fit.model_data.recoding, len(fit.params)
    shared = padded(replace(data.inputs, cov=_for_any_estimate(data.cov)))
    inputs: Any = shared.inputs
    table, padding = inputs.table, inputs.table.padding
    added = 0 if padding is None else int(padding.parameters)
    coefficients = np.zeros((k, k + added))
    coefficients[:, slice(None) if shared.kept is None else shared.kept] = (
        np.eye(k) if recoding.matrix is None else recoding.matrix
    )
    estimator = AverageEffects(
        inputs.estimator,
        Shifts(np.array(places), np.array(sizes), coefficients),  # pyright: ignore[reportArgumentType]
        tuple(starts),
        tuple(one.sets_x for one in effects for _ in one.steps),
    )
    if is_split(fit.view, fit.estimator):  # the table has every row twice, once in each half
        half = data.inputs.table.length // 2
        columns = [np.tile(np.pad(column, (0, half - len(column))), 2) for column in columns]
    rows = table.rows._replace(drivers=stacked(columns, table.length) if columns else None)
    if padding is None:
        flags = {name: np.zeros(width) for name, width in inputs.widths.items()}
        padding = Padding(rows._replace(y=np.zeros(()), extra=None, **flags), 0)
    # The engine takes the padding off the number of parameters, and must arrive at that of the coefficients.
    table = replace(table, rows=rows, padding=padding._replace(parameters=np.asarray(len(starts) - k)))
    estimate = jax.device_get(run(replace(inputs, estimator=estimator, table=table)))
    if estimate.status.code != 0:
        raise EstimationError(f"the marginal effects of {fit.name}: {estimate.status.message}")
    if not table.slots:
        return estimate
    # With few clusters an effect has no more degrees of freedom than the coefficients that it is made of.
    df = dict(zip(fit.params.index, fit.estimate.df, strict=True))
    least = [min((df.get(label, np.inf) for label, _ in step), default=np.inf) for step in changes[: len(starts)]]
    return replace(estimate, df=np.minimum(estimate.df, least))
