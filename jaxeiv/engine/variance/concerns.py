"""Doubts that apply to any estimator, from its tests and from the size of its sample."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.table import Table

WEAK_F = 10.0  # Staiger and Stock's (1997) rule
_REJECTION_LEVEL = 0.01
_FEW_CLUSTERS, _FEW_ROWS_EACH = 20, 10

_REJECTED = (
    "The overidentifying restrictions are rejected at the 1% level, so an assumption of the model fails and the "
    "estimate may be biased. Check the form of the equation and the validity of each instrument, and compare with an "
    "estimator that rests on other assumptions."
)
_INFLATED = (
    "The strength test has many instruments for so few clusters or rows, which inflates it; with Hotelling's "
    "correction its F statistic is below 10. The estimate may be biased towards least squares. Use fewer instruments "
    "or drivers."
)
_FEW_CLUSTERS_MESSAGE = (
    "The clusters are few or unequal in size, and this estimator's intervals make no allowance for that, so they may "
    "be too short. Use cov=Jackknife()."
)
_FEW_ROWS_MESSAGE = (
    "There are fewer than 10 rows for each parameter, so this estimator's intervals may be too short. Use fewer "
    "terms, or cov=Jackknife()."
)


def about_tests(findings: Mapping[str, Any], table: Table) -> dict[str, Concern]:
    """An estimator's own concern of the same name takes the place of one of these."""
    found = {}
    if isinstance(overid := findings.get("overid"), Test):
        found["rejected"] = Concern((overid.df > 0) & (overid.pvalue < _REJECTION_LEVEL), _REJECTED)
    if isinstance(strength := findings.get("strength"), Test):
        share = strength.df / table.units
        inflated = (share > 0.1) & (strength.statistic >= WEAK_F) & (strength.statistic * (1 - share) < WEAK_F)
        found["inflated"] = Concern(inflated, _INFLATED)
    return found


def about_size(table: Table, parameters: Any) -> dict[str, Concern]:
    """For intervals that know nothing of leverage."""
    if table.slots:
        return {"few_clusters": Concern(effective_clusters(table).min() < _FEW_CLUSTERS, _FEW_CLUSTERS_MESSAGE)}
    return {"few_rows": Concern(table.nobs < _FEW_ROWS_EACH * parameters, _FEW_ROWS_MESSAGE)}


def effective_clusters(table: Table) -> Array:
    """For each way of clustering, the number of equal clusters that would be as concentrated as these are."""
    return jnp.stack([sizes.sum() ** 2 / jnp.sum(sizes**2) for sizes in table.sizes[: table.ways]])
