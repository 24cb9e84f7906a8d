"""The cumulant estimator."""

from jaxeiv.estimators.cumulant.cumulant import Cumulant

__all__ = ["Cumulant"]
