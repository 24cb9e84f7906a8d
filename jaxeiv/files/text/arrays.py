"""Quick looks at Arrow arrays of strings, and the way from Arrow to pandas."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

pc: Any = pyarrow.compute  # its functions are made at import, where a type checker cannot see them

STRING = pa.large_string()
_SAMPLE = 100


def byte_set(characters: str, beyond_ascii: bool = False) -> np.ndarray:
    """A mask to index with bytes."""
    mask = np.zeros(256, bool)
    mask[list(characters.encode())], mask[128:] = True, beyond_ascii
    return mask


DIGIT, _SPACE = byte_set("0123456789"), byte_set(" \t\n\r\f\v", beyond_ascii=True)


class Edges:
    """The bytes at the ends of each cell, which answer most questions far faster than a pattern does.

    An empty cell's are 0.
    """

    def __init__(self, cells: Any) -> None:
        self.cells = cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        _, offsets, data = cells.buffers()
        self._offsets = np.frombuffer(offsets or bytes(8), np.int64, len(cells) + 1, 8 * cells.offset)
        self._data = np.frombuffer(data or b"\0", np.uint8)

    @cached_property
    def length(self) -> np.ndarray:
        return self._offsets[1:] - self._offsets[:-1]

    def byte(self, place: int) -> np.ndarray:
        """Each cell's byte at this place, from the end if it is negative."""
        ends = self._offsets[:-1] if place >= 0 else self._offsets[1:]
        found = self._data.take(ends + place if place else ends, mode="clip")
        return found if self._shortest > max(place, -1 - place) else found * (self.length > max(place, -1 - place))

    def from_end(self, places: np.ndarray) -> np.ndarray:
        """Each cell's byte at its own place, which counts from 1 at its end."""
        return self._data.take(self._offsets[1:] - places, mode="clip") * (self.length >= places)

    def with_unsigned_letter(self) -> np.ndarray:
        """The places of the cells with a letter that no sign follows, as one does in 1e-05."""
        letters = np.flatnonzero(self._bytes > ord("9")) + self._offsets[0]
        following = self._data.take(letters + 1, mode="clip")
        return np.searchsorted(self._offsets, letters[(following != 43) & (following != 45)], "right") - 1

    @cached_property
    def _shortest(self) -> int:
        return self.length.min(initial=1000)

    @cached_property
    def first(self) -> np.ndarray:
        return self.byte(0)

    @cached_property
    def second(self) -> np.ndarray:
        return self.byte(1)

    @cached_property
    def last(self) -> np.ndarray:
        return self.byte(-1)

    @cached_property
    def like_numbers(self) -> np.ndarray:
        """Whether each cell ends with a digit, and starts with a digit or a sign."""
        return (self.last - 48 < 10) & ((self.first - 48 < 10) | (self.first == 45) | (self.first == 43))

    @property
    def may_be_padded(self) -> bool:
        return not self.like_numbers.all() and bool(_SPACE.take(self.first).any() or _SPACE.take(self.last).any())

    @property
    def _bytes(self) -> np.ndarray:
        return self._data[self._offsets[0] : self._offsets[-1]]

    def count(self, character: str) -> int:
        """How often an ASCII character occurs in all the cells."""
        return int(np.count_nonzero(self._bytes == ord(character)))

    @cached_property
    def highest(self) -> int:
        """The greatest byte: up to 57 there is no letter, and up to 127 all is ASCII."""
        return int(self._bytes.max(initial=0))


def as_numbers(cells: Any) -> Any:
    """Plainly written numbers as integers or floats. None for other cells, and for codes too long for an integer."""
    sample = cells if len(cells) <= _SAMPLE else cells.slice(0, _SAMPLE)
    for kind in pa.int64(), pa.float64():
        try:
            numbers = pc.cast(sample, kind)  # a cast goes on to the end of a column that fails at once
            numbers = numbers if sample is cells else pc.cast(cells, kind)
        except pa.ArrowInvalid:
            continue
        if kind == pa.int64():
            return numbers
        whole = r"^[-+]?\d+$"
        long = "." not in (cells[0].as_py() or "") and every(sample, whole) and every(cells, whole)
        return None if long else numbers
    return None


def without(cells: Any, markers: Sequence[str]) -> Any:
    """The cells with those among the ``markers`` missing."""
    absent = pc.is_in(cells, pa.array(markers, STRING))
    return pc.if_else(absent, None, cells) if pc.any(absent).as_py() else cells


def matches(cells: Any, pattern: str) -> np.ndarray:
    return np.asarray(pc.fill_null(pc.match_substring_regex(cells, pattern), False))


def every(cells: Any, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(cells, pattern), min_count=0).as_py()


def some(cells: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def to_series(column: Any) -> pd.Series:
    """An Arrow column in pandas, with no digit of a long identifier lost to a missing value beside it."""
    if pa.types.is_decimal(column.type):
        column = as_numbers(column.cast(pa.string())) or column.cast(pa.float64())
    if pa.types.is_boolean(column.type) and column.null_count:
        return column.to_pandas(types_mapper=lambda _: pd.BooleanDtype())
    if pa.types.is_integer(column.type) and 0 < column.null_count < len(column):
        low, high = pc.min_max(column).as_py().values()
        if max(-low, high) > 2**53:
            return column.to_pandas(types_mapper=lambda _: pd.Int64Dtype() if low < 0 else pd.UInt64Dtype())
    return column.to_pandas()
