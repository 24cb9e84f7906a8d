"""An outcome that is a share of a number of trials."""

from typing import Any

import numpy as np

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.variance.covariance import HAC, Covariance
from jaxeiv.engine.wording import argument
from jaxeiv.formulas.view import DataView


def check_trials(view: DataView, estimator: Estimator, cov: Covariance) -> None:
    """Refuse ``trials`` where the outcome is no share, or the rows are periods."""
    if (trials := view.model.trials) is None:
        return
    if getattr(estimator.outcome_family, "highest", None) != 1:
        raise InputError(
            f'trials is for a share in a logit or probit model, such as GLM("logit"), not for {estimator}. To weight '
            "rows by their size, write " + argument("weights", trials)
        )
    ((name, y),) = view.raw.y.items()
    if y.min() < 0 or y.max() > 1:
        raise InputError(
            f"with trials, the outcome is the share of successes, but {name} runs from {y.min():g} to {y.max():g}; "
            f"if it is their number, write I({name} / {trials}) ~ ..."
        )
    if isinstance(cov, HAC) and is_split(view, estimator):
        raise InputError("HAC needs one row for each period, so give the number of trials as " + argument("weights"))


def is_split(view: DataView, estimator: Estimator) -> bool:
    """Whether each trial counts as a row. They cannot if they share a measurement error, and are then weights."""
    return view.model.trials is not None and not estimator.corrects


def split(arrays: dict[str, Any]) -> dict[str, Any]:
    """The successes of every row, and then its failures, each as a row with that count."""
    share, counts = arrays["y"], arrays["counts"]
    twice = {name: None if array is None else np.concatenate([array, array]) for name, array in arrays.items()}
    return twice | {
        "y": np.repeat([1.0, 0.0], len(share)),
        "counts": np.concatenate([counts * share, counts * (1 - share)]),
    }


def joined(influence: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The influence of one more trial in each row, from the influences and ``counts`` of the `split` rows."""
    counts = counts.reshape(2, -1, 1)
    halves = influence[: counts.size].reshape(2, counts.shape[1], -1)
    return np.sum(counts * halves, axis=0) / np.where(counts.sum(axis=0) > 0, counts.sum(axis=0), 1.0)
