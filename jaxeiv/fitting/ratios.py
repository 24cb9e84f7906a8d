"""Odds ratios and rate ratios."""

import numpy as np
import pandas as pd

from jaxeiv.engine.errors import InputError
from jaxeiv.fitting.coefficients import Coefficients


def ratio_kind(fit: Coefficients) -> str | None:
    """What the exponential of a coefficient is a ratio of, if anything."""
    return getattr(fit.estimator.outcome_family, "ratio", None)


def ratios(fit: Coefficients, kind: str, alpha: float) -> pd.DataFrame:
    """`Fit.odds_ratios` and `Fit.rate_ratios`."""
    if ratio_kind(fit) != kind:
        family = "logit" if kind == "odds" else "poisson"
        instead = f"; use {ratio_kind(fit)}_ratios()" if ratio_kind(fit) else ""
        raise InputError(f"{kind} ratios are for the {family} family, not for {fit.name}{instead}")
    table = fit.tidy(alpha).set_index("term").rename_axis(None).drop(index="Intercept", errors="ignore")
    with np.errstate(over="ignore"):
        table[["estimate", "conf_low", "conf_high"]] = np.exp(table[["estimate", "conf_low", "conf_high"]])
    return table.assign(std_error=table["std_error"] * table["estimate"])
