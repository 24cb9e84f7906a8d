"""The regressions of the mismeasured terms on the instruments, and the measures of their strength."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxeiv.engine.boundary.printing import NO_MATH
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.rows.intake import make_table
from jaxeiv.engine.variance.covariance import HAC, Robust, Textbook
from jaxeiv.fitting.coefficients import Coefficients
from jaxeiv.fitting.hypotheses import estimates_frame
from jaxeiv.formulas.demeaning import row_scale
from jaxeiv.formulas.padding import bucket, stacked
from jaxeiv.formulas.rank import Span
from jaxeiv.formulas.view import DataView
from jaxeiv.inference.difference import sum_of_squares

_TESTS = [f"{kind}{name}" for kind in ("", "conditional_") for name in ("f", "df", "pvalue")]
_MEASURES = pd.Index(["partial_r2", "shea_r2", *_TESTS, "effective_f"])


@dataclass(frozen=True, repr=False)
class FirstStages:
    """What `Fit.first_stage` returns. Its tests use the fit's clusters and kind of covariance.

    Attributes:
        coefficients: The columns of `Fit.tidy` for the instruments, by mismeasured term and instrument.
        diagnostics: By mismeasured term: ``partial_r2``; Shea's (1997) ``shea_r2``; ``f``, ``df`` and ``pvalue`` of the
            instruments; the same given the other terms (Sanderson and Windmeijer 2016) as ``conditional_f``,
            ``conditional_df`` and ``conditional_pvalue``; and with one term, Montiel Olea and Pflueger's (2013)
            ``effective_f``.
    """

    coefficients: pd.DataFrame
    diagnostics: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(["First stage", *(table.to_string(float_format="{:.6g}".format) for table in self._tables)])

    def _repr_html_(self) -> str:
        return "\n".join(table.to_html(float_format="{:.6g}".format, classes=NO_MATH) for table in self._tables)

    @property
    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.coefficients, self.diagnostics.dropna(axis=1, how="all").T


def has_first_stage(fit: Coefficients) -> bool:
    """Whether the fit has instruments, outside or generated."""
    return bool(fit.view.raw.instruments) or bool(_generated(fit, np.ones((1, 1)), [np.ones(1)]))


def strengths(fit: Coefficients) -> pd.DataFrame:
    """`FirstStages.diagnostics`, with no rows if the fit has no instruments."""
    return first_stages(fit, 0.05).diagnostics if has_first_stage(fit) else pd.DataFrame(columns=_MEASURES, dtype=float)


def first_stages(fit: Coefficients, alpha: float) -> FirstStages:
    """`Fit.first_stage`."""
    if not has_first_stage(fit):
        raise InputError(f"{fit.name} was fitted with no instruments, so it has no first stage")
    view = fit.view
    root = np.sqrt(np.ones(len(view.rows)) if view.mass is None else view.mass)[:, None]
    scale = row_scale(view, fit.estimator)
    scale = np.ones(len(view.rows)) if scale is None else scale
    controls = _orthonormal([scale * column for column in _controls(view)], root)

    def net(columns: list[np.ndarray]) -> np.ndarray:
        """Less the controls, and times the root of the weights."""
        matrix = root * np.array([c - np.average(c, weights=view.mass) * view.model.intercept for c in columns]).T
        return matrix - controls @ (controls.T @ matrix)

    x = net([scale * column for column in view.within.x.values()])
    instruments = _instruments(fit, x / root, scale)
    z = net(list(instruments.values()))
    lengths = [1e-9 * float(np.linalg.norm(root[:, 0] * column)) for column in instruments.values()]
    kept = Span.of(list(z.T), False, lengths).independent(range(len(instruments)))
    (z, triangle), names = np.linalg.qr(z[:, kept]), [list(instruments)[at] for at in kept]
    regression = _Regression(fit, z, controls.shape[1] + view.model.intercept)

    loadings, back = z.T @ x, np.linalg.inv(triangle)
    shea = np.diag(np.linalg.inv(x.T @ x)) / np.diag(np.linalg.inv(loadings.T @ loadings))
    frames, rows = {}, {}
    for j, term in enumerate(view.raw.x):
        own, cov = loadings[:, j], regression.covariance(x[:, j])
        errors = np.sqrt(np.diag(back @ cov @ back.T))
        frames[term] = estimates_frame(names, back @ own, errors, np.full(len(names), regression.df), alpha)
        plain = regression.test(own, cov, len(names))
        rows[term] = [own @ own / (x[:, j] @ x[:, j]), shea[j], *plain]
        if x.shape[1] == 1:
            rows[term] += [*plain, own @ own / np.trace(cov)]
            continue
        left = x[:, j] - np.delete(x, j, 1) @ np.linalg.lstsq(np.delete(loadings, j, 1), own)[0]
        rows[term] += [*regression.test(z.T @ left, regression.covariance(left), len(names) - x.shape[1] + 1), np.nan]
    return FirstStages(pd.concat(frames, names=["term", "instrument"]), pd.DataFrame(rows, _MEASURES).T)


def _controls(view: DataView) -> list[np.ndarray]:
    return [c - np.average(c, weights=view.mass) * view.model.intercept for c in view.within.controls.values()]


def _orthonormal(columns: list[np.ndarray], root: np.ndarray) -> np.ndarray:
    return np.linalg.qr(root * np.array(columns).T)[0] if columns else np.zeros((len(root), 0))


def _generated(fit: Coefficients, residuals: np.ndarray, drivers: list[np.ndarray]) -> list[np.ndarray]:
    return fit.estimator.generated_instruments(list(residuals.T), drivers)


def _instruments(fit: Coefficients, residuals: np.ndarray, scale: np.ndarray) -> dict[str, np.ndarray]:
    """Those that the estimator generates from the ``residuals`` of x, and then the outside ones."""
    view, made = fit.view, []
    drivers = view.raw.drivers or view.raw.controls
    if fit.estimator.takes_input("drivers"):
        made = _generated(fit, residuals, [c - np.average(c, weights=view.mass) for c in drivers.values()])
    if made and view.effects is not None:
        made = [column / scale for column in view.effects.remove([scale * column for column in made])]
    labels = [f"{driver}:residual[{term}]" for term in view.raw.x for driver in drivers]
    outside = {name: scale * column for name, column in view.within.instruments.items()}
    return dict(zip(labels, made, strict=False)) | outside


class _Regression:
    """Least squares on orthonormal instruments ``z``. Like the targets, they include the root of the weights."""

    def __init__(self, fit: Coefficients, z: np.ndarray, controls: int) -> None:
        self._view = fit.view
        self._z, self._cov = z, fit.cov_choice if isinstance(fit.cov_choice, HAC | Textbook) else Robust()
        n, clusters = float(fit.nobs), np.ravel(fit.estimate.clusters)
        self._n, self._factor, self.df = n, 1.0, np.inf
        absorbed = 0 if self._view.effects is None else self._view.effects.rank(self._view.cluster)
        if isinstance(self._cov, Textbook) and self._cov.small:
            spare = n - absorbed - controls - z.shape[1]
            self._factor, self.df = (n - bool(clusters.size)) / spare, spare
        elif isinstance(self._cov, Textbook) and self._cov.iid:
            self._factor = n / (n - absorbed)
        elif absorbed:
            self._factor = n / (n - absorbed + (1 if clusters.size else -controls - z.shape[1]))
        if clusters.size and (not isinstance(self._cov, Textbook) or self._cov.small):
            self._factor, self.df = self._factor * clusters.min() / (clusters.min() - 1), clusters.min() - 1
        self._units = clusters.min(initial=n)

    def covariance(self, target: np.ndarray) -> np.ndarray:
        """That of the coefficients."""
        z, view = self._z, self._view
        residual = target - z @ (z.T @ target)
        if isinstance(self._cov, Textbook) and self._cov.iid:
            return self._factor * (residual @ residual / self._n) * np.eye(z.shape[1])
        scores = z * (residual / view.row_counts)[:, None]
        if not isinstance(self._cov, HAC):
            return self._factor * _outer_products(scores, view)
        size = bucket(len(z))
        table = make_table(stacked(list(scores.T), size), None, stacked([view.row_counts], size)[:, 0], None, True)
        return self._factor * jax.device_get(sum_of_squares(table, self._cov.with_length(size))[0])

    def test(self, coefficients: np.ndarray, cov: np.ndarray, df: int) -> list[Any]:
        """The Wald statistic over ``df``, with ``df`` and a p-value. It needs more clusters than instruments."""
        if self._units <= len(cov):
            return [np.nan, df, np.nan]
        wald = coefficients @ np.linalg.pinv(cov, hermitian=True) @ coefficients
        tail = special.fdtrc(df, self.df, wald / df) if np.isfinite(self.df) else special.chdtrc(df, wald)
        return [wald / df, df, tail]


def _outer_products(scores: np.ndarray, view: DataView) -> np.ndarray:
    """Summed over rows or clusters. With two ways, their cells are taken off unless that leaves a negative variance."""
    counted = scores * view.row_counts[:, None]

    def by(codes: np.ndarray) -> np.ndarray:
        totals = np.array([np.bincount(codes, column) for column in counted.T])
        return totals @ totals.T

    if not view.cluster:
        return counted.T @ scores
    total = np.sum([by(codes) for codes in view.cluster], axis=0)
    if len(view.cluster) == 1:
        return total
    first, second = view.cluster
    net = total - by(np.unique(first * (second.max() + 1) + second, return_inverse=True)[1])
    return net if np.linalg.eigvalsh(net)[0] > 0 else total
