"""Parquet and Feather files. Only the columns that are asked for are read."""

import re
from abc import ABC, abstractmethod
from typing import IO, Any

import numpy as np
import pyarrow as pa

from jaxeiv.files.frames import from_arrow
from jaxeiv.files.options import Loaded
from jaxeiv.files.unpacking import Opener


class _Columnar(ABC):
    """A named pandas index is a column. If it counts in even steps, pandas stores only its ends."""

    def __init__(self, opener: Opener) -> None:
        self._opener = opener
        with opener() as stream:
            schema = self._schema(stream)
        stored = [name for name in schema.names if not re.fullmatch(r"__index_level_\d+__", name)]
        indices = [one for one in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(one, dict)]
        self._ranges = {
            str(one["name"]): one for one in indices if one["name"] is not None and one["name"] not in stored
        }
        self.names = [*stored, *self._ranges]

    @abstractmethod
    def _schema(self, stream: IO[bytes]) -> Any: ...

    @abstractmethod
    def _read(self, stream: IO[bytes], columns: list[str]) -> Any: ...

    def load(self, columns: list[str] | None) -> Loaded:
        wanted = columns or self.names
        with self._opener() as stream:
            stored = [name for name in wanted if name not in self._ranges]
            frame = from_arrow(self._read(stream, stored)) if stored else from_arrow(pa.table({}))
        for name in set(wanted) & set(self._ranges):
            frame[name] = np.arange(*(self._ranges[name][end] for end in ("start", "stop", "step")))
        return Loaded(frame)


class Parquet(_Columnar):
    def _schema(self, stream: IO[bytes]) -> Any:
        from pyarrow import parquet

        return parquet.ParquetFile(stream).schema_arrow

    def _read(self, stream: IO[bytes], columns: list[str]) -> Any:
        from pyarrow import parquet

        return parquet.ParquetFile(stream, pre_buffer=False).read(columns, use_threads=False)


class Feather(_Columnar):
    def _schema(self, stream: IO[bytes]) -> Any:
        first_version = stream.read(4) == b"FEA1"
        return self._read(stream, None).schema if first_version else pa.ipc.open_file(stream).schema

    def _read(self, stream: IO[bytes], columns: list[str] | None) -> Any:
        from pyarrow import feather

        return feather.read_table(stream, columns, use_threads=False)
