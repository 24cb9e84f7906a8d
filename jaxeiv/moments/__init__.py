"""The estimators' moment functions: pure, and safe under ``jit``, ``vmap`` and ``grad``."""

from jaxeiv.moments.convolution import convolution_condition, deconvolve
from jaxeiv.moments.smoothing import linear_bins, local_linear

__all__ = ["convolution_condition", "deconvolve", "linear_bins", "local_linear"]
