"""Fitting a formula to a table, whole or group by group."""

import re
import sys
import warnings
from collections import ChainMap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxeiv.core.covariance import Bootstrap, as_covariance
from jaxeiv.core.driver import run
from jaxeiv.core.errors import EstimationError, IdentificationWarning, InputError
from jaxeiv.core.estimator import Estimator
from jaxeiv.core.result import Estimate
from jaxeiv.core.status import Failure, Status
from jaxeiv.estimators.reliability import Reliability
from jaxeiv.tables.design import Design, build
from jaxeiv.tables.files import as_frame, column_names
from jaxeiv.tables.fit_result import Fit
from jaxeiv.tables.formula import Model, check_estimator, parse
from jaxeiv.tables.names import named_columns
from jaxeiv.tables.packing import pack
from jaxeiv.tables.rows import check_ids, counted, group_codes, is_missing, listed

MAX_GROUPS = 20_000
_BAD_INPUT = {
    Failure.NOT_FINITE_DATA,
    Failure.BAD_WEIGHTS,
    Failure.BAD_CLUSTERS,
    Failure.TOO_FEW_ROWS,
    Failure.ONE_CLUSTER,
    Failure.COLLINEAR,
    Failure.NO_VARIATION,
    Failure.INSTRUMENT_IS_REGRESSOR,
    Failure.BAD_OPTION,
    Failure.COUNTS_IN_SERIES,
    Failure.USELESS_INSTRUMENTS,
    Failure.REPLICATE_TOO_COARSE,
    Failure.REPLICATE_IS_COPY,
    Failure.INSTRUMENTS_TOO_COARSE,
    Failure.DRIVERS_COLLINEAR,
}
_Columns = str | Sequence[str] | None


class GroupFits(dict[Hashable, Fit]):
    """The fits of the groups that succeeded, by key.

    Attributes:
        failures: The error of each group that did not.
        notes: What was left out before the split.
    """

    def __init__(self) -> None:
        super().__init__()
        self.failures: dict[Hashable, Exception] = {}
        self.notes: list[str] = []


def fit(
    formula: str,
    data: Any,
    estimator: Estimator,
    *,
    instruments: _Columns = None,
    replicate: _Columns = None,
    drivers: _Columns = None,
    weights: str | None = None,
    counts: str | None = None,
    cluster: _Columns = None,
    cov: Any = "robust",
) -> Fit:
    """Fit a formula such as ``"y ~ me(x) + z | firm + year"`` to a table.

    Rows with a missing value and redundant controls are dropped, and the summary says so. A formula is Python code:
    do not take one from a source that you do not trust.

    Args:
        formula: ``me()`` marks a mismeasured or endogenous regressor, and fixed effects follow ``|``.
        data: A pandas, polars or Arrow table, or the path of a file.
        estimator: For example ``Lewbel()`` or ``Cumulant(order=5)``.
        instruments: Outside instruments, as a formula piece such as ``"a + C(b)"``.
        replicate: The column with a second measurement of each ``me()`` term.
        drivers: The variables that drive heteroskedasticity, as a formula piece; all controls by default.
        weights: The column of sampling weights.
        counts: The column of frequency weights.
        cluster: One or two columns of cluster ids.
        cov: ``"robust"``, ``"textbook"``, ``"iid"``, ``"bootstrap"``, or a covariance object.

    Raises:
        InputError: If the input cannot be used.
        EstimationError: If no estimate could be computed.

    Warns:
        IdentificationWarning: If the data can hardly identify the model.
    """
    options = {"instruments": instruments, "replicate": replicate, "drivers": drivers}
    model = parse(formula, column_names(data), _scope(), **options, weights=weights, counts=counts, cluster=cluster)
    check_estimator(model, estimator)
    result = _fit(model, as_frame(data, model.columns), None, estimator, as_covariance(cov))
    for message in result.warnings:
        warnings.warn(message, IdentificationWarning, stacklevel=2)
    return result


def fit_by(
    column: str | Sequence[str],
    formula: str,
    data: Any,
    estimator: Estimator,
    *,
    instruments: _Columns = None,
    replicate: _Columns = None,
    drivers: _Columns = None,
    weights: str | None = None,
    counts: str | None = None,
    cluster: _Columns = None,
    cov: Any = "robust",
) -> GroupFits:
    """Fit each group of rows that share a value of ``column``. The other arguments are those of `fit`.

    Returns:
        A dict of fits by sorted key, which is a tuple for a list of columns. A group that fails is left out with a
        warning, and its error is in the dict's ``failures``. If every group fails, the first error is raised.
    """
    available = column_names(data)
    by = named_columns("fit_by", column, available)
    if not by:
        raise InputError("fit_by needs the name of the column to group by")
    options = {"instruments": instruments, "replicate": replicate, "drivers": drivers}
    model = parse(formula, available, _scope(), **options, weights=weights, counts=counts, cluster=cluster)
    check_estimator(model, estimator)
    cov, fits = as_covariance(cov), GroupFits()
    frame = as_frame(data, list(dict.fromkeys([*model.columns, *by])))
    for key, positions in _groups(frame, by, fits.notes):
        key, group = key[0] if isinstance(column, str) else key, f"{', '.join(by)} = {', '.join(map(str, key))}"
        try:
            fits[key] = result = _fit(model, frame, positions, estimator, cov)
        except (InputError, EstimationError) as error:
            fits.failures[key] = type(error)(f"{group}: {error}")
            continue
        result.notes += fits.notes
        for message in result.warnings:
            warnings.warn(f"{group}: {message}", IdentificationWarning, stacklevel=2)
    if not fits:
        first = next(iter(fits.failures.values()))
        raise type(first)(f"every group failed; the first was {first}")
    if fits.failures:
        reasons = listed((f"({error})" for error in fits.failures.values()), 5)
        warnings.warn(f"{counted(len(fits.failures), 'group')} failed: {reasons}", UserWarning, stacklevel=2)
    return fits


def _scope() -> Mapping[str, Any]:
    """The variables of whoever called the caller."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _groups(frame: pd.DataFrame, by: list[str], notes: list[str]) -> list[tuple[tuple, np.ndarray]]:
    """Each group's key and the positions of its rows."""
    known = np.flatnonzero(~np.any([is_missing(frame[name]) for name in by], axis=0))
    if not len(known):
        raise InputError(f"no row has a value of {', '.join(by)}")
    if len(known) < len(frame):
        notes.append(
            f"Left out of every group: {counted(len(frame) - len(known), 'row')} with {' or '.join(by)} missing."
        )
    columns = [frame[name].iloc[known] for name in by]
    for ids in columns:
        check_ids(ids, notes)
    codes = group_codes(columns)
    if codes.max() >= MAX_GROUPS:
        raise InputError(f"{', '.join(by)} makes {codes.max() + 1:,} groups, and the limit is {MAX_GROUPS:,}")
    groups = np.split(known[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    keys = zip(*(frame[name].iloc[[group[0] for group in groups]].tolist() for name in by), strict=True)
    return list(zip(keys, groups, strict=True))


def _fit(model: Model, frame: pd.DataFrame, group: np.ndarray | None, estimator: Estimator, cov: Any) -> Fit:
    design = build(model, frame if group is None else frame.iloc[group], estimator)
    rows = design.rows if group is None else group[design.rows]
    inputs, recoding = pack(design, estimator, cov, len(frame), rows)
    estimate = _run(inputs, cov)
    if estimate.status.code != 0:
        raise _failure(estimate.status, design, estimator)
    return Fit(estimator, cov, design, rows, inputs, recoding, estimate)


def _run(inputs: Any, cov: Any) -> Estimate:
    """The estimate as NumPy arrays, since every eager JAX operation on it would compile."""
    if not isinstance(cov, Bootstrap):
        return jax.device_get(run(inputs))
    from tqdm import tqdm

    with tqdm(total=cov.reps, desc="Bootstrap", unit="draw", file=sys.stderr, leave=False) as bar:

        def progress(done: int) -> None:
            bar.update(done - bar.n)

        return jax.device_get(run(inputs, progress=progress))


def _failure(status: Status, design: Design, estimator: Estimator) -> Exception:
    failure, (first, second), x = Failure(int(status.code)), np.asarray(status.detail), design.names.x
    if failure is Failure.ERROR_TOO_LARGE and isinstance(estimator, Reliability) and estimator.reliability is not None:
        # With fixed effects the reliabilities went in as error variances.
        failure, second = Failure.RELIABILITY_TOO_LOW, 1 - second * (1 - np.ravel(estimator.reliability)[int(first)])
    message = re.sub(r"column (\d+) \(from 0\) of x", lambda at: x[int(at[1])], failure.message.format(first, second))
    return (InputError if failure in _BAD_INPUT else EstimationError)(f"{estimator}: {message}")
