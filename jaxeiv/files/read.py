"""`read`, and the columns of whatever is given as ``data``: a file or a table."""

import os
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pandas as pd

from jaxeiv.files.data_file import DataFile
from jaxeiv.files.frames import table_frame, table_names
from jaxeiv.files.options import Options


def read(
    path: str | os.PathLike,
    columns: Sequence[str] | None = None,
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    footer: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str] | None = None,
    text: Sequence[str] | None = None,
    numbers: Sequence[str] | None = None,
    start: int | None = None,
    rows: str | None = None,
) -> pd.DataFrame:
    """Read a CSV or similar file, a workbook, or a Stata, SAS, SPSS, Parquet or Feather file; compressed or not.

    The options are worked out from the file. Each guess that drops a row, merges values or rescales a number comes
    with a warning, which names the option that settles it.

    Args:
        path: The file.
        columns: The columns to load; all by default.
        sheet: A workbook's sheet, by name or counting from 1.
        header: The row that holds the column names, counting from 1; or False if there is none.
        footer: How many rows to skip at the end, blank ones aside.
        separator: The character between cells.
        decimal: The decimal mark, ``"."`` or ``","``. The other one then separates thousands.
        encoding: The text's encoding, such as ``"cp1251"``.
        missing: The cells that mean a missing value, in place of the usual ones. An empty cell always does.
        text: Columns to keep as they are written, such as codes.
        numbers: Columns to read as numbers, even if they look like codes.
        start: The first row of data, counting from 1.
        rows: ``"all"`` keeps the rows that look like totals, units, notes or another table. ``"no-totals"`` skips every
            row that is labelled as a total or a mean, even if it does not add up.

    Raises:
        InputError: If the file cannot be read, or can be read in more than one way.

    Examples:
        >>> import pathlib, tempfile, jaxeiv as eiv
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "prices.csv")
        ...     _ = path.write_text("good;price\\ntea;2,5\\nrice;1,25\\n")
        ...     eiv.read(path)["price"].tolist()
        [2.5, 1.25]
    """
    options = Options(sheet, header, footer, separator, decimal, encoding, missing, text, numbers, start, rows)
    return DataFile(path, options).load([columns] if isinstance(columns, str) else columns)


def opened(data: Any) -> Any:
    """A path as a `DataFile`, so that it is looked at only once; a table as it is."""
    return DataFile(data) if isinstance(data, str | os.PathLike) else data


def locating(data: Any) -> AbstractContextManager[None]:
    """`DataFile.locating`, if ``data`` is one."""
    return data.locating() if isinstance(data, DataFile) else nullcontext()


def reading_notes(data: Any, columns: Collection[str]) -> list[str]:
    """`DataFile.notes`, if ``data`` is one."""
    return data.notes(columns) if isinstance(data, DataFile) else []


def column_names(data: Any) -> list[str]:
    """The names of the columns of a file or a table, without loading it."""
    data = opened(data)
    return data.names if isinstance(data, DataFile) else table_names(data)


def as_frame(data: Any, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """The named columns of a file or a table, or all."""
    data = opened(data)
    return data.load(columns) if isinstance(data, DataFile) else table_frame(data, columns)
