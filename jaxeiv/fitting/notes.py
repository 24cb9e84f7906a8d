"""Notes on how far the estimates and their standard errors can be trusted."""

from typing import Any

import numpy as np

from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.result import Estimate
from jaxeiv.engine.variance.covariance import Textbook
from jaxeiv.formulas.design import Design

FEW_CLUSTERS = 30
_MANY_EFFECTS = 0.05  # as a share of the rows; ignoring so many shrinks a standard error by 2.5%


def remarks(design: Design, estimator: Estimator, cov: Any, estimate: Estimate) -> list[str]:
    """Notes on how far the estimates and their standard errors can be trusted."""
    notes = [
        f"Only {count:.0f} clusters in {name}: with fewer than {FEW_CLUSTERS}, intervals tend to be too narrow."
        for name, count in zip(design.model.cluster, np.ravel(estimate.clusters), strict=False)
        if count < FEW_CLUSTERS
    ]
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
    if share > _MANY_EFFECTS and not (isinstance(cov, Textbook) and (cov.small or cov.iid)):
        finest = max(design.effects.levels, key=design.effects.levels.__getitem__)
        notes.append(
            f"The fixed effects use {share:.0%} of the degrees of freedom, which these standard errors ignore. "
            f"Cluster by {finest}, or use Textbook(small=True)."
        )
    if (share := design.effects.rank([]) / float(estimate.nobs)) > _MANY_EFFECTS:
        notes += estimator.notes_on_effects(share)
    return notes
