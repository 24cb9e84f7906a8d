"""Average marginal effects."""

from dataclasses import replace
from typing import Any

import pandas as pd

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.variance.covariance import Robust, Textbook
from jaxeiv.engine.variance.wild_bootstrap import WildBootstrap
from jaxeiv.fitting.coefficients import Coefficients
from jaxeiv.fitting.estimation import estimate_or_raise


def marginal_effects(fit: Coefficients, alpha: float) -> pd.DataFrame:
    """`Fit.marginal_effects`. They are estimated afresh, so that their errors count every stage."""
    if (family := fit.estimator.outcome_family) is None:
        raise InputError(f"marginal effects are for estimators with a family, not for {fit.name}; use Fit.delta")
    if family.name != "linear":
        inputs: Any = fit.model_data.inputs
        cov = Robust() if isinstance(inputs.cov, WildBootstrap) else inputs.cov
        cov = replace(cov, iid=False) if isinstance(cov, Textbook) else cov
        data = replace(
            fit.model_data, inputs=replace(inputs, estimator=inputs.estimator.for_marginal_effects(), cov=cov)
        )
        fit = Coefficients(fit.estimator, data, estimate_or_raise(data, fit.name, 1))
    return fit.tidy(alpha).set_index("term").rename_axis(None).drop(index="Intercept", errors="ignore")
