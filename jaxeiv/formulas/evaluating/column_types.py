"""What a column holds, whichever library stored it."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from jaxeiv.engine.errors import InputError, error_at_row
from jaxeiv.files.frames import from_arrow

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_OBJECTS = (*_NUMBERS, "date", "datetime", "datetime64", "timedelta")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:.*)?")


def own_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame of pandas' usual types that shares no memory with ``frame``."""
    columns = {name: _usual(column).array.copy() for name, column in frame.items()}
    return pd.DataFrame(columns, index=frame.index.copy(deep=True), copy=False)


def _usual(column: pd.Series) -> pd.Series:
    """Numbers, booleans and dates that are held as Python objects or by Arrow, in the types that a file would give."""
    if not (
        isinstance(column.dtype, pd.ArrowDtype) or column.dtype == object and types.infer_dtype(column) in _OBJECTS
    ):
        return column
    try:
        values = column.array if column.dtype != object else as_objects(column)
        return pd.Series(from_arrow(pa.table({"": pa.array(values, from_pandas=True)}), dates=True)[""])
    except (pa.ArrowException, OverflowError, TypeError, ValueError):  # such as integers beyond 64 bits
        return column


def as_objects(column: Any) -> np.ndarray:
    """With None for every kind of missing value."""
    return column.to_numpy(object, na_value=None)


def like(column: pd.Series, known: pd.Series) -> pd.Series:
    """A column of new data as booleans, integers or dates, if the fit's was one of those and no value changes."""
    if known.dtype.kind == "M" and (dates := as_dates(column)) is not None:
        return dates
    if known.dtype.kind in "bi" and is_numeric(column) and column.dtype.kind != known.dtype.kind:
        values = column.dropna().to_numpy(float)
        if (
            np.isin(values, (0, 1)).all()
            if known.dtype.kind == "b"
            else np.all((values % 1 == 0) & (abs(values) < 2**53))
        ):
            return column.astype("Float64").astype("boolean" if known.dtype.kind == "b" else "Int64")
    return column


def as_dates(column: pd.Series) -> pd.Series | None:
    """Text such as 2001-03-31 as dates; None for any other column."""
    if column.dtype.kind != "O" or not all(
        isinstance(v, str) and _ISO_DATE.fullmatch(v) for v in column.dropna().unique()
    ):
        return None
    try:
        return pd.to_datetime(column.astype(object), format="ISO8601")
    except ValueError:
        return None


def level_key(level: Any) -> Any:
    """What a day has in common as a date, as a timestamp and as text."""
    return str(level).removesuffix(" 00:00:00") if isinstance(level, str | datetime.date) else level


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds real numbers or booleans, even as Python objects."""
    if column.dtype == object or isinstance(column.dtype, pd.ArrowDtype):
        return types.infer_dtype(column) in _NUMBERS
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def numbers(column: pd.Series, name: str) -> np.ndarray:
    """A complete column as finite float64 numbers."""
    if not is_numeric(column):
        raise not_numeric(f"{name} must be numeric", column)
    values = column.to_numpy(dtype=np.float64)
    with np.errstate(all="ignore"):
        if np.isfinite(values @ values):
            return values
    finite = np.isfinite(values)
    fault, bad = ("too large", np.abs(values) > 1e140) if finite.all() else ("not finite", ~finite)
    before = f"{name} is {fault} in {bad.sum():,} row{'' if bad.sum() == 1 else 's'}, first"
    after = f" ({values[bad.argmax()]:g}); correct such rows, or make them missing"
    raise error_at_row(before, column.index[bad.argmax()], after)


def strays_in(column: pd.Series) -> tuple[int, list[Any]]:
    """How many distinct values of a text column read as numbers, and those that do not."""
    levels = pd.Series(np.asarray(column.unique(), dtype=object))
    readable = pd.Series(pd.to_numeric(levels.astype(str), errors="coerce")).notna()
    readable |= levels.astype(str).str.fullmatch(r"-?\d+,\d+")
    return int(readable.sum()), list(levels[~readable])


def not_numeric(expected: str, column: pd.Series, further: str = "") -> InputError:
    """The error that says what was ``expected``, why the column is not numeric, the cure, and anything ``further``."""
    if column.dtype.kind == "M" or as_dates(column) is not None:
        cause = f"it holds dates; for a count of days write I(({column.name} - {column.name}.min()).dt.days)"
    elif column.dtype.kind == "m":
        cause = f"it holds durations; for a count of days write I({column.name}.dt.days)"
    elif column.dtype.kind == "c":
        cause = f"it has type {column.dtype}; convert it to real numbers"
    elif not (strays := strays_in(column)[1]):
        cause = "its numbers are stored as text or categories; convert it with pandas.to_numeric"
    else:
        row = column.index[np.flatnonzero((column == strays[0]).to_numpy(dtype=bool))[0]]
        after = f"; correct such values or make them missing{further}"
        return error_at_row(f"{expected}, but it holds {strays[0]!r}", row, after, strays[0])
    return InputError(f"{expected}, but {cause}{further}")
