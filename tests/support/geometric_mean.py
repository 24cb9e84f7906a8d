"""An estimator in one file, which tests add to a copy of the package."""

import jax.numpy as jnp

from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.estimators.common.linear import all_coefficients, partial_out


class GeometricMean(Estimator):
    """Between the direct and the reverse regression."""

    power: float = 0.5

    def solve(self, sample):
        partialled, status = partial_out(sample)
        (xx, xy), (_, yy) = partialled.covariance
        slope = xy / xx * (xx * yy / xy**2) ** self.power
        return Solution(all_coefficients(partialled, jnp.array([slope])), status=status)

    def identification_plot(self, given):
        return draw


def draw(fit, term, ax):
    ax.hist(fit.influence()[term])
    ax.set_xlabel(f"Influence on {term}")
