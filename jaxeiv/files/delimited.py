"""The rows of a CSV or similar file: its encoding, its separator and its quotes."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxeiv.engine.errors import InputError
from jaxeiv.files.cells import is_number, may_hold
from jaxeiv.files.grid import HEAD_ROWS, Batch, Grid, Line, Options, in_batches

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|,"  # in order of preference: a comma may be there for other reasons


def _as_windows_1252(error: Any) -> tuple[str, int]:
    """Decode a byte that is not UTF-8. The five that Windows-1252 leaves out keep their numbers, as on Windows."""
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("jaxeiv.cp1252", _as_windows_1252)


class Delimited(Grid):
    """A text file. Arrow parses a regular one quickly; Python's parser takes over for any other.

    Args:
        opener: Opens the bytes of the text.
        options: The user's options.
        path: The file, if Arrow can open it: it is on disk, and plain or gzipped.
        gzipped: Whether it is gzipped.
    """

    def __init__(self, opener: Callable[[], IO[bytes]], options: Options, path: Path | None, gzipped: bool) -> None:
        self.opener, self.options, self.path, self.gzipped = opener, options, path, gzipped
        with opener() as stream:
            self.encoding = options.encoding or _encoding(stream.read(4096))
        with self._text() as text:
            self.first = list(islice(text, HEAD_ROWS))
        declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', self.first[0], re.IGNORECASE) if self.first else None
        self.separator = separator = options.separator or (declared[1] if declared else _separator(self.first))
        self.quick = (
            path is not None
            and self.encoding == "utf-8-sig"
            and separator.isascii()
            and separator != " "
            and not any(f'{separator} "' in line for line in self.first)
        )

    def _text(self) -> IO[str]:
        lenient = self.encoding == "utf-8-sig" and not self.options.encoding
        return io.TextIOWrapper(self.opener(), self.encoding, "jaxeiv.cp1252" if lenient else "strict")

    def lines(self) -> Iterator[Line]:
        with self._text() as text:
            yield from _parse(text, self.separator or ",")

    def batches(self) -> Iterator[Batch]:
        return self._arrow_batches() if self.quick else in_batches(self._checked_lines(), len(self.names))

    def load(self, columns: Sequence[str] | None) -> pd.DataFrame:
        try:
            return super().load(columns)
        except pa.ArrowInvalid:
            if not self.quick:
                raise
        self.quick = False
        return super().load(columns)

    def _arrow_batches(self) -> Iterator[Batch]:
        from pyarrow import csv as arrow_csv

        names, number = [str(index) for index in range(len(self.names))], self.start
        with pa.input_stream(str(self.path), compression="gzip" if self.gzipped else None) as stream:
            for batch in arrow_csv.open_csv(
                stream,
                arrow_csv.ReadOptions(column_names=names, skip_rows=number - 1, use_threads=False),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=True, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ):
                if any(may_hold(column, "\n\r\0\x1a") for column in batch.columns):
                    raise pa.ArrowInvalid("a quote may be unclosed, which Arrow would not report")
                yield Batch(np.arange(number, number + len(batch)), batch.columns)
                number += len(batch)

    def _checked_lines(self) -> Iterator[Line]:
        """The rows of data. One with too many or too few cells may have its values under the wrong names."""
        width = len(self.names)
        named = max(at for at, cell in enumerate(self.header.cells, 1) if cell)
        # R's write.table puts quoted row numbers first, with no name above them.
        numbered = self.start <= len(self.first) and self.first[self.start - 1].startswith(f'"1"{self.separator}')
        numbered = numbered and all(len(line.cells) == width + 1 and line.cells[0].isdigit() for line in self.body)
        numbered = numbered and any(line.cells[-1] for line in self.body)
        usual = max(width, median_low([len(line.cells) for line in self.body] or [0]) - numbered)
        uneven = []
        for line in self.lines():
            if line.number < self.start:
                continue
            cells = line.cells[1:] if numbered else line.cells
            if any(cells[width:]) or (len(cells) > width and any(cells[named:])):
                raise InputError(
                    f"line {line.number} has {len(cells)} cells, but the header on line {self.header.number} has "
                    f"{width}; name every column, and put quotes around any value that holds {self.separator!r}"
                )
            if not named <= len(cells) <= usual and (len(line.filled) > 1 or line.has_number):
                uneven.append(line.number)
            yield Line(line.number, cells)
        if uneven and self.separator == " ":
            raise InputError(f"line {uneven[0]} does not have {named} cells, and spaces cannot show which are missing")
        if uneven:
            warnings.warn(
                f"{len(uneven)} of the lines, first line {uneven[0]}, do not have the header's {width} cells; absent "
                "cells were read as missing. Check that the file is whole and that no value has shifted",
                stacklevel=2,
            )


def _parse(text: Iterable[str], separator: str) -> Iterator[Line]:
    record: list[str] = []

    def source() -> Iterator[str]:
        for line in text:
            line = line.replace("\0", "").replace("\x1a", "")
            record.append(line.strip() + "\n" if separator == " " else line)
            yield record[-1]

    number = 1
    try:
        for cells in csv.reader(source(), delimiter=separator, skipinitialspace=True):
            if len(record) > 1:  # a quote left open swallows the lines that follow it, so be strict here
                list(csv.reader(record, delimiter=separator, skipinitialspace=True, strict=True))
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Line(number, cells)
            number += len(record)
            record.clear()
    except csv.Error:
        raise InputError(f'line {number} opens a quote that is not closed; write a " inside quotes as ""') from None


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in ("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2]):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise InputError("it is not a text file; save it as CSV, Stata .dta, Parquet or .xlsx")
    return "utf-8-sig"


def _separator(first: list[str]) -> str:
    """The separator that gives a row of names and the most rows of one width."""

    def merit(separator: str) -> tuple[bool, int]:
        rows = [row for row in csv.reader(first, delimiter=separator, skipinitialspace=True) if len(row) > 1]
        if not rows or 2 * len(rows) < sum(1 for line in first[len(first) // 2 :] if line.strip()):
            return False, 0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        return any(len(row) >= width and not any(is_number(cell.strip()) for cell in row) for row in rows), count

    first = [line[:100_000] for line in first]
    try:
        best = max(_SEPARATORS, key=merit)
        if merit(best)[1]:
            return best
        spaced = merit(" ")[1] and any(len(cells := line.split()) > 1 and any(map(is_number, cells)) for line in first)
    except csv.Error:
        return ","
    return " " if spaced else ","
