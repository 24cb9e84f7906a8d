"""The papers' simulation designs, as pure functions ``design(key, n, **options) -> Draw`` that can be vmapped."""

from jaxeiv.simulate.curves import bump_curve, exponential_curve, logistic_curve, logit_curve, surface_curve
from jaxeiv.simulate.draw import Draw
from jaxeiv.simulate.linear import ben_moshe, firm_like, laplace, lewbel, lognormal, normal, uniform

__all__ = [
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
]
