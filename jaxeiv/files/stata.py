"""Stata files."""

from typing import Any

import pandas as pd

from jaxeiv.files.frames import without_empty_text
from jaxeiv.files.options import Loaded

_STATA_CHUNK_CELLS = 5_000_000


class Stata:
    """Values stay as Stata stores them: labelled values and dates are numbers, and an empty string is missing."""

    def __init__(self, opener: Any) -> None:
        self.opener = opener
        with opener() as stream, pd.read_stata(stream, iterator=True) as reader:
            self.names = list(reader.variable_labels())

    def load(self, columns: list[str] | None) -> Loaded:
        rows = max(_STATA_CHUNK_CELLS // len(self.names), 1)
        plain: dict[str, Any] = {"convert_categoricals": False, "convert_dates": False}
        with self.opener() as stream, pd.read_stata(stream, columns=columns, chunksize=rows, **plain) as reader:
            chunks = [chunk.copy() for chunk in reader]  # a chunk may be a view of all the file's columns
        frame = pd.concat(chunks, ignore_index=True) if chunks else pd.DataFrame(columns=columns or self.names)
        return Loaded(without_empty_text(frame))
