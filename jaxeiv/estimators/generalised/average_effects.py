"""The average effects of changes in the linear index, over the true regressors."""

from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeiv.engine.boundary.snapshot import with_fields
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.primitives.index_equations import Scalar
from jaxeiv.engine.rows.row import FullRow
from jaxeiv.engine.sample import Sample
from jaxeiv.estimators.generalised.base import Corrected, Generalised
from jaxeiv.estimators.generalised.index_model import is_main

_NODES = 16  # of Gauss-Legendre quadrature, which then has 8 digits for a step of 10 in a logit's index


class Shifts(NamedTuple):
    """Changes in the index, each a sum of products: a size, a coefficient, a column and a true regressor.

    Attributes:
        places: For each product, the positions of its shift, its coefficient, its column among the rows' ``drivers``
            and its regressor. Position 0 of the last two stands for the number 1.
        sizes: Each product's constant factor.
        coefficients: Takes the estimator's parameters to the formula's. A further one is 1, for the offset.
    """

    places: Int[Array, "products 4"]
    sizes: Float[Array, "products"]
    coefficients: Float[Array, "terms k"]


class AverageEffects(Estimator):
    """Its parameters are the effects, so their standard errors count every stage of ``inner``.

    Attributes:
        shifts: First each effect's step, and then the starts.
        starts: For each effect, the shift from the observed index to where its step begins; None for a derivative.
        sets_x: For each effect, whether its start sets every mismeasured regressor, so that no error is left.
    """

    inner: Generalised
    shifts: Shifts
    starts: tuple[int | None, ...] = eqx.field(static=True)
    sets_x: tuple[bool, ...] = eqx.field(static=True)

    heavy_tailed: ClassVar[bool] = True

    @property
    def replicate_rule(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.replicate_rule

    def with_row_data(self, data: Any) -> Self:
        return with_fields(self, {"inner": self.inner.with_row_data(data)})

    def solve(self, sample: Sample) -> Solution:
        found = self.inner._corrected(sample)
        model, theta = found.model, found.theta
        shift, term, column, regressor = self.shifts.places.T
        count = max([len(self.starts), *(start + 1 for start in self.starts if start is not None)])
        products = self.shifts.sizes * jnp.append(self.shifts.coefficients @ model.params(theta), 1.0)[term]
        loadings = jnp.zeros((model.p + 1, count, len(sample.pivot.drivers) + 1))
        loadings = loadings.at[regressor, shift, column].add(products)

        def terms(row: FullRow) -> tuple[Array, Scalar]:
            true = jnp.append(1.0, model.regressors(row) + model.origin)
            shifts, derivative = true @ (loadings @ jnp.append(1.0, row.drivers)), found.derivative(theta, row)
            # In the linear family the derivative is a row's weight in the average.
            weight = derivative if model.family.name == "linear" else 1.0
            return self._effects(found, row, shifts, derivative) * is_main(row), weight * is_main(row)

        return Solution(jnp.divide(*sample.mean(terms)), status=found.status, leverage=found.leverage)

    def _effects(self, found: Corrected, row: FullRow, shifts: Array, derivative: Scalar) -> Float[Array, "effects"]:
        """Terms whose means are the effects."""
        family, steps = found.model.family, shifts[: len(self.starts)]
        effects = steps * derivative
        differences = np.array([start is not None for start in self.starts])
        if family.name == "linear" or not differences.any():
            return effects
        starts = shifts[np.array([start or 0 for start in self.starts])]
        at_index = differences & (np.array(self.sets_x) | (found.derivative_at_truth is None))
        if (chosen := np.flatnonzero(at_index)).size:
            index = found.model.index(found.theta, row) + starts[chosen]
            effects = effects.at[chosen].set(family.mean(index + steps[chosen]) - family.mean(index))
        if (chosen := np.flatnonzero(differences & ~at_index)).size:
            effects = effects.at[chosen].set(jax.vmap(partial(_integrated, found, row))(starts[chosen], steps[chosen]))
        return effects


def _integrated(found: Corrected, row: FullRow, start: Scalar, step: Scalar) -> Scalar:
    """A difference in the mean, as the integral of its derivative, which an estimator can average over true values."""
    if found.model.family.name == "poisson":
        return found.derivative(found.theta, row) * jnp.exp(start) * jnp.expm1(step)

    def at(shift: Scalar) -> Scalar:
        return found.derivative(found.theta, row._replace(offset=(row.offset.sum() + shift)[None]))

    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return step * jnp.dot(weights / 2, jax.vmap(at)(start + step * (nodes + 1) / 2))
