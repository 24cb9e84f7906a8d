"""Integrated GMM."""

from jaxeiv.estimators.igmm.igmm import IGMM

__all__ = ["IGMM"]
