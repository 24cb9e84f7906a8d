"""How far classical errors could take the coefficients: the direct and the reverse regressions."""

from typing import NamedTuple

import numpy as np

from jaxeiv.formulas.design import Design


class Extremes(NamedTuple):
    """Bounds on each coefficient, and the reliability below which the equation's error has a negative variance."""

    low: np.ndarray
    high: np.ndarray
    least_reliability: float


def extremes(design: Design) -> Extremes:
    """From the regressions of the outcome and of each mismeasured term on all the rest.

    With independent errors the slopes lie in their convex hull if all of them give the same signs, and are otherwise
    unbounded (Klepper and Leamer 1984). The least reliability is one that all the mismeasured terms share.
    """
    weights = design.shares
    on_controls, residuals = design.on_controls([*design.within.x.values(), *design.within.y.values()])
    covariance = (residuals * weights) @ residuals.T
    scale = np.sqrt(np.diag(covariance)[:-1])
    precision = np.linalg.inv(covariance[:-1, :-1] / np.outer(scale, scale)) / np.outer(scale, scale)
    direct = precision @ covariance[:-1, -1]
    unexplained = float(weights @ (residuals[-1] - direct @ residuals[:-1]) ** 2)

    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.vstack([direct, direct + unexplained * precision / direct[:, None]])
        corners = np.hstack([slopes, on_controls[-1] - slopes @ on_controls[:-1]])
    bounded = np.all(slopes * direct > 0) and np.isfinite(corners).all()
    corners = corners if bounded else np.outer([-np.inf, np.inf], np.ones(corners.shape[1]))

    root = np.sqrt(_error_variances(design))
    largest = np.linalg.eigvalsh(np.outer(root, root) * (unexplained * precision + np.outer(direct, direct)))[-1]
    return Extremes(corners.min(0), corners.max(0), float(1 - unexplained / largest) if largest > 0 else 1.0)


def _error_variances(design: Design) -> np.ndarray:
    """What is left of them after any demeaning, at a reliability of 0."""
    weights, columns = design.shares, np.array(list(design.raw.x.values()))
    effects = None if design.model.plain else design.effects
    kept = 1.0 if effects is None else weights @ effects.kept_variances(design.counts)[0]
    return kept * ((columns - (columns @ weights)[:, None]) ** 2 @ weights)
