"""The estimators' moment functions: pure, and safe under ``jit``, ``vmap`` and ``grad``."""

from jaxeiv.moments.convolution import convolution_condition, deconvolve
from jaxeiv.moments.heteroskedasticity import generated_instruments
from jaxeiv.moments.series import monomials, multi_indices
from jaxeiv.moments.smoothing import linear_bins, local_linear

__all__ = [
    "convolution_condition",
    "deconvolve",
    "generated_instruments",
    "monomials",
    "multi_indices",
    "linear_bins",
    "local_linear",
]
