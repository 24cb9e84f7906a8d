"""Intervals that a few clusters or rows make very wide."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.pytrees import flat
from jaxeiv.engine.result import Estimate
from jaxeiv.formulas.phrases import listed
from jaxeiv.formulas.view import DataView

_FEW_DF = 5
_MANY_UNITS = 20  # with fewer clusters, or rows for each parameter, few degrees of freedom surprise nobody
_CLEAR_T = 3.0
_NAMED = 0.1  # a cluster's share of the variance


def few_df(
    view: DataView, estimator: Estimator, terms: Sequence[str], estimate: Estimate, recoded: Estimate
) -> list[str]:
    """A message about the first term with very few, other than the intercept, levels and splines.

    Without clusters heavy tails often leave few, so it is a note, given only if the interval hides a clear t.
    """
    df, clusters = np.asarray(estimate.df), np.ravel(estimate.clusters)
    units = clusters.min() if clusters.size else float(estimate.nobs) / len(terms)
    if units < _MANY_UNITS or "wild" in estimate.details:
        return []
    few = (df < _FEW_DF) & np.array(["[" not in term and not term.endswith("Intercept") for term in terms])
    if not clusters.size:
        size, errors = np.abs(flat(estimate.params)), flat(estimate.bse)
        few &= (size > _CLEAR_T * errors) & (size < special.stdtrit(df, 0.975) * errors)
    if not few.any():
        return []
    at = int(np.argmax(few))
    term, width = terms[at], special.stdtrit(df[at], 0.975)
    cause = "a few rows carry most of its variance or have high leverage"
    cure = f'influential("{term}") lists the rows that move it most.'
    if clusters.size:
        named = _heaviest(view, recoded, int(np.argmin(np.abs(1 / np.asarray(recoded.df) - 1 / df[at]))))
        cause = f"a few clusters carry most of its variance or have high leverage{named}"
        cure = "Check those clusters' data, and compare a fit without them."
    if estimator.has_slope_test and list(view.raw.x) == [term]:
        cure += f' conf_set("{term}") gives an interval that does not rest on these degrees of freedom.'
    return [
        f"The interval of {term} has only {df[at]:.1f} degrees of freedom, so it reaches {width:.3g} standard errors "
        f"each way: {cause}. {cure}"
    ]


def _heaviest(view: DataView, recoded: Estimate, position: int) -> str:
    """The labels of the clusters that weigh most in a parameter's variance, with their shares."""
    if "heaviest_clusters" not in recoded.details:
        return ""
    codes, shares = (np.asarray(recoded.details[name])[:, position] for name in ("heaviest_clusters", "their_shares"))
    way = int(np.argmax(shares[:, 0]))
    name, parts = view.model.cluster[way], []
    for code, share in zip(codes[way], shares[way], strict=True):
        rows = np.flatnonzero(view.cluster[way] == code)
        if len(rows) and (share >= _NAMED or not parts):
            ids = [view.frame[column].iloc[rows[0]] for column in view.model.cluster_columns(name)]
            label = ":".join(f"{one:.15g}" if isinstance(one, float) else str(one) for one in ids)
            parts.append(f"{label} ({share:.0%})")
    return f", above all {name} {listed(parts)}" if parts else ""
