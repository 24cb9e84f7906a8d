"""What the columns that a model does not use show about how its own were computed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxeiv.engine.estimator import Estimator
from jaxeiv.files.data_file import DataFile
from jaxeiv.files.read import as_frame, column_names
from jaxeiv.fitting.cautions.equation_variance import NEGATIVE_EQUATION
from jaxeiv.fitting.cautions.evidence import own_terms, readings_of
from jaxeiv.fitting.cautions.readings import OTHER_SCALE, made_from_its_replicate
from jaxeiv.fitting.cautions.shared_errors import change_on_baseline, in_the_outcome, needs_a_separate_outcome
from jaxeiv.formulas.view import DataView

_ROWS, _FEWEST_ROWS = 200, 10
_MOST_CELLS = 2_000_000  # of a table that would have to be converted
_EXACT = 1e-4  # a share of a variance, which leaves room for rounding


def with_other_columns(warnings: list[str], table: Any, view: DataView, estimator: Estimator) -> list[str]:
    """A fit's ``warnings``, with any cause that the user's ``table`` shows in place of its symptoms."""
    if not (causes := list(_computed_beforehand(table, view, estimator))):
        return warnings
    return causes + [message for message in warnings if OTHER_SCALE not in message and message != NEGATIVE_EQUATION]


def _computed_beforehand(table: Any, view: DataView, estimator: Estimator) -> Iterator[str]:
    """An outcome that is a change from a mismeasured term, and a term that is the mean of its replicate and another."""
    if not (estimator.corrects and estimator.classical_errors) or view.measurements.truth:
        return
    outcome = needs_a_separate_outcome(estimator) and not in_the_outcome(view.model)
    readings = readings_of(view)
    if not (outcome or readings):
        return
    rows = np.unique(np.linspace(0, len(view.rows) - 1, _ROWS).astype(int))
    names, others = _numeric_columns(table, view.rows[rows])
    y = view.y[rows]
    for term, whole in own_terms(view).items():
        x = whole[rows, None]
        with np.errstate(all="ignore"):
            changes = [(others, others - x), (np.log(others), np.log(others) - x), (others, others / x)]
        for logged, (later, change) in enumerate(changes if outcome else []):
            if (at := _matching(y, change, [later, x])) is not None:
                subject = (
                    f"The outcome {view.names.y} is the change from {term} to {names[at]}. If it was computed so, it"
                )
                yield change_on_baseline(subject, term, estimator, f"np.log({names[at]})" if logged == 1 else names[at])
                break
        if len(replicates := readings.get(term, {})) == 1 and term in view.frame:  # else other checks see it
            ((name, again),) = replicates.items()
            if (at := _matching(x[:, 0], others + again[rows, None], [others, again[rows, None]])) is not None:
                yield made_from_its_replicate(term, f"{name} and {names[at]}", "is the mean of")


def _numeric_columns(table: Any, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Their names, and their values in some rows. A file or a lazy table is not read again for this."""
    if not isinstance(table, pd.DataFrame):
        costly = isinstance(table, DataFile) or hasattr(table, "collect")
        try:
            table = None if costly or rows.max() * len(column_names(table)) > _MOST_CELLS else as_frame(table)
        except Exception:  # a column that the model does not use may be of any kind
            table = None
    if table is None:
        return [], np.zeros((len(rows), 0))
    numeric = table.iloc[rows].select_dtypes("number", exclude=["complex", "timedelta"])
    return list(map(str, numeric.columns)), numeric.to_numpy(float, na_value=np.nan)


def _matching(target: np.ndarray, candidates: np.ndarray, parts: list[np.ndarray]) -> int | None:
    """The candidate that is the target up to its units and origin, if none of its ``parts`` nearly is so alone."""
    left = _unexplained(target, candidates)
    alone = np.fmin(*(_unexplained(target, part) for part in parts))
    found = np.flatnonzero((left < _EXACT) & (alone > 100 * _EXACT))
    return int(found[0]) if len(found) else None


def _unexplained(target: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """One less the squared correlation with each column, where that is finite; NaN if few rows can be compared."""
    known = np.isfinite(columns)
    with np.errstate(all="ignore"):
        a, b = (np.where(known, part, 0.0) for part in (target[:, None], columns))
        a, b = (known * (part - part.sum(0) / known.sum(0)) for part in (a, b))
        left = 1 - (a * b).sum(0) ** 2 / ((a * a).sum(0) * (b * b).sum(0))
    varied = np.count_nonzero(known & (target != np.median(target))[:, None], axis=0) >= _FEWEST_ROWS
    return np.where(varied, left, np.nan)
