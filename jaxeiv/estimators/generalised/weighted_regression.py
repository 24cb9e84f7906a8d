"""Least squares with a weight for each row, which may be 0."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import inverse
from jaxeiv.engine.rows.columns import Columnwise, combine, stored
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.variance.influence import derivative_only
from jaxeiv.estimators.generalised.index_model import OfBlock


class WeightedRegression(NamedTuple):
    """Influences go through ``coefficients`` alone.

    Attributes:
        gram: The weighted second moments of the design, then of the targets.
        precision: The inverse of the design's part.
        errors: A block's residuals, times their weights.
    """

    coefficients: Float[Array, "k t"]
    gram: Float[Array, "k+t k+t"]
    precision: Float[Array, "k k"]
    errors: OfBlock


def weighted_gram(sample: Sample, columns: OfBlock, weight: OfBlock) -> Float[Array, "m m"]:
    """Second moments, which influences ignore."""

    def products(rows: Any) -> Outer:
        values = stored(columns(rows))
        return Outer(values, values * weight(rows)[None])

    return sample.once(lambda: sample.mean(Columnwise(products)))


def weighted_regression(
    sample: Sample, targets: OfBlock, design: OfBlock, k: int, weight: OfBlock
) -> WeightedRegression:
    """Of ``targets`` on the ``k`` columns of ``design``. Influences take all three functions as given."""
    targets, design, weight = sample.once(lambda: (targets, design, weight))
    gram = weighted_gram(sample, lambda rows: jnp.concatenate([design(rows), targets(rows)]), weight)
    precision = sample.once(lambda: inverse(gram[:k, :k])[0])
    fixed = sample.once(lambda: precision @ gram[:k, k:])

    def errors(rows: Any) -> Array:
        return weight(rows)[None] * (targets(rows) - combine(fixed.T, design(rows)))

    equations = sample.mean(Columnwise(lambda rows: Outer(design(rows), errors(rows))), jnp.zeros_like(fixed))
    return WeightedRegression(fixed + derivative_only(precision @ equations), gram, precision, errors)
