"""Errors-in-variables estimators and a GMM engine on JAX.

Importing the package turns on JAX's 64-bit floats, unless ``JAX_ENABLE_X64`` says otherwise. Names load on first
use, so the import itself brings in neither JAX nor pandas nor matplotlib.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxeiv._api import *  # noqa: F403

__version__ = "0.1.0"

_HOMES = {
    "core.errors": ("InputError", "EstimationError", "IdentificationWarning"),
    "core.result": ("Estimate", "Test", "Quantity", "Concern"),
    "core.status": ("Status",),
    "core.covariance": ("Robust", "Textbook", "HAC", "Bootstrap"),
    "core.estimator": ("Estimator", "Solution", "Row", "Names"),
    "core.sample": ("Sample",),
    "core.arrays": ("estimate",),
    "core.user_moments": ("gmm", "continuum_gmm"),
    "core.devices": ("shard_rows",),
    "estimators.ols": ("OLS",),
    "estimators.iv": ("IV",),
    "estimators.reliability": ("Reliability",),
    "estimators.lewbel": ("Lewbel",),
    "estimators.lewbel_system": ("LewbelSystem",),
    "estimators.cumulant": ("Cumulant",),
    "estimators.igmm": ("IGMM",),
    "estimators.polynomial": ("Polynomial",),
    "estimators.wang_hsiao": ("WangHsiao",),
    "estimators.sieve": ("Sieve",),
    "tables.files": ("read",),
    "tables.fitting": ("fit", "fit_by"),
    "tables.fit_result": ("Fit",),
    "tables.across_fits": ("difference_test", "pool"),
    "report.comparison": ("compare",),
}
_MODULES = {"inference": "inference", "moments": "moments", "simulate": "simulate", "plots": "report.plots"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = [*_HOME_OF, *_MODULES]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxeiv.{_MODULES[name]}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"jaxeiv.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module 'jaxeiv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


def _use_float64() -> None:
    """JAX reads the variable when it is imported; once it has been, only its config counts."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


_use_float64()
