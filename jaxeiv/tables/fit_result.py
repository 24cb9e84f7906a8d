"""The labelled result of a fit."""

import html
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxeiv.core.driver import run
from jaxeiv.core.estimator import Estimator
from jaxeiv.core.result import Estimate
from jaxeiv.inference.common import flat, interval_limits, require_alpha
from jaxeiv.tables import prediction, summary
from jaxeiv.tables.design import Design
from jaxeiv.tables.fit_inference import Inference
from jaxeiv.tables.packing import Recoding


class Fit(Inference):
    """Estimates with labels, as `jaxeiv.fit` returns them. Printing one shows its summary.

    Attributes:
        params: The estimates, by term.
        bse: Their standard errors.
        nobs: The number of rows used, or the sum of their counts.
        name: The estimator in words.
        formula: The formula as it was given.
        outcome: The label of the outcome.
        notes: What was dropped or repaired, and other things to know.
        warnings: Reasons to doubt that the data identify the model.
        cov_note: How the standard errors were computed.
        estimator: The estimator that was given.
        estimate: The unlabelled `Estimate`, holding NumPy arrays.
    """

    def __init__(
        self,
        estimator: Estimator,
        cov: Any,
        design: Design,
        rows: np.ndarray,
        inputs: Any,
        recoding: Recoding,
        estimate: Estimate,
    ) -> None:
        self._cov, self._design, self._names = cov, design, design.names
        self._rows = rows  # positions in the user's table; they are the first rows of `_inputs`, and padding follows
        self._inputs, self._recoding, self._inner = inputs, recoding, estimate  # all in the estimator's own basis
        self.estimator, self.estimate = estimator, recoding.restore(estimate)
        self.name, self.formula, self.outcome = str(estimator), design.model.formula, design.names.y
        terms = pd.Index(estimator.labels(design.names))
        self.params = pd.Series(flat(self.estimate.params), terms, name="estimate")
        self.bse = pd.Series(flat(self.estimate.bse), terms, name="std_error")
        nobs = float(estimate.nobs)
        self.nobs = int(nobs) if nobs.is_integer() else nobs
        self.cov_note: str = cov.describe(estimate)
        self.warnings = estimate.warnings
        self.notes = [*design.notes, *summary.remarks(design, estimator, cov, estimate)]

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.bse).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the t law on ``estimate.df`` or the normal law."""
        tails = special.stdtr(self.estimate.df, -np.abs(self.tvalues.to_numpy()))
        return pd.Series(2 * tails, self.params.index, name="pvalue")

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Tests by name, with columns ``statistic``, ``df`` and ``pvalue``."""
        tests = self.estimate.diagnostics
        values = [[float(test.statistic), float(test.df), float(test.pvalue)] for test in tests.values()]
        return pd.DataFrame(values, pd.Index(list(tests)), pd.Index(["statistic", "df", "pvalue"]), dtype=float)

    @cached_property
    def extras(self) -> pd.DataFrame:
        """Further quantities such as ``rho2`` and ``tau2[q]``, with columns ``estimate`` and ``std_error``."""
        labels, values = [], []
        for name, extra in self.estimate.extras.items():
            scalar = np.ndim(extra.value) == 0
            labels += [name] if scalar else self.estimator.extra_labels(name, np.size(extra.value), self._names)
            values += zip(np.ravel(extra.value), np.ravel(extra.se), strict=True)
        return pd.DataFrame(values, pd.Index(labels), pd.Index(["estimate", "std_error"]), dtype=float)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(np.array(self.estimate.cov), self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level ``1 - alpha`` in columns 0 and 1: percentiles after a bootstrap, else t or normal."""
        require_alpha(alpha)
        return pd.DataFrame(interval_limits(self.estimate, alpha).T, self.params.index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each term: ``term, estimate, std_error, statistic, pvalue, conf_low, conf_high``."""
        limits = self.conf_int(alpha).set_axis(["conf_low", "conf_high"], axis=1)
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, limits], axis=1)
        return table.rename_axis("term").reset_index()

    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate with respect to each row's count, on the index of the rows used.

        Leaving a row out moves an estimate by about minus its influence. Absorbed fixed effects are held still.
        """
        return pd.DataFrame(self._influence, self._design.frame.index, self.params.index, copy=True)

    def predict(self, data: Any = None, se: bool = False, alpha: float = 0.05) -> Any:
        """The fitted mean of the outcome, taking the ``me()`` columns of ``data`` as true values.

        Splines, centres and levels are those of the fit. Absorbed fixed effects are set to their average.

        Args:
            data: A table or a path; by default the rows used. A row with a missing value gives NaN.
            se: Whether to add delta-method standard errors and intervals of level ``1 - alpha``.
            alpha: One minus the level.

        Returns:
            A Series, or with ``se`` a frame of ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
        """
        require_alpha(alpha)
        table = prediction.predict(self, data, alpha if se else None)
        return table if se else table["estimate"].rename(self.outcome)

    def summary(self, alpha: float = 0.05) -> "summary.Summary":
        """The estimates, tests, notes and warnings as text."""
        return summary.summarise(self, alpha)

    @cached_property
    def _influence(self) -> np.ndarray:
        estimate = self._recoding.restore(jax.device_get(run(self._inputs, influence=True)))
        return np.asarray(estimate.influence)[: len(self._rows)]

    @property
    def _cluster_labels(self) -> pd.DataFrame:
        """The original ids of the rows used, with a column for each way of clustering."""
        return self._design.frame.loc[:, self._design.model.cluster]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"
