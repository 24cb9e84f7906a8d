"""Reading data files, and taking any kind of table as a pandas frame."""

import bz2
import codecs
import difflib
import gzip
import io
import lzma
import os
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxeiv.core.errors import InputError
from jaxeiv.tables.cells import to_series
from jaxeiv.tables.delimited import Delimited
from jaxeiv.tables.grid import Options

_DECOMPRESSORS = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_UNSUPPORTED = {".xls", ".xlsb", ".ods", ".numbers", ".sav", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".mat"}
_UNSUPPORTED |= {".json", ".pkl", ".pickle", ".feather", ".arrow", ".h5", ".npy", ".npz", ".pdf", ".docx", ".html"}
_FORMATS = "save it as CSV, Stata .dta, Parquet or .xlsx"
_STATA_CHUNK_CELLS = 5_000_000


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
    """
    missing = [missing] if isinstance(missing, str) else missing
    options = Options(sheet, header, footer, separator, decimal, encoding, missing)
    return DataFile(path, options).load([columns] if isinstance(columns, str) else columns)


def column_names(data: Any) -> list[str]:
    """The names of the columns of a file or a table, without loading it. A pandas index counts if it has a name."""
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, DataFile):
        return data.names
    if isinstance(data, pd.DataFrame):
        names = [str(name) for name in data.columns]
        return names + [name for name in data.index.names if isinstance(name, str) and name not in names]
    if isinstance(data, Mapping):
        return [str(name) for name in data]
    return list(data.column_names) if _is_arrow(data) else _narwhals(data).collect_schema().names()


def as_frame(data: Any, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """The named columns of a file, a pandas, polars or Arrow table, or a dict of arrays. Pandas data is not copied."""
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, DataFile):
        return data.load(columns)
    if isinstance(data, pd.DataFrame) and columns is None:
        return data
    names = column_names(data)
    columns = _checked(names if columns is None else columns, names)
    if isinstance(data, pd.DataFrame):
        found = {name: names.index(name) for name in columns}
        series = {
            name: data.iloc[:, at] if at < data.shape[1] else data.index.get_level_values(name)
            for name, at in found.items()
        }
        return pd.DataFrame({name: values.array for name, values in series.items()}, index=data.index, copy=False)
    if isinstance(data, Mapping):
        return _from_mapping({str(name): values for name, values in data.items() if str(name) in columns})[columns]
    if _is_arrow(data):
        return _from_arrow(data.select(columns))
    selected = _narwhals(data).select(columns)
    return _from_arrow((selected.collect() if hasattr(selected, "collect") else selected).to_arrow())


class DataFile:
    """A file with the options to read it by. It can stand for a path as ``data``, and remembers its last load."""

    def __init__(self, path: str | os.PathLike, options: Options | None = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a path is needed, not a {type(path).__name__}")
        self.path, self.options = Path(os.path.expanduser(path)), options or Options()  # noqa: PTH111
        self._loaded: pd.DataFrame | None = None
        _check_options(self.options)

    @property
    def names(self) -> list[str]:
        with self._explained():
            return self._source.names

    def load(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The named columns, or all."""
        with self._explained():
            if columns is None:
                return self._source.load(None)
            columns = _checked(columns, self._source.names)
            if self._loaded is None or not set(columns) <= set(self._loaded.columns):
                self._loaded = self._source.load(columns)
            return as_frame(self._loaded, columns)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        except FileNotFoundError:
            nearby = [entry.name for entry in self.path.parent.glob("*")]
            hint = "; download it first" if self.path.parts[0] in ("http:", "https:") else _hint(self.path.name, nearby)
            raise InputError(f"{self.path}: there is no such file{hint}") from None
        except UnicodeError as error:
            raise InputError(f"{self.path}: its text cannot be decoded; give the right encoding ({error})") from None
        except (MemoryError, Warning):
            raise
        except Exception as error:  # each format's library has errors of its own for a damaged file
            cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
            raise InputError(f"{self.path}: {cause}") from error

    @cached_property
    def _piped(self) -> bytes | None:
        """The contents of a pipe, which can be read only once."""
        return None if self.path.is_file() else self.path.read_bytes()

    def _raw(self) -> IO[bytes]:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    @cached_property
    def _source(self) -> Any:
        """The reader for this kind of file, told by its first bytes where they say."""
        suffixes = [suffix.lower() for suffix in self.path.suffixes[-2:]] or [""]
        opener, start = self._raw, _start(self._raw)
        decompress = next((function for magic, function in _DECOMPRESSORS.items() if start.startswith(magic)), None)
        if decompress:
            opener = lambda: decompress(self.path if self._piped is None else self._raw())  # noqa: E731
            start = _start(opener)
        if not start:
            raise InputError("it is empty")
        if start.startswith(b"PK\x03\x04"):
            with opener() as stream, zipfile.ZipFile(stream) as archive:
                if "xl/workbook.xml" not in archive.namelist():
                    raise InputError(f"it is an archive, or a format that cannot be read; unpack it, or {_FORMATS}")
            from jaxeiv.tables.workbook import Workbook

            self._refuse_options("a workbook", "separator", "encoding")
            return Workbook(opener, self.options)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an old Excel file, or has a password; save it as .xlsx with no password")
        if start.startswith(b"PAR1"):
            self._refuse_options("a Parquet file", *vars(self.options))
            return _Parquet(opener)
        if start.startswith(b"<stata_dta>") or ".dta" in suffixes:
            self._refuse_options("a Stata file", *vars(self.options))
            return _Stata(opener)
        # Programs often export text under the name .xls.
        if suffixes[-1] in _UNSUPPORTED - {".xls"} or start.lower().startswith((b"<!doctype", b"<html", b"<?xml")):
            raise InputError(f"this format cannot be read; {_FORMATS}")
        self._refuse_options("a text file", "sheet")
        on_disk = self._piped is None and decompress in (None, gzip.open)
        return Delimited(opener, self.options, self.path if on_disk else None, decompress is gzip.open)

    def _refuse_options(self, kind: str, *names: str) -> None:
        for name in names:
            if getattr(self.options, name) is not None:
                raise InputError(f"the option {name!r} does not apply to {kind}")


class _Parquet:
    def __init__(self, opener: Any) -> None:
        from pyarrow import parquet

        self.opener, self.reader = opener, parquet.ParquetFile
        with opener() as stream:
            self.names = [name for name in self.reader(stream).schema_arrow.names if name != "__index_level_0__"]

    def load(self, columns: list[str] | None) -> pd.DataFrame:
        with self.opener() as stream:
            return _from_arrow(self.reader(stream, pre_buffer=False).read(columns or self.names, use_threads=False))


class _Stata:
    """Values stay as Stata stores them: labelled values and dates are numbers, and an empty string is missing."""

    def __init__(self, opener: Any) -> None:
        self.opener = opener
        with opener() as stream, pd.read_stata(stream, iterator=True) as reader:
            self.names = list(reader.variable_labels())

    def load(self, columns: list[str] | None) -> pd.DataFrame:
        rows = max(_STATA_CHUNK_CELLS // len(self.names), 1)
        plain: dict[str, Any] = {"convert_categoricals": False, "convert_dates": False}
        with self.opener() as stream, pd.read_stata(stream, columns=columns, chunksize=rows, **plain) as reader:
            chunks = [chunk.copy() for chunk in reader]  # a chunk may be a view of all the file's columns
        frame = pd.concat(chunks, ignore_index=True) if chunks else pd.DataFrame(columns=columns or self.names)
        for name in frame.select_dtypes(exclude="number"):
            frame[name] = frame[name].mask(frame[name] == "")
        return frame


def _start(opener: Any) -> bytes:
    with opener() as stream:
        return stream.read(16)


def _check_options(options: Options) -> None:
    if options.decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {options.decimal!r}")
    if options.separator is not None and (len(options.separator) != 1 or options.separator in '"\r\n'):
        raise InputError(f"separator must be one character other than a quote, not {options.separator!r}")
    for name, value, least in ("header", options.header, 1), ("footer", options.footer, 0):
        if value is not None and (not isinstance(value, int | np.integer) or value < least):
            raise InputError(f"{name} must be a whole number from {least}, not {value!r}")
    if options.missing is not None and not all(isinstance(marker, str) for marker in options.missing):
        raise InputError(f"missing must list cells as text, such as ['-999', 'NA'], not {options.missing!r}")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError:
        raise InputError(f"{options.encoding!r} is not an encoding; examples are 'cp1251' and 'shift_jis'") from None


def _checked(columns: Sequence[str], names: list[str]) -> list[str]:
    """The columns asked for, once each, if each names exactly one column."""
    counts = Counter(names)
    for name in columns:
        if not counts[name]:
            raise InputError(f"there is no column {name!r}{_hint(str(name), names)}")
        if counts[name] > 1:
            raise InputError(f"{counts[name]} columns are named {name!r}; rename or remove all but one")
    return list(dict.fromkeys(columns))


def _hint(name: str, names: list[str]) -> str:
    lowered = {other.lower(): other for other in names}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1)
    return f"; did you mean {lowered[nearest[0]]!r}?" if nearest else ""


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names")


def _narwhals(data: Any) -> Any:
    import narwhals

    try:
        return narwhals.from_native(data)
    except TypeError:
        raise InputError(
            f"data must be a path, a pandas, polars or Arrow table, or a dict of columns, not a {type(data).__name__}"
        ) from None


def _from_arrow(table: Any) -> pd.DataFrame:
    return pd.DataFrame({name: to_series(table[name]) for name in table.column_names}, copy=False)


def _from_mapping(data: dict[str, Any]) -> pd.DataFrame:
    for name, values in data.items():
        if np.ndim(values) != 1:
            raise InputError(f"column {name!r} must have one dimension, but its shape is {np.shape(values)}")
    lengths = {name: len(values) for name, values in data.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the columns differ in length: {lengths}")
    known = (np.ndarray, list, pd.Series, pd.api.extensions.ExtensionArray)
    return pd.DataFrame({name: v if isinstance(v, known) else np.asarray(v) for name, v in data.items()}, copy=False)
