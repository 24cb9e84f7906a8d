"""An outcome that is a share or a rate, whose standard errors depend on what it was counted from."""

import numpy as np

from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.variance.covariance import Covariance, Textbook
from jaxeiv.formulas.view import DataView


def shares_as_rows(view: DataView, estimator: Estimator, cov: Covariance) -> list[str]:
    """A warning if ``counts`` or ``weights`` may be meant as the number of trials, or as an exposure."""
    family, model, name = estimator.outcome_family, view.model, view.names.y
    if family is None or family.highest is None or model.trials or np.all(view.y % 1 == 0):
        return []
    binary, column = family.highest == 1, model.counts or model.weights or "COLUMN"
    cure = f'If {name} is a share of so many trials, write trials="{column}" instead.'
    if not binary:
        cure = f'If {name} is a rate, fit the number of events with offset="np.log({column})" instead.'
    if model.counts and not model.cluster:
        return [
            f"counts= says that each row was seen that many times with exactly this value of {name}, which makes the "
            f"standard errors far too small if {name} is an average. {cure}"
        ]
    if isinstance(cov, Textbook) and cov.iid and (binary or model.weights):
        unit = "one trial" if binary else "one unit of exposure"
        return [
            f'cov="iid" gives each row the variance of {unit}, whatever its weight, so the standard errors are wrong '
            f'for {name}. {cure} Otherwise leave out cov="iid".'
        ]
    return []
