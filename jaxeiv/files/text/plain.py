"""Columns of plainly written numbers, converted a batch of rows at a time so that their text need not be kept.

A column counts as plain only if `Column` would read the same numbers from it and have nothing to report. Any other is
left to `Column`.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxeiv.files.text.arrays import STRING, Edges, matches, pc, to_series
from jaxeiv.files.text.cells import MISSING, MISSING_NUMBER, NUMBER
from jaxeiv.files.text.codes import names_a_code
from jaxeiv.files.text.lines import HEAD_ROWS, Batch, Line

_GAPS = frozenset((*MISSING, *MISSING_NUMBER))
_WHOLE, _EITHER_MARK = re.compile(r"-?[0-9]+"), re.compile(NUMBER[","])
_LONGEST, _TRIAL_CELLS, _FEWEST_TRIAL_ROWS = 100, 20_000, 4

# A column that keeps to one of these styles has only one way to write each number, so no two codes can merge in it.
_FIXED, _POINT_ZERO, _BARE = 1, 2, 4  # 1.50 and 2.00; 1.5 and 2.0; 1.5 and 2
_ANY_STYLE = _FIXED | _POINT_ZERO | _BARE


class Example(NamedTuple):
    """A cell that shows a column's type: the number of its row, and how many characters follow its point."""

    number: int
    decimals: int


class Converted(NamedTuple):
    """A batch's numbers and its mask of missing ones, with a row for each column, and the styles that each fits."""

    values: np.ndarray
    gaps: np.ndarray
    styles: np.ndarray


class PlainColumns:
    """Columns of one Arrow type, which are converted together. ``examples`` is keyed by their positions."""

    def __init__(self, kind: Any, examples: dict[int, Example]) -> None:
        self.positions, self._kind = list(examples), kind
        self._example_rows, self._decimals = np.array(list(examples.values()), int).reshape(-1, 2).T
        self._hopeless = np.zeros(len(examples), bool)  # spares later batches the work

    def converted(self, columns: dict[int, Any]) -> Converted:
        edges = Edges(pa.concat_arrays([columns[at] for at in self.positions]))
        shape = len(self.positions), len(edges.cells) // len(self.positions)
        gaps, unfit = _gaps_and_unfit(edges)
        fit = ~(unfit.reshape(shape).any(axis=1) | self._hopeless)
        absent = gaps | np.repeat(~fit, shape[1])
        cells = _with_nulls(edges.cells, absent) if absent.any() else edges.cells
        if (values := self._cast(cells)) is None:
            each = [self._cast(cells.slice(index * shape[1], shape[1])) for index in range(shape[0])]
            fit &= np.array([own is not None for own in each])
            values = np.concatenate([np.zeros(shape[1], int) if own is None else own for own in each])
        styles = fit * (self._styles(edges, absent, shape) if self._kind == pa.float64() else _ANY_STYLE)
        self._hopeless[styles == 0] = True
        return Converted(values.reshape(shape), gaps.reshape(shape), styles)

    def _cast(self, cells: Any) -> np.ndarray | None:
        try:
            numbers = cells.cast(self._kind)
        except pa.ArrowInvalid:
            return None
        return np.frombuffer(numbers.buffers()[1], str(self._kind), len(cells), 8 * numbers.offset)

    def _styles(self, edges: Edges, absent: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        styles, trailing = np.full(shape[0], _ANY_STYLE), ((edges.last == ord("0")) & ~absent).reshape(shape)
        points = edges.from_end(np.repeat(self._decimals + 1, shape[1])) == ord(".")
        fixed = (points | absent).reshape(shape).all(axis=1)
        styles[~fixed] &= ~_FIXED
        styles[fixed & trailing.any(axis=1) & (self._decimals > 1)] = _FIXED
        trailing[styles == _FIXED] = False
        if len(places := np.flatnonzero(trailing)):
            cells = edges.cells.take(places)
            for style, pattern in (_POINT_ZERO, r"\.0$"), (_BARE, r"^-?\d+$"):
                styles[places[~matches(cells, pattern)] // shape[1]] &= ~style
        return styles

    def joined(self, parts: Sequence[Converted], kept: np.ndarray, numbers: np.ndarray) -> dict[int, Any]:
        """By position, the columns that were plain throughout, in the rows that are ``kept`` and have ``numbers``."""
        if not parts:
            return {}
        rows = slice(count) if kept[: (count := np.count_nonzero(kept))].all() else kept
        values = np.concatenate([part.values for part in parts], axis=1)[:, rows]
        gaps = np.concatenate([part.gaps for part in parts], axis=1)[:, rows]
        plain = np.bitwise_and.reduce([part.styles for part in parts]).astype(bool)
        plain &= np.isin(self._example_rows, numbers[:HEAD_ROWS])
        if self._kind == pa.float64():
            np.copyto(values, np.nan, where=gaps)
        lacking = gaps.any(axis=1) & (self._kind == pa.int64())
        return {
            at: to_series(pa.array(values[index], mask=gaps[index])) if lacking[index] else values[index]
            for index, at in enumerate(self.positions)
            if plain[index]
        }


def plain_columns(lines: list[Line], names: dict[int, str]) -> list[PlainColumns]:
    """Those among the columns, named by their positions, that are plain in the first rows."""
    lines = lines[: max(_TRIAL_CELLS // max(len(names), 1), _FEWEST_TRIAL_ROWS)]
    found: dict[Any, dict[int, Example]] = {pa.int64(): {}, pa.float64(): {}}
    for at, name in names.items():
        cells = {line.number: cell for line in lines if (cell := line.cell(at)) not in _GAPS}
        number = next((number for number, cell in cells.items() if "." in cell and not _EITHER_MARK.match(cell)), None)
        if number is not None and not names_a_code(name):
            found[pa.float64()][at] = Example(number, len(cells[number].partition(".")[2]))
        elif cells and all(map(_WHOLE.fullmatch, cells.values())):
            found[pa.int64()][at] = Example(min(cells), 0)
    groups = []
    for kind, own in found.items():
        if own:
            styles = PlainColumns(kind, own).converted(Batch.of(lines, list(own)).columns).styles
            groups.append(PlainColumns(kind, {at: own[at] for at, fit in zip(own, styles, strict=True) if fit}))
    return [group for group in groups if group.positions]


def _gaps_and_unfit(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are missing, and those that may be codes (007, 0x1, 1E5) or are no plain numbers."""
    first, gaps = edges.first, edges.length == 0
    unfit = ~((edges.last - 48 < 10) & ((first - 48 < 10) | (first == ord("-")) | (first == ord("."))) | gaps)
    if unfit.any():
        gaps[unfit] = np.asarray(pc.is_in(edges.cells.filter(pa.array(unfit)), pa.array(_GAPS, STRING)))
    unfit |= (first == ord("0")) & (edges.length > 1) & (edges.second != ord(".")) | (edges.length > _LONGEST)
    unfit[edges.with_unsigned_letter()] = True
    return gaps, unfit & ~gaps


def _with_nulls(cells: Any, absent: np.ndarray) -> Any:
    valid = pa.py_buffer(np.packbits(~absent, bitorder="little"))
    return pa.Array.from_buffers(STRING, len(cells), [valid, *cells.buffers()[1:]])
