"""Rows of cells: one at a time to judge a file's layout, and in Arrow tables to load it."""

from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxeiv.files.text.arrays import STRING
from jaxeiv.files.text.cells import is_number

HEAD_ROWS, HEAD_COLUMNS = 200, 300  # the layout is judged from these


class Line(NamedTuple):
    """A row of trimmed cells, numbered as an editor or a spreadsheet shows it. It may take several lines."""

    number: int
    cells: list[str]
    height: int = 1

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def narrow(self) -> "Line":
        return self._replace(cells=self.cells[:HEAD_COLUMNS])

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    def __str__(self) -> str:
        text = ", ".join(self.narrow.filled)
        return repr(text if len(text) <= 60 else text[:57] + "...")


class Batch(NamedTuple):
    """Consecutive rows: their numbers, some columns by their positions, and a way to see chosen rows whole."""

    numbers: np.ndarray
    columns: dict[int, Any]
    lines: Callable[[Iterable[int]], list[Line]]

    @classmethod
    def of(cls, lines: list[Line], positions: Sequence[int]) -> "Batch":
        width = max(positions) + 1
        columns = list(zip_longest([""] * width, *(line.cells[:width] for line in lines), fillvalue=""))
        arrays = {at: pa.array(columns[at][1:], STRING) for at in positions}
        return cls(np.array([line.number for line in lines], int), arrays, lambda rows: [lines[row] for row in rows])


def columns_of(lines: Sequence[Line]) -> list[tuple[str, ...]]:
    return list(zip_longest(*(line.cells[:HEAD_COLUMNS] for line in lines), fillvalue=""))
