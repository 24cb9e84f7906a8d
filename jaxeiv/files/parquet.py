"""Parquet files."""

from typing import Any

import pandas as pd

from jaxeiv.files.frames import from_arrow


class Parquet:
    """Only the columns that are asked for are read."""

    def __init__(self, opener: Any) -> None:
        from pyarrow import parquet

        self.opener, self.reader = opener, parquet.ParquetFile
        with opener() as stream:
            self.names = [name for name in self.reader(stream).schema_arrow.names if name != "__index_level_0__"]

    def load(self, columns: list[str] | None) -> pd.DataFrame:
        with self.opener() as stream:
            return from_arrow(self.reader(stream, pre_buffer=False).read(columns or self.names, use_threads=False))
