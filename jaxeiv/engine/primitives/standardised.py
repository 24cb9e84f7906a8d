"""Residuals in units of their standard deviations, in which high powers and waves of them keep their precision."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import diagonal
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample


class Standardised:
    """z, the residuals of a regression of (x, y) on the controls, over their standard deviations.

    Attributes:
        scale: Those standard deviations. Influences ignore them, so no result may depend on the units of z.
    """

    def __init__(self, sample: Sample, partialled: Regression) -> None:
        self.sample, self.partialled = sample, partialled
        self.scale = sample.once(lambda: jnp.sqrt(diagonal(partialled.covariance)))
        self._factors = sample.once(lambda: 1 / self.scale[:, None])  # XLA would not merge repeated divisions

    def __call__(self, rows: Row) -> Float[Array, "t b"]:
        return self.partialled.residual(rows) * self._factors

    def in_units(self, slopes: Float[Array, "t-1"] | float) -> Float[Array, "t-1"]:
        """Slopes of the last variable of z on the others, taken back to the data's own units."""
        return slopes * self.scale[-1] / self.scale[:-1]
