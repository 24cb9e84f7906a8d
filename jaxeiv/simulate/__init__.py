"""Simulation designs, as pure functions ``design(key, n, **options) -> Draw`` that can be vmapped.

Examples:
    >>> import jax, jaxeiv as eiv
    >>> keys = jax.random.split(jax.random.key(0), 20)
    >>> jax.vmap(lambda key: eiv.simulate.lewbel(key, 1000))(keys).y.shape
    (20, 1000)
"""

from jaxeiv.simulate.curves import bump_curve, exponential_curve, logistic_curve, logit_curve, surface_curve
from jaxeiv.simulate.draw import Draw
from jaxeiv.simulate.generalised import misclassified, predicted_regressor, replicated_glm
from jaxeiv.simulate.linear import ben_moshe, firm_like, laplace, lewbel, lognormal, normal, uniform
from jaxeiv.simulate.polynomials import instrumented_polynomial, replicated_polynomial
from jaxeiv.simulate.systems import supply_and_demand

__all__ = [
    "supply_and_demand",
    "instrumented_polynomial",
    "replicated_polynomial",
    "ben_moshe",
    "firm_like",
    "laplace",
    "lewbel",
    "lognormal",
    "normal",
    "uniform",
    "Draw",
    "bump_curve",
    "exponential_curve",
    "logistic_curve",
    "logit_curve",
    "surface_curve",
    "misclassified",
    "predicted_regressor",
    "replicated_glm",
]
