"""Notes on how far the estimates and their standard errors can be trusted."""

from itertools import permutations
from typing import Any

import numpy as np

from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.result import Estimate
from jaxeiv.engine.variance.covariance import Robust, Textbook
from jaxeiv.engine.variance.jackknife import Jackknife
from jaxeiv.engine.variance.wild_bootstrap import WildBootstrap
from jaxeiv.formulas.design import Design
from jaxeiv.formulas.parsing.model import is_marked

FEW_CLUSTERS = 30
_MANY_EFFECTS = 0.05  # as a share of the rows; ignoring so many shrinks a standard error by 2.5%


def remarks(design: Design, estimator: Estimator, cov: Any, estimate: Estimate) -> list[str]:
    """Notes on how far the estimates and their standard errors can be trusted."""
    notes = [
        f"Only {count:.0f} clusters in {name}: with fewer than {FEW_CLUSTERS}, compare the jackknife's intervals."
        for name, count in zip(design.model.cluster, np.ravel(estimate.clusters), strict=False)
        if count < FEW_CLUSTERS and not isinstance(cov, Jackknife | WildBootstrap)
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


def doubts(design: Design, estimator: Estimator) -> list[str]:
    """Warnings about mismeasured terms whose errors cannot be what the estimator assumes."""
    if not (estimator.corrects and estimator.classical_errors) or design.measurements.truth:
        return []
    outside_only = "instruments" in estimator.needs
    found = [
        f"{name} takes only two values, so an error in it is a misclassification, which is correlated with the true "
        f"value, and {estimator} does not remove its bias. "
        + ("Read the estimate as an upper bound in size, unless the term is only endogenous. " if outside_only else "")
        + "Use Misclassified with known or validated error rates, or a measurement that has more values."
        for name, column in design.raw.x.items()
        if _has_two_values(column) and name in _own_terms(design)
    ]
    if not outside_only and (pair := _sharing_an_error(design)):
        found.append(
            f"{pair[1]} is a power or a product of {pair[0]}, so its measurement error depends on the true values, "
            f"which {estimator} does not allow. Use Polynomial for powers, or IV with an instrument for each term."
        )
    return found


def _has_two_values(column: np.ndarray) -> bool:
    return all(len(np.unique(part)) <= 2 for part in (column[:100], column))


def _own_terms(design: Design) -> list[str]:
    """The labels of ``x``, less its products with other variables."""
    return [name for name in design.raw.x if name in design.frame or ":" not in name]


def _sharing_an_error(design: Design) -> tuple[str, str] | None:
    """Two terms of which the second is made from the first, in the formula or beforehand."""
    model, rows = design.model, slice(None, None, max(len(design.rows) // 200, 1))
    for one, other in permutations(filter(is_marked, model.regressors), 2):
        if set() < model.errors_in(one) <= model.errors_in(other):
            return model.label(one), model.label(other)
    x = {name: column[rows] for name, column in design.raw.x.items()}
    if len(next(iter(x.values()))) < 10:
        return None
    for (name, base), (other, column) in permutations(x.items(), 2):
        for factor in [*x.values(), base**2, *(control[rows] for control in design.raw.controls.values())]:
            product = base * factor
            gap = column * (product @ product) - product * (product @ column)
            if np.linalg.norm(gap) < 1e-6 * (product @ product) * np.linalg.norm(column):
                return name, other
    return None
