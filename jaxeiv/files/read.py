"""`read`, and the columns of whatever is given as ``data``: a file or a table."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxeiv.files.data_file import DataFile
from jaxeiv.files.frames import table_frame, table_names
from jaxeiv.files.grid import Options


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
) -> pd.DataFrame:
    """Read a CSV or TSV (also compressed), Stata, Parquet or ``.xlsx`` file.

    The options are worked out from the file. Give one when a message asks for it.

    Args:
        path: The file.
        columns: The columns to load; all by default.
        sheet: A workbook's sheet, by name or counting from 1.
        header: The row that holds the column names, counting from 1.
        footer: How many rows to skip at the end, blank ones aside.
        separator: The character between cells.
        decimal: The decimal mark, ``"."`` or ``","``. The other one then separates thousands.
        encoding: The text's encoding, such as ``"cp1251"``.
        missing: The cells that mean a missing value, in place of the usual ones. An empty cell always does.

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
    missing = [missing] if isinstance(missing, str) else missing
    options = Options(sheet, header, footer, separator, decimal, encoding, missing)
    return DataFile(path, options).load([columns] if isinstance(columns, str) else columns)


def column_names(data: Any) -> list[str]:
    """The names of the columns of a file or a table, without loading it."""
    data = DataFile(data) if isinstance(data, str | os.PathLike) else data
    return data.names if isinstance(data, DataFile) else table_names(data)


def as_frame(data: Any, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """The named columns of a file or a table, or all."""
    data = DataFile(data) if isinstance(data, str | os.PathLike) else data
    return data.load(columns) if isinstance(data, DataFile) else table_frame(data, columns)
