"""An outcome that is a share of a number of trials."""

from dataclasses import replace

import numpy as np

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.rows.intake import make_table
from jaxeiv.engine.run import Inputs
from jaxeiv.engine.variance.covariance import HAC
from jaxeiv.engine.wording import argument
from jaxeiv.formulas.design import Design


def check_trials(design: Design, estimator: Estimator) -> None:
    """Refuse ``trials`` where the outcome is no share."""
    if (trials := design.model.trials) is None:
        return
    if getattr(estimator.outcome_family, "highest", None) != 1:
        raise InputError(
            f'trials is for a share in a logit or probit model, such as GLM("logit"), not for {estimator}. To weight '
            "rows by their size, write " + argument("weights", trials)
        )
    ((name, y),) = design.raw.y.items()
    if y.min() < 0 or y.max() > 1:
        raise InputError(
            f"with trials, the outcome is the share of successes, but {name} runs from {y.min():g} to {y.max():g}; "
            f"if it is their number, write I({name} / {trials}) ~ ..."
        )


def is_split(design: Design, estimator: Estimator) -> bool:
    """Whether each trial counts as a row. They cannot if they share a measurement error, and are then weights."""
    return design.model.trials is not None and not estimator.corrects


def split(inputs: Inputs) -> Inputs:
    """The successes of every row, and then its failures, each as a row with that count."""
    if isinstance(inputs.cov, HAC):
        raise InputError("HAC needs one row for each period, so give the number of trials as " + argument("weights"))
    table = inputs.table
    share, counts = np.asarray(table.rows.y), np.asarray(table.counts)

    def twice(array: np.ndarray | None) -> np.ndarray | None:
        return None if array is None else np.concatenate([array, array])

    rows = table.rows._make(map(twice, table.rows))._replace(y=np.repeat([1.0, 0.0], len(share)))
    weights, cluster = (None if one is None else twice(np.asarray(one)) for one in (table.weights, table.cluster))
    counts = np.concatenate([counts * share, counts * (1 - share)])
    return replace(inputs, table=make_table(rows, weights, counts, cluster, numeric=True))


def joined(influence: np.ndarray, inputs: Inputs) -> np.ndarray:
    """The influence of one more trial in each row, from those of the rows of `split` ``inputs``."""
    counts = np.asarray(inputs.table.counts).reshape(2, -1, 1)
    halves = influence[: counts.size].reshape(2, counts.shape[1], -1)
    return np.sum(counts * halves, axis=0) / np.where(counts.sum(axis=0) > 0, counts.sum(axis=0), 1.0)
