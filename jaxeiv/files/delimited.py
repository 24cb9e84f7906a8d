"""CSV and similar files. Arrow parses each block of lines that is regular, and Python's parser any other."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from statistics import median_low
from typing import IO, Any, ClassVar

import numpy as np
import pyarrow as pa

from jaxeiv.engine.errors import InputError
from jaxeiv.files.limits import LONGEST_LINE
from jaxeiv.files.options import Options, cure
from jaxeiv.files.text.arrays import STRING
from jaxeiv.files.text.dialect import encoding_of, parse_lines, separator_of
from jaxeiv.files.text.grid import Grid
from jaxeiv.files.text.lines import HEAD_ROWS, Batch, Line
from jaxeiv.files.unpacking import Opener

_BLOCK, _LARGEST_BLOCK, _BLOCK_ROWS = 2**21, 2**26, 1000  # bytes; a wide file's blocks grow to hold so many rows
_HEAD_CHARACTERS, _FEWEST_HEAD_ROWS = 2**21, 8
_MOST_LINES_IN_A_CELL = 20_000


class _Encoded:
    """Text, to be read as UTF-8."""

    def __init__(self, text: IO[str]) -> None:
        self._text = text

    def read(self, size: int) -> bytes:
        return self._text.read(size).encode(errors="replace")

    def readline(self, size: int) -> bytes:
        return self._text.readline(size).encode(errors="replace")


class Delimited(Grid):
    """A text file, whose bytes ``opener`` opens."""

    unit: ClassVar[str] = "line"
    separator: str  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, opener: Opener, options: Options) -> None:
        self._opener, self.options = opener, options
        with opener() as stream:
            self._encoding = options.encoding or encoding_of(stream.read(4096))
        self._errors = "jaxeiv.cp1252" if self._encoding == "utf-8-sig" and not options.encoding else "strict"
        first = self._first_lines(options.header or 1)[0]
        declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', first[0], re.IGNORECASE) if first else None
        given = options.separator or declared and declared[1] not in '"\0' and declared[1]
        self.separator, self._split_reports = (given, []) if given else separator_of(first)
        self._row_names = 0  # cells at the start of each line that are left out
        self._long: dict[int, int] = {}  # by line number, how many cells
        self._uneven: set[int] = set()

    def _text(self, first: int) -> io.TextIOWrapper:
        """The text from the line numbered ``first``."""
        text = io.TextIOWrapper(self._opener(), self._encoding, self._errors)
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

    def batches(self, positions: Sequence[int]) -> Iterator[Callable[[], Batch]]:
        number, to_arrow = self.top.start, self._arrow_parser(positions)
        size = min(max(_BLOCK, 8 * _BLOCK_ROWS * len(self.names)), _LARGEST_BLOCK)

        def batch(text: bytes, numbers: np.ndarray) -> Batch:
            table = to_arrow(text)
            if table is None or table.num_rows != len(numbers):
                return Batch.of(self._checked(self._parsed(io.StringIO(text.decode()), int(numbers[0]))), positions)
            columns = dict(zip(positions, table.combine_chunks().to_batches()[0].columns, strict=True))
            return Batch(numbers, columns, partial(self._rows_of, text, int(numbers[0])))

        with self._bytes(number) as (stream, errors):
            for text in _blocks(stream, size):
                text = text if errors is None or text.isascii() else text.decode(errors=errors).encode()
                lines = _count(text, "\n")
                yield partial(batch, text, np.arange(number, number + lines))
                number += lines

    @contextmanager
    def _bytes(self, first: int) -> Iterator[tuple[Any, str | None]]:
        """A stream of UTF-8 from the line numbered ``first``, and how to treat errors if it has yet to be checked."""
        with self._text(first) as text:
            if codecs.lookup(self._encoding).name not in ("utf-8", "utf-8-sig") or text.newlines not in ("\n", "\r\n"):
                yield _Encoded(text), None
                return
        with self._opener() as stream:
            for _ in range(first - 1):
                stream.readline()
            yield stream, self._errors

    def _arrow_parser(self, positions: Sequence[int]) -> Callable[[bytes], Any]:
        """It gives a table of strings, or None for a block that is not regular."""
        from pyarrow import csv

        separator, names = self.separator, [str(at) for at in range(-self._row_names, len(self.names))]
        wanted, usable = list(map(str, positions)), separator.isascii() and separator != " "
        parsing = csv.ParseOptions(delimiter=separator if usable else ",", ignore_empty_lines=False)
        types = csv.ConvertOptions(column_types=dict.fromkeys(wanted, STRING), include_columns=wanted, check_utf8=False)

        def parse(text: bytes) -> Any:
            # Arrow would not report an open quote, or see one that follows a space.
            quotes = b'"' in text and (_count(text, '"') % 2 or b" " in text and f'{separator} "'.encode() in text)
            if not usable or quotes or b"\0" in text or b"\x1a" in text or text.startswith(codecs.BOM_UTF8):
                return None
            reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1)
            try:
                return csv.read_csv(pa.BufferReader(text), reading, parsing, types)
            except pa.ArrowInvalid:
                return None

        return parse

    def _rows_of(self, text: bytes, number: int, rows: Iterable[int]) -> list[Line]:
        """Some rows of a block that has one on each line, from the line ``number`` on."""
        texts = text.split(b"\n")
        return [self._parsed([texts[row].decode() + "\n"], number + row)[0] for row in map(int, rows)]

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


def _lines(stream: Any) -> Iterator[Any]:
    while line := stream.readline(LONGEST_LINE):
        if len(line) >= LONGEST_LINE:
            raise InputError(f"it has a line of more than {LONGEST_LINE:,} characters, which is the limit")
        yield line


def _blocks(stream: Any, size: int) -> Iterator[bytes]:
    """Whole lines, each ending in a line feed, that do not stop inside quotes."""
    while part := stream.read(size):
        parts = [part, next(_lines(stream), b"")]
        open_quote = sum(_count(one, '"') for one in parts if b'"' in one) % 2
        for line in islice(_lines(stream), _MOST_LINES_IN_A_CELL if open_quote else 0):
            parts.append(line)
            if line.count(b'"') % 2 or sum(map(len, parts[-100:])) > LONGEST_LINE:
                break
        text = b"".join(parts)
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
        yield text if text.endswith(b"\n") else text + b"\n"


def _count(text: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(character)))
