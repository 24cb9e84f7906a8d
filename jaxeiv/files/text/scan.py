"""One pass over the rows below the header, which keeps some columns and every row that may not be an observation.

Which rows those are is judged from columns that the first rows choose, so it never depends on the columns asked for.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxeiv.files.text.arrays import STRING, Edges, matches, pc, some
from jaxeiv.files.text.cells import ANY_MISSING, is_number, is_word
from jaxeiv.files.text.header import number_columns
from jaxeiv.files.text.lines import Batch, Line, columns_of
from jaxeiv.files.text.plain import Converted, PlainColumns
from jaxeiv.files.threads import in_order

_MOST_NUMBERS, _MOST_LABELS, _TAIL_ROWS = 12, 6, 30
_FEW = 50
TOTAL_WORDS = "(?:grand |sub-? ?)?totals?|totaal|total[et]|sum|summe|(?:ins)?gesamt|合计|合計|итого|всего"
MEAN_WORDS = "average|mean|median"
_LABEL = rf"(?i)^\s*(?:{TOTAL_WORDS}|{MEAN_WORDS}|all|overall)(?:$|[ :,(])|total:?\s*$"


class Probes(NamedTuple):
    """The positions of some columns of numbers, of those that may hold a row's label, and of those that are full."""

    numbers: list[int]
    labels: list[int]
    full: list[int]
    header: Line

    @classmethod
    def of(cls, header: Line, body: list[Line]) -> "Probes":
        columns, width = columns_of(body)[: len(header.cells)], len(header.cells)
        numbers = [at for at in number_columns(body) if at < width]
        labels = [at for at in range(min(width, 2 * _MOST_LABELS)) if at < 3 or at not in numbers]
        full = [at for at, cells in enumerate(columns) if 3 * sum(map(bool, cells)) >= 2 * len(cells)]
        return cls(numbers[:_MOST_NUMBERS], labels[:_MOST_LABELS], full, header)

    def has_data(self, line: Line) -> bool:
        return any(is_number(line.cell(at)) for at in self.numbers)

    def words(self, line: Line) -> list[str]:
        """Those that stand where numbers belong."""
        return [line.cells[at] for at in self.numbers if is_word(line.cell(at))]


class Scanned(NamedTuple):
    """What a scan keeps.

    Attributes:
        numbers: The rows' numbers in the file.
        text: By position, the cells of the columns that were asked for as text.
        converted: For each group of plain columns, its numbers from each batch.
        unusual: The unusual and the last rows, by their place among all.
    """

    numbers: np.ndarray
    text: dict[int, Any]
    converted: list[list[Converted]]
    unusual: dict[int, Line]


def scan(
    batches: Iterable[Callable[[], Batch]], probes: Probes, positions: Sequence[int], plain: Sequence[PlainColumns]
) -> Scanned:
    def examined(parse: Callable[[], Batch]) -> tuple[Batch, np.ndarray, list[Converted]]:
        batch = parse()
        return batch, np.flatnonzero(_is_unusual(batch, probes)), [group.converted(batch.columns) for group in plain]

    numbers, unusual, rows = [np.zeros(0, int)], {}, 0
    text, converted = {at: [] for at in positions}, [[] for _ in plain]
    last: list[tuple[int, Batch]] = []
    for batch, found, parts in in_order(examined, batches):
        if len(found):
            unusual |= zip((rows + found).tolist(), batch.lines(found), strict=True)
        last = [*(last[-1:] if len(batch.numbers) < _TAIL_ROWS else ()), (rows, batch)]
        numbers.append(batch.numbers)
        for at, chunks in text.items():
            chunks.append(batch.columns[at])
        for own, part in zip(converted, parts, strict=True):
            own.append(part)
        rows += len(batch.numbers)
    for first, batch in last:
        count = _TAIL_ROWS if len(probes.header.cells) < 1000 else 2
        own = range(len(batch.numbers))[-count:]
        unusual |= zip((first + row for row in own), batch.lines(own), strict=True)
    cells = {at: pa.chunked_array(chunks, STRING) for at, chunks in text.items()}
    return Scanned(np.concatenate(numbers), cells, converted, dict(sorted(unusual.items())))


def _is_unusual(batch: Batch, probes: Probes) -> np.ndarray:
    """Rows that have no number, that are labelled like totals, or that start as the header does."""
    edges: dict[int, Edges] = {}

    def column(at: int) -> Edges:
        if at not in edges:
            own = Edges(batch.columns[at])
            edges[at] = Edges(pc.utf8_trim_whitespace(own.cells)) if own.may_be_padded else own
        return edges[at]

    lacking = np.ones(len(batch.numbers), bool)
    for at in probes.numbers:
        if not (lacking := lacking & ~column(at).like_numbers).any():
            break
    if lacking.sum() > _FEW:  # set aside the observations that only lack values
        filled = sum(column(at).length > 0 for at in {*probes.numbers, *probes.labels})
        marks = pa.array(sorted(ANY_MISSING), STRING)
        gaps = [
            np.asarray(pc.is_in(column(at).cells, marks)) | matches(column(at).cells, r"\d") for at in probes.numbers
        ]
        lacking &= ~((filled >= min(2, len(probes.header.cells))) & np.all(gaps, axis=0))
    for at in probes.labels:
        if Edges(batch.columns[at]).highest > ord("9") and not (own := column(at)).like_numbers.all():
            if some(pc.unique(own.cells), _LABEL):
                lacking |= matches(own.cells, _LABEL)
            if probes.header.cells[at] and probes.has_data(probes.header):
                lacking |= np.asarray(pc.equal(own.cells, probes.header.cells[at]))
    return lacking
