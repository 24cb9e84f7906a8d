"""Notes on how far the estimates and their standard errors can be trusted."""

from typing import Any

import numpy as np

from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.result import Estimate
from jaxeiv.engine.variance.covariance import Robust, Textbook
from jaxeiv.engine.variance.jackknife import Jackknife
from jaxeiv.engine.variance.wild_bootstrap import WildBootstrap
from jaxeiv.formulas.design import Design

FEW_CLUSTERS = 30
_MANY_EFFECTS = 0.05  # as a share of the rows; ignoring so many shrinks a standard error by 2.5%


def remarks(design: Design, estimator: Estimator, cov: Any, estimate: Estimate) -> list[str]:
    """Notes on how far the estimates and their standard errors can be trusted."""
    notes = [
        f"Only {count:.0f} clusters in {name}: with fewer than {FEW_CLUSTERS}, compare the jackknife's intervals."
        for name, count in zip(design.model.cluster, np.ravel(estimate.clusters), strict=False)
        if count < FEW_CLUSTERS and not isinstance(cov, Jackknife | WildBootstrap)
    ]
    if (
        estimator.outcome_family is not None
        and estimator.linear
        and np.isin(design.raw.y[design.names.y], (0, 1)).all()
    ):
        notes.append(
            'The outcome is 0 or 1, and this is a linear probability model. Odds ratios need the family "logit".'
        )
    if estimate.repaired:
        notes.append(
            "The two-way cluster covariance was not positive definite, and was repaired with the one-way variances "
            "in the directions where it was negative."
        )
    if estimate.draws is not None and (failed := np.isnan(estimate.draws[:, 0]).sum()):
        notes.append(f"{failed:,} of {len(estimate.draws):,} bootstrap draws failed and were left out.")
    if design.effects is None:
        return notes
    notes += design.effects.remarks(design.counts)
    share = design.effects.rank(design.cluster) / float(estimate.nobs)
    scaled = isinstance(cov, Jackknife) or isinstance(cov, Textbook) and (cov.small or cov.iid)
    if share > _MANY_EFFECTS and not scaled:
        widened = isinstance(cov, Robust) and np.isfinite(estimate.df[0])
        allowed = " and only their t intervals allow for" if widened else ""
        finest = max(design.effects.levels, key=design.effects.levels.__getitem__)
        notes.append(
            f"The fixed effects use {share:.0%} of the degrees of freedom, which these standard errors ignore"
            f"{allowed}. Cluster by {finest}, or use Textbook(small=True)."
        )
    if design.model.plain and (share := design.effects.rank([]) / float(estimate.nobs)) > _MANY_EFFECTS:
        notes += estimator.notes_on_effects(share)
    return notes
