"""The bias from controls that fit much of each row, as dummies for small groups do."""

import numpy as np

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.result import Estimate
from jaxeiv.formulas.demeaning import needs_equal_variances
from jaxeiv.formulas.view import DataView

_MANY = 10
_HARMFUL = 0.4  # a bias in standard errors, at which a 95% interval covers 0.93
_NOTICEABLE = 0.02  # controls for each row

_ABSORB = "If they are dummies for groups, absorb those after the bar, as in y ~ me(x) | group, which allows for this."


def many_controls(view: DataView, estimator: Estimator, estimate: Estimate) -> list[str]:
    """A warning if the bias may be large beside the standard error."""
    count, p = len(view.raw.controls), len(view.raw.x)
    if count < _MANY or not estimator.control_positions(view.names):
        return []
    rows = float(estimate.nobs) - (0 if view.effects is None else max(view.effects.levels.values()))
    share, slopes, errors = count / rows, np.asarray(estimate.params)[:p], np.asarray(estimate.bse)[:p]
    start = f"There are {count:,} controls for {float(estimate.nobs):,.10g} rows."
    if not estimator.linear or view.measurements.truth:
        exempt = not estimator.corrects and getattr(estimator.outcome_family, "ratio", None) == "rate"
        if exempt or share < _NOTICEABLE or np.all(share * np.abs(slopes) < _HARMFUL * (1 - share) * errors):
            return []
        return [
            f"{start} With so few rows for each, {estimator} is biased (the incidental parameters problem). Use "
            "fewer controls or larger groups, or a linear model with the groups absorbed after the bar."
        ]
    unequal = needs_equal_variances(estimator)
    subtracts = view.measurements.replicates or _subtracts_errors(estimator, p)
    if not (unequal or subtracts) or np.all(4 * share * np.abs(slopes) < _HARMFUL * errors):
        return []
    residuals = np.sqrt(view.shares) * view.on_controls([*view.within.x.values(), *view.within.y.values()])[1]
    naive = np.linalg.lstsq(residuals[:-1].T, residuals[-1])[0]
    if unequal:
        share = _spread_of_leverage(view) / (1 - share)
    signal = np.clip(naive / np.where(slopes == 0, 1.0, slopes), 0.0, 1.0)
    if np.all(share * np.abs(slopes - naive) <= _HARMFUL * errors * (signal + share * (1 - signal))):
        return []
    if unequal:
        cause = f"They take more of the errors' variance in some rows than in others, which biases {estimator}."
        return [f"{start} {cause} {_ABSORB} Otherwise use fewer."]
    return [
        f"{start} They take {share:.0%} of the measurement error's variance, but all of it is subtracted, so the "
        f"estimate is corrected too far. {_ABSORB} Otherwise use fewer."
    ]


def _subtracts_errors(estimator: Estimator, p: int) -> bool:
    """Whether it has to be told how much of an error is left after demeaning."""
    try:
        return estimator.for_demeaned([np.zeros(1)] * p, None, np.ones(1)) is not estimator
    except InputError:
        return False


def _spread_of_leverage(view: DataView) -> float:
    """The mean absolute deviation of the rows' leverage in the controls."""
    shares = view.shares
    columns = [*view.within.controls.values(), *[np.ones(len(shares))] * view.model.intercept]
    leverage = np.sum(np.linalg.qr(np.sqrt(shares)[:, None] * np.array(columns).T)[0] ** 2, axis=1) / view.row_counts
    return float(shares @ np.abs(leverage - shares @ leverage))
