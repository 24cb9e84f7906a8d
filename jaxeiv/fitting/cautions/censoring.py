"""Mismeasured terms that are top-coded or bottom-coded."""

from collections.abc import Iterator

import numpy as np

from jaxeiv.engine.estimator import Estimator
from jaxeiv.fitting.cautions.evidence import Rows, far_above, own_terms, readings_of
from jaxeiv.formulas.view import DataView

_NOTICEABLE = 0.02  # a share of the rows
_FEWEST_VALUES = 10
_NEAR = 3  # values next to an end, which show what rounding would put there


def censored(view: DataView, estimator: Estimator) -> Iterator[str]:
    """Values cut off at a limit have an error that depends on the true value."""
    if not (estimator.corrects and estimator.classical_errors) or view.measurements.truth:
        return
    rows, readings = Rows.where(view, np.ones(len(view.rows), bool)), readings_of(view)
    for name, whole in own_terms(view).items():
        column = whole[rows.at]
        for end, kind, sign in ("maximum", "top", 1), ("minimum", "bottom", -1):
            limit = sign * (sign * column).max()
            share = np.average(at_limit := column == limit, weights=rows.counts)
            if share < _NOTICEABLE or not _piled_up(sign * column, rows.counts):
                continue
            if limit == 0 and "instruments" in estimator.needs and estimator.linear:
                continue  # an endogenous regressor, such as hours of work, is often truly 0
            again = np.array([other[rows.at][at_limit] for other in readings.get(name, {}).values()])
            if (made := again[~np.isnan(again)]).size and np.mean(made == limit) > 0.98:
                continue  # the replicates confirm the value
            yield (
                f"{share:.0%} of the values of {name} are tied at its {end}, {limit:g}. If it is {kind}-coded or "
                f"winsorised, its error is not classical, and {estimator} is biased even if those rows are dropped. "
                "Use the values as they were before the coding, if you can get them."
            )


def _piled_up(column: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the largest value is far more common than those next to it, given how much neighbours usually differ."""
    frequency = np.bincount(np.unique(column, return_inverse=True)[1], counts)
    if len(frequency) < _FEWEST_VALUES:
        return False
    near = frequency[-1 - _NEAR : -1]
    usual_ratio = np.exp(np.median(np.abs(np.diff(np.log(frequency[:-1])))))
    # The frequencies of a count may rise all the way to the end.
    expected = near.mean() * max(near[-1] / near[0], 1.0) if near.min() >= 10 else near.mean()
    return far_above(frequency[-1], expected, max(2, usual_ratio**5))
