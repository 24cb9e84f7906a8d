"""Finding the table in a grid of cells: the header under any title, and the data above any totals and notes."""

import re
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile, zip_longest
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxeiv.engine.errors import InputError
from jaxeiv.files.cells import Spelling, decimal_marks, is_number, is_word, pc, tidy

HEAD_ROWS = 200  # the layout is judged from these
_TAIL_ROWS = 30
_BLOCK_CELLS = 20_000
_SUMMARY = re.compile(
    r"(?i)((grand |sub)?totals?|totaal|totale|sum|summe|gesamt|average|mean|median|合计|合計|итого):?"
)
_STATISTIC = re.compile(r"(?i)(sd|std?\.? ?(dev\.?)?|standard deviation|variance|min(imum)?|max(imum)?|count|n):?")
_NOTE = re.compile(r"(?i)[*#©]|```|\w+( \w+)?: |(sources?|notes?)\b")


@dataclass(frozen=True)
class Options:
    """The options of `jaxeiv.read` for text files and workbooks."""

    sheet: str | int | None = None
    header: int | None = None
    footer: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str] | None = None


class Line(NamedTuple):
    """A row that is not blank, numbered as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


class Batch(NamedTuple):
    """Consecutive rows: their numbers, and an Arrow array of strings for each column."""

    numbers: np.ndarray
    columns: list[Any]


class Grid(ABC):
    """A source of rows of text, which holds one table."""

    options: Options
    separator: str | None = None

    @abstractmethod
    def lines(self) -> Iterator[Line]:
        """The rows that are not blank, with their cells trimmed."""

    def batches(self) -> Iterator[Batch]:
        """The rows below the header."""
        return in_batches((line for line in self.lines() if line.number >= self.start), len(self.names))

    @cached_property
    def head(self) -> list[Line]:
        return list(islice(self.lines(), HEAD_ROWS + (self.options.header or 0)))

    @cached_property
    def header(self) -> Line:
        if not self.head:
            raise InputError("it is empty")
        if self.options.header is None:
            return _find_header(self.head)
        for line in self.head:
            if line.number == self.options.header:
                return line
        raise InputError(f"row {self.options.header} is blank, so it cannot be the header; rows count from 1")

    @cached_property
    def names(self) -> list[str]:
        """A name for every column; ``column3`` if the third has none."""
        return [tidy(cell) or f"column{index}" for index, cell in enumerate(self.header.cells, 1)]

    @cached_property
    def body(self) -> list[Line]:
        """The first rows of data."""
        lines = [line for line in self.head if line.number > self.header.number]
        if len(lines) > 2 and _is_units(lines[0], lines[1:]):
            warnings.warn(f"row {lines[0].number} was skipped as units or labels: {_show(lines[0])}", stacklevel=2)
            return lines[1:]
        return lines

    @property
    def start(self) -> int:
        return self.body[0].number if self.body else self.head[-1].number + 1

    def load(self, columns: Sequence[str] | None) -> pd.DataFrame:
        """The named columns, or all that have a name or a value."""
        positions = range(len(self.names)) if columns is None else [self.names.index(name) for name in columns]
        cells, tail = _gather(self.batches(), positions)
        rows = sum(map(len, cells[0])) if cells else 0
        footer = self.options.footer
        notes = _count_notes(tail) if footer is None else min(footer, rows)
        if notes and footer is None and not tail[-notes].cells[0].startswith("```"):
            warnings.warn(f"the note below the table was skipped: {_show(tail[-notes])}", stacklevel=2)
        tail, rows = tail[: max(len(tail) - notes, 0)], rows - notes
        texts = {at: pa.chunked_array(parts, pa.string())[:rows] for at, parts in zip(positions, cells, strict=True)}

        sample = [line.cells for line in self.body if len(line.filled) > 1 or len(self.names) == 1]
        shown = decimal_marks(zip_longest(*sample[: max(len(sample) - 1, 1)], fillvalue=""))
        spelling = Spelling(self.options.decimal, self.options.missing, self.separator, shown)
        values = {at: self.parse(at, text, spelling) for at, text in texts.items()}
        if footer is None and (summaries := self._count_summaries(tail, values.values())):
            values = {at: self.parse(at, text[:-summaries], spelling) for at, text in texts.items()}
        if columns is None:
            values = {at: column for at, column in values.items() if self.header.cells[at] or column.notna().any()}
        return pd.DataFrame(values, copy=False).set_axis([self.names[at] for at in values], axis=1)

    def parse(self, position: int, cells: Any, spelling: Spelling) -> pd.Series:
        """The values of one column."""
        return spelling.parse(self.names[position], cells)

    def _count_summaries(self, tail: list[Line], columns: Iterable[pd.Series]) -> int:
        """How many of the last rows are totals or averages of the others. They would pass for observations."""
        seen = {line.number: line for line in self.body + tail}
        labels = Counter(line.filled[0] for line in seen.values())
        # A label that comes again is a category, or the firm called Total.
        marked = [line for line in seen.values() if _SUMMARY.fullmatch(line.filled[0]) and labels[line.filled[0]] == 1]
        run = takewhile(lambda line: line in marked or _STATISTIC.fullmatch(line.filled[0]), reversed(tail[1:]))
        count = max((back for back, line in enumerate(run, 1) if line in marked), default=0)
        numbers = [column.to_numpy(float, na_value=np.nan) for column in columns if column.dtype.kind in "iuf"]
        cure = "give footer=0 to jaxeiv.read to keep it (--footer on the command line)"
        if count:
            filled = [column for column in numbers if not np.isnan(column[-count:]).all()]
            if filled and not any(_sums_up(column, count, (np.sum, np.mean), 2) for column in filled):
                raise InputError(
                    f"row {tail[-count].number} is labelled as a summary but does not add up: {_show(tail[-count])}. "
                    f"Remove it with any subtotals, or {cure}, or the number of rows to skip at the end"
                )
        else:  # With no label, only a sum that chance could hardly give will do.
            sums = [column for column in numbers if _sums_up(column, 1, (np.sum,), 5)]
            count = int(len(sums) > 1 or any(np.nanmin(column) >= 0 for column in sums))
        if count:
            first = tail[-count]
            warnings.warn(f"row {first.number} was skipped as a summary: {_show(first)}; {cure}", stacklevel=2)
        if kept := [line for line in marked if line not in tail[len(tail) - count :]]:
            warnings.warn(
                f"row {kept[0].number} was read as an observation: {_show(kept[0])}; remove it if it is a summary",
                stacklevel=2,
            )
        return count


def in_batches(lines: Iterable[Line], width: int) -> Iterator[Batch]:
    """Rows turned into batches of ``width`` columns."""
    lines = iter(lines)
    while batch := list(islice(lines, max(_BLOCK_CELLS // width, 200))):
        columns = islice(zip_longest([""] * width, *(line.cells for line in batch), fillvalue=""), width)
        yield Batch(np.array([line.number for line in batch]), [pa.array(cells[1:], pa.string()) for cells in columns])


def _gather(batches: Iterable[Batch], positions: Sequence[int]) -> tuple[list[list[Any]], list[Line]]:
    """The trimmed cells at ``positions`` of the rows that are not blank, and the last rows in full."""
    kept: list[list[Any]] = [[] for _ in positions]
    last: list[Batch] = []
    for numbers, columns in batches:
        blank = np.arange(len(numbers))
        for column in columns:
            if len(blank):
                blank = blank[np.asarray(pc.equal(pc.utf8_trim_whitespace(column.take(blank)), ""))]
        if len(blank):
            rest = np.delete(np.arange(len(numbers)), blank)
            numbers, columns = numbers[rest], [column.take(rest) for column in columns]
        for parts, position in zip(kept, positions, strict=True):
            parts.append(pc.utf8_trim_whitespace(columns[position]))
        last = [*(last if len(numbers) < _TAIL_ROWS else ()), Batch(numbers, columns)]
    tail = [
        Line(int(number), [cell.strip() for cell in cells])
        for numbers, columns in last
        for number, *cells in zip(numbers[-_TAIL_ROWS:], *(c[-_TAIL_ROWS:].to_pylist() for c in columns), strict=True)
    ]
    return kept, tail


def _find_header(head: list[Line]) -> Line:
    """The fullest row above the first row of data."""
    # Lines such as "Rows, 30" look like data in a narrow table, but a blank line and a row of names follow them.
    for line, names, data in zip(head[:20], head[1:], head[2:], strict=False):
        if len(line.filled) > 2 or is_number(line.filled[0]):
            break
        gap = names.number > line.number + 1
        if gap and len(names.filled) > 1 and all(map(is_word, names.filled)) and data.has_number:
            head = head[head.index(names) :]
    typical = median(len(line.filled) for line in head[len(head) // 2 :])
    fullest = max(len(line.filled) for line in head)
    wide = [line for line in head if len(line.filled) >= min(max(0.6 * typical, 2), fullest)]
    data = next((line for line in wide if line.has_number), None)
    if data is None:
        return wide[0]
    above = wide[: wide.index(data)]
    below = wide[wide.index(data) + 1 :]
    best = max(above, key=lambda line: len(set(filter(is_word, line.cells))), default=None)
    if best is not None and len(best.filled) >= len(data.filled) - 1:
        return best
    # Some names are numbers, as the years of a wide table are.
    numbers = [cell for cell in data.filled if is_number(cell)]
    counting = numbers == [str(index) for index in range(len(numbers))] and len(numbers) > 1
    if counting or _words_over_numbers(data, below) or all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers):
        return data
    if best is not None:
        return best
    raise InputError(
        f"row {data.number} holds numbers, but no row above it names its {len(data.cells)} columns: {_show(data)}. Add "
        "a header, put quotes around values that hold the separator, or give the header's row to jaxeiv.read, as in "
        "header=1 (--header on the command line)"
    )


def _number_columns(lines: list[Line]) -> list[int]:
    columns = enumerate(zip_longest(*(line.cells for line in lines[:20]), fillvalue=""))
    return [at for at, cells in columns if sum(map(is_number, cells)) > 4 * sum(map(is_word, cells))]


def _words_over_numbers(line: Line, below: list[Line]) -> int:
    return sum(is_word(line.cells[at]) for at in _number_columns(below) if at < len(line.cells))


def _is_units(line: Line, below: list[Line]) -> bool:
    return not line.has_number and 2 * _words_over_numbers(line, below) >= max(len(_number_columns(below)), 3)


def _count_notes(tail: list[Line]) -> int:
    """How many of the last rows are lone remarks, set off by a blank row or begun as notes are."""
    count = 0
    for back in range(1, len(tail)):
        line, above = tail[-back], tail[-back - 1]
        if len(line.filled) > 1 or line.has_number:
            break
        if len(above.filled) > 1 and line.number > above.number + 1 or _NOTE.match(line.filled[0]):
            count = back if any(len(other.filled) > 1 for other in tail) else 0
    return count


def _sums_up(column: np.ndarray, rows: int, statistics: Sequence[Any], least: int) -> bool:
    """Whether one of the last ``rows`` values is a statistic of ``least`` or more above, to a displayed rounding."""
    above = column[:-rows][np.isfinite(column[:-rows])]
    values = [statistic(above) for statistic in statistics] if np.count_nonzero(above) >= least else []
    return any(value != 0 and np.isclose(column[-rows:], value, rtol=2e-3, atol=0).any() for value in values)


def _show(line: Line) -> str:
    text = ", ".join(line.filled)
    return repr(text if len(text) <= 60 else text[:57] + "...")
