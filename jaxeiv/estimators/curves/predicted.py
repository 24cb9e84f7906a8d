"""The first stage ``x = v + residual``, where ``v`` is what the instruments and controls predict."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.estimators.common.first_stage import first_stage_strength, regress_on_instruments
from jaxeiv.estimators.common.tolerances import CONSTANT, REPRODUCED


class FirstStage(NamedTuple):
    """The regression of ``x`` on the instruments and controls, with the moments of its fitted values ``v``.

    Attributes:
        centre: The mean of ``v``.
        scale: Its standard deviations.
        correlation: Its correlation matrix.
        size: The number of rows (Kish's, with sampling weights), as a quantity that influences go through.
    """

    regression: Regression
    centre: Float[Array, "p"]
    scale: Float[Array, "p"]
    correlation: Float[Array, "p p"]
    size: Float[Array, ""]
    strength: Test
    weak: Concern
    status: Status
    standardised: Callable[[Row], Float[Array, "p"]]  # v, less its centre and over its scale

    @property
    def weakness(self) -> Float[Array, ""]:
        """From 0, where the instruments are strong enough, to 1 where they predict nothing."""
        return jnp.where(self.strength.df > 0, jnp.maximum(1 - self.strength.statistic / WEAK_F, 0.0), 0.0)

    def findings(self) -> dict[str, Test | Concern]:
        return {"strength": self.strength, "weak": self.weak}


def first_stage(sample: Sample) -> FirstStage:
    """Fit ``v``, the part of ``x`` that the instruments and controls predict."""
    first = regress_on_instruments(sample)
    k, slopes = len(first.coefficients), first.coefficients
    known = sample.once(lambda: (first.design(sample.pivot), first.moments[:k, :k]))
    mean, square = sample.mean(lambda row: (first.design(row), Outer(first.design(row), first.design(row))), known)
    covariance = slopes.T @ (square - jnp.outer(mean, mean)) @ slopes
    scale = jnp.sqrt(jnp.diag(covariance))
    loadings = slopes / scale[None]
    offset = mean @ loadings
    total = jnp.diag(first.moments)[k:]
    varies = (total > CONSTANT * sample.pivot.x**2) & (scale > 0)
    status = (
        first.status
        & Status.require(jnp.all(varies), Failure.NO_VARIATION, jnp.argmin(varies))
        & Status.require(jnp.all(jnp.diag(first.covariance) > REPRODUCED * total), Failure.INSTRUMENT_IS_REGRESSOR)
    )
    strength, weak = sample.once(lambda: first_stage_strength(sample, first))
    return FirstStage(
        regression=first,
        centre=first.fitted(sample.pivot) + (mean - first.design(sample.pivot)) @ slopes,
        scale=scale,
        correlation=covariance / jnp.outer(scale, scale),
        size=sample.effective_size,
        strength=strength,
        weak=weak,
        status=status,
        standardised=lambda row: first.combine(row, loadings) - offset,
    )
