"""CSV and similar files. Arrow parses each block of lines that is regular, and Python's parser any other."""

import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import median_low
from typing import IO, Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from jaxeiv.engine.errors import InputError
from jaxeiv.files.limits import LONGEST_LINE
from jaxeiv.files.options import Options, cure
from jaxeiv.files.text.arrays import STRING
from jaxeiv.files.text.dialect import encoding_of, parse_lines, separator_of
from jaxeiv.files.text.grid import Grid
from jaxeiv.files.text.lines import HEAD_ROWS, Batch, Line
from jaxeiv.files.text.threads import in_order
from jaxeiv.files.unpacking import Opener

_BLOCK, _LARGEST_BLOCK, _BLOCK_ROWS = 2**20, 2**26, 2000  # characters; a wide file's blocks grow to hold so many rows
_HEAD_CHARACTERS, _FEWEST_HEAD_ROWS = 2**21, 8
_MOST_LINES_IN_A_CELL = 20_000


class _Block(NamedTuple):
    """Whole lines in UTF-8, and Arrow's table of them if it has a row for each."""

    text: bytes
    lines: int
    table: Any


class Delimited(Grid):
    """A text file, whose bytes ``opener`` opens."""

    unit: ClassVar[str] = "line"
    separator: str  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, opener: Opener, options: Options) -> None:
        self._opener, self.options = opener, options
        with opener() as stream:
            self._encoding = options.encoding or encoding_of(stream.read(4096))
        first = self._first_lines(options.header or 1)[0]
        declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', first[0], re.IGNORECASE) if first else None
        given = options.separator or declared and declared[1] not in '"\0' and declared[1]
        self.separator, self._split_reports = (given, []) if given else separator_of(first)
        self._row_names = 0  # cells at the start of each line that are left out
        self._long: dict[int, int] = {}  # by line number, how many cells
        self._uneven: set[int] = set()

    def _text(self, first: int) -> IO[str]:
        """The text from the line numbered ``first``."""
        lenient = self._encoding == "utf-8-sig" and not self.options.encoding
        text = io.TextIOWrapper(self._opener(), self._encoding, "jaxeiv.cp1252" if lenient else "strict")
        try:
            for _ in islice(_lines(text), first - 1):
                pass
        except BaseException:
            text.close()
            raise
        return text

    def _first_lines(self, first: int) -> tuple[list[str], bool]:
        """Enough to judge the layout by, and whether they are all that there are."""
        lines, filled, size = [], 0, 0
        with self._text(first) as text:
            for line in _lines(text):
                lines.append(line)
                filled, size = filled + bool(line.strip(' \t\n,;|"')), size + len(line)
                if filled >= HEAD_ROWS or size > _HEAD_CHARACTERS and (filled >= _FEWEST_HEAD_ROWS or not filled):
                    return lines, False
        return lines, True

    def head(self, first: int) -> list[Line]:
        lines, whole = self._first_lines(first)
        return [line for line in parse_lines(lines, self.separator, first, whole) if any(line.cells)]

    def aligned(self, header: Line, body: list[Line]) -> tuple[Line, list[Line], list[str]]:
        """R's ``write.table`` starts each line with a row name, which has no name above it."""
        names = [line.cells[0] for line in body]
        short = body and all(len(line.cells) == len(header.cells) + 1 for line in body)
        if not (short and any(line.cells[-1] for line in body) and all(names) and len(set(names)) == len(names)):
            return header, body, self._split_reports
        quoted = self._first_lines(body[0].number)[0][0].startswith('"')
        if not quoted and (self.separator == "," or len(header.cells) < 2):  # these may be decimal commas
            return header, body, self._split_reports
        said = "the header is one name short, so each line's first cell was taken as a row name"
        if not quoted or not all(name.isdigit() for name in names) or self.options.header and names[0] != "1":
            return Line(header.number, ["", *header.cells]), body, [*self._split_reports, f"{said}, in 'column1'"]
        self._row_names, counted = 1, names == [str(row) for row in range(1, len(names) + 1)]
        reports = [] if counted else [f"{said} and left out; to keep those, {cure('header', header.number)}"]
        return header, [line._replace(cells=line.cells[1:]) for line in body], self._split_reports + reports

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        number, to_arrow = self.top.start, self._arrow_parser(positions)
        with self._text(number) as text:
            for block in in_order(to_arrow, self._texts(text)):
                if block.table is None:
                    yield Batch.of(self._checked(self._parsed(io.StringIO(block.text.decode()), number)), positions)
                else:
                    yield self._from_arrow(block, number)
                number += block.lines

    def _texts(self, text: IO[str]) -> Iterator[bytes]:
        """Blocks of whole lines that do not end inside quotes."""
        size = min(max(_BLOCK, 8 * _BLOCK_ROWS * len(self.names)), _LARGEST_BLOCK)
        while part := text.read(size):
            parts = [part, next(_lines(text), "")]
            open_quote = sum(one.count('"') for one in parts if '"' in one) % 2
            for line in islice(_lines(text), _MOST_LINES_IN_A_CELL if open_quote else 0):
                parts.append(line)
                if line.count('"') % 2 or sum(map(len, parts[-100:])) > LONGEST_LINE:
                    break
            yield "".join([*parts, "" if (parts[-1] or part).endswith("\n") else "\n"]).encode(errors="replace")

    def _arrow_parser(self, positions: Sequence[int]) -> Any:
        from pyarrow import csv

        separator, names = self.separator, [str(at) for at in range(-self._row_names, len(self.names))]
        wanted, usable = list(map(str, positions)), separator.isascii() and separator != " "
        parsing = csv.ParseOptions(delimiter=separator if usable else ",", ignore_empty_lines=False)
        types = csv.ConvertOptions(column_types=dict.fromkeys(wanted, STRING), include_columns=wanted, check_utf8=False)

        def parse(text: bytes) -> _Block:
            codes, table = np.frombuffer(text, np.uint8), None
            lines = np.count_nonzero(codes == ord("\n"))
            # Arrow would not report an open quote, or see one that follows a space.
            quotes = b'"' in text and (np.count_nonzero(codes == ord('"')) % 2 or f'{separator} "'.encode() in text)
            if usable and not (quotes or b"\0" in text or b"\x1a" in text or text.startswith(b"\xef\xbb\xbf")):
                reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1)
                try:
                    table = csv.read_csv(pa.BufferReader(text), reading, parsing, types)
                except pa.ArrowInvalid:
                    table = None
            return _Block(text, int(lines), table if table is not None and table.num_rows == lines else None)

        return parse

    def _from_arrow(self, block: _Block, number: int) -> Batch:
        def whole(rows: Any) -> list[Line]:
            texts = block.text.split(b"\n")
            return [self._parsed([texts[row].decode() + "\n"], number + row)[0] for row in map(int, rows)]

        return Batch(np.arange(number, number + block.lines), block.table, whole)

    def _parsed(self, text: Any, number: int) -> list[Line]:
        lines = parse_lines(text, self.separator, number)
        if not self._row_names:
            return lines
        return [Line(line.number, line.cells[1:]) if len(line.cells) > 1 else line for line in lines]

    def _checked(self, lines: list[Line]) -> list[Line]:
        """Note the lines with too many or too few cells, which may have their values under the wrong names."""
        header, width = self.top.header, len(self.names)
        named = max((at for at, cell in enumerate(header.cells, 1) if cell), default=width)
        usual = max(width, median_low([len(line.cells) for line in self.top.body] or [0]))
        for number, cells, _ in (line for line in lines if len(line.cells) != width):
            if any(cells[width:]) or (len(cells) > width and any(cells[named:])):
                self._long[number] = len(cells)
            elif not named <= len(cells) <= usual and (sum(map(bool, cells)) > 1 or Line(number, cells).has_number):
                self._uneven.add(number)
        return lines

    def reports(self, numbers: np.ndarray) -> list[str]:
        long, uneven = (np.intersect1d(list(own), numbers) if own else [] for own in (self._long, self._uneven))
        width = len(self.names)
        if len(long):
            raise InputError(
                f"line {long[0]} has {self._long[long[0]]} cells, but the header on line {self.top.header.number} has "
                f"{width}; name every column, and put quotes around any value that holds {self.separator!r}"
            )
        if len(uneven) and self.separator == " ":
            raise InputError(f"line {uneven[0]} does not have {width} cells, and spaces cannot show which are missing")
        return [
            f"{len(uneven)} of the lines, first line {first}, do not have the header's {width} cells; absent cells "
            "were read as missing. Check that the file is whole and that no value has shifted"
            for first in uneven[:1]
        ]


def _lines(text: IO[str]) -> Iterator[str]:
    while line := text.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(f"it has a line of more than {LONGEST_LINE:,} characters, which is the limit")
        yield line
