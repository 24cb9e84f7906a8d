"""Telling a file's format, and naming the file in errors."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxeiv.engine.errors import InputError
from jaxeiv.files.delimited import Delimited
from jaxeiv.files.frames import checked_columns, nearest_hint, table_frame
from jaxeiv.files.grid import Options
from jaxeiv.files.parquet import Parquet
from jaxeiv.files.stata import Stata

_DECOMPRESSORS = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_UNSUPPORTED = {".xls", ".xlsb", ".ods", ".numbers", ".sav", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".mat"}
_UNSUPPORTED |= {".json", ".pkl", ".pickle", ".feather", ".arrow", ".h5", ".npy", ".npz", ".pdf", ".docx", ".html"}
_FORMATS = "save it as CSV, Stata .dta, Parquet or .xlsx"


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
            columns = checked_columns(columns, self._source.names)
            if self._loaded is None or not set(columns) <= set(self._loaded.columns):
                self._loaded = self._source.load(columns)
            return table_frame(self._loaded, columns)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        except FileNotFoundError:
            nearby = [entry.name for entry in self.path.parent.glob("*")]
            hint = (
                "; download it first"
                if self.path.parts[0] in ("http:", "https:")
                else nearest_hint(self.path.name, nearby)
            )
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
            from jaxeiv.files.workbook import Workbook

            self._refuse_options("a workbook", "separator", "encoding")
            return Workbook(opener, self.options)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an old Excel file, or has a password; save it as .xlsx with no password")
        if start.startswith(b"PAR1"):
            self._refuse_options("a Parquet file", *vars(self.options))
            return Parquet(opener)
        if start.startswith(b"<stata_dta>") or ".dta" in suffixes:
            self._refuse_options("a Stata file", *vars(self.options))
            return Stata(opener)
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
