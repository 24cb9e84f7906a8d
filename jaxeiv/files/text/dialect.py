"""A text file's encoding and separator, and the parser for lines that Arrow does not take."""

import codecs
import csv
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import dropwhile
from typing import Any

from jaxeiv.engine.errors import InputError
from jaxeiv.files.limits import LONGEST_CELL
from jaxeiv.files.options import cure
from jaxeiv.files.text.cells import is_number
from jaxeiv.files.text.lines import HEAD_COLUMNS, Line

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FIELD_LIMIT = threading.RLock()
_SEPARATORS = "\t;|,"  # in order of preference: a comma may be there for other reasons


def _as_windows_1252(error: Any) -> tuple[str, int]:
    """Decode a byte that is not UTF-8. The five that Windows-1252 leaves out keep their numbers, as on Windows."""
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("jaxeiv.cp1252", _as_windows_1252)


def encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in ("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2]):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise InputError("it is not a text file; save it as CSV, Stata .dta, Parquet or .xlsx")
    return "utf-8-sig"


@contextmanager
def _long_cells() -> Iterator[None]:
    """The parser's limit belongs to the whole process, so it is put back."""
    with _FIELD_LIMIT:
        before = csv.field_size_limit(LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def parse_lines(text: Iterable[str], separator: str, number: int = 1, whole: bool = True) -> list[Line]:
    """The records in lines that start at ``number``. An empty line has no cells.

    Unless the text is ``whole``, a quote that is still open at its end only ends the records.
    """
    record: list[str] = []
    lines: list[Line] = []

    def source() -> Iterator[str]:
        for line in text:
            line = line.replace("\0", "").replace("\x1a", "")
            record.append(line.replace("\t", " ").strip() + "\n" if separator == " " else line)
            yield record[-1]

    with _long_cells():
        try:
            for cells in csv.reader(source(), delimiter=separator, skipinitialspace=True):
                # A quote left open swallows what follows it, so be strict here.
                if len(record) > 1 or cells and cells[-1].endswith("\n"):
                    list(csv.reader(record, delimiter=separator, skipinitialspace=True, strict=True))
                blank = len(cells) < 2 and not record[0].strip()
                lines.append(Line(number, [] if blank else [cell.strip() for cell in cells], len(record)))
                number += len(record)
                record.clear()
        except csv.Error as error:
            if "field limit" in str(error) and len(record) == 1:
                raise InputError(
                    f"line {number} has a cell of more than {LONGEST_CELL:,} characters, which is the limit"
                ) from None
            if whole or not lines or "end of data" not in str(error):
                raise InputError(
                    f'line {number} opens a quote that is not closed; write a " inside quotes as ""'
                ) from None
    return lines


def separator_of(first: list[str]) -> tuple[str, list[str]]:
    """The separator that gives the most rows of one width, and a report if another gives as many."""
    first = list(dropwhile(lambda line: line.startswith("# "), first)) or first

    def merit(separator: str) -> tuple[bool, int]:
        if not any(separator in line for line in first):
            return False, 0
        lines = [line.replace("\t", " ").strip() for line in first] if separator == " " else first
        rows = [row for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if len(row) > 1]
        if not rows or 2 * len(rows) < sum(1 for line in first[len(first) // 2 :] if line.strip()):
            return False, 0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        named = any(
            len(row) >= width and not any(is_number(cell.strip()) for cell in row[:HEAD_COLUMNS]) for row in rows
        )
        # Numbers may be names too. But cells that hold a likelier separator were not split right.
        clean = 2 * sum(bool(re.search(r"[\t;|]", "".join(row))) for row in rows) < len(rows)
        return named or clean, count

    try:
        with _long_cells():
            merits = {separator: merit(separator) for separator in _SEPARATORS}
            best = max(_SEPARATORS, key=merits.__getitem__)
            if not merits[best][1]:
                split = (line.split()[:HEAD_COLUMNS] for line in first)
                spaced = merit(" ")[1] and any(len(cells) > 1 and any(map(is_number, cells)) for cells in split)
                return " " if spaced else ",", []
    except csv.Error:
        return ",", []
    rivals = [other for other in _SEPARATORS if other != best and merits[other] == merits[best]]
    return best, [
        f"the lines were split at {best!r}, though {other!r} splits them as evenly; to be sure, "
        + cure("separator", best, other)
        for other in rivals[:1]
    ]
