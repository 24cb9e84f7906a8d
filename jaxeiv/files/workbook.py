"""The sheet that holds the data in an Excel or OpenDocument workbook."""

import datetime
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, ClassVar
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from jaxeiv.engine.errors import InputError
from jaxeiv.files.limits import MOST_SHEET_CELLS
from jaxeiv.files.options import Options, cure
from jaxeiv.files.text.column import STORED_NUMBER
from jaxeiv.files.text.grid import Grid
from jaxeiv.files.text.lines import HEAD_ROWS, Batch, Line
from jaxeiv.files.unpacking import Opener

_BATCH_CELLS = 100_000
_VALUE = re.compile(rb'<c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_UNCOMPUTED = re.compile(
    rb'<c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!t="str")><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v\s*/>|<v></v>)?</c>'
)


class Workbook(Grid):
    """Its cells are written out as text, so that they are read as those of a CSV file are."""

    unit: ClassVar[str] = "row"

    def __init__(self, opener: Opener, options: Options) -> None:
        self._opener, self.options, self._sheet_reports = opener, options, []
        self._uncomputed: dict[str, dict[int, list[int]]] = {}  # by sheet and column, the rows
        with opener() as stream, _calamine():
            self._book = CalamineWorkbook.from_filelike(stream)
        self._title, self._sheet = self._choose()

    def _open(self, title: str) -> Any:
        self._uncomputed[title] = _look_over(_sheet_xml(self._opener, title), title)
        with _calamine():
            return self._book.get_sheet_by_name(title)

    def _choose(self) -> tuple[str, Any]:
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        titles, wanted = [sheet.name for sheet in sheets], self.options.sheet
        if wanted is not None:
            numbered = str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles)
            if str(wanted) not in titles and not numbered:
                raise InputError(f"it has no sheet {wanted!r}; its sheets are {titles}, and they count from 1")
            titles = [str(wanted) if str(wanted) in titles else titles[int(wanted) - 1]]
        else:
            titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or titles
        if len(titles) == 1:
            return titles[0], self._open(titles[0])
        heads = {title: list(islice(self._lines(self._open(title)), HEAD_ROWS)) for title in titles}
        sizes = {title: sum(line.has_number and len(line.filled) > 1 for line in head) for title, head in heads.items()}
        tables = [title for title, size in sizes.items() if size > max(2, max(sizes.values()) / 10)]
        title = tables[0] if tables else max(heads, key=lambda title: (sizes[title], len(heads[title])))
        if others := [other for other, size in sizes.items() if size > (2 if tables else 1) and other != title]:
            self._sheet_reports = [
                f"sheet {title!r} was read, but there are numbers in {', '.join(map(repr, others))} too; to choose, "
                + cure("sheet", others[0])
            ]
        return title, self._open(title)

    def _lines(self, sheet: Any, first: int = 1) -> Iterator[Line]:
        """The rows that are not blank."""
        if sheet.start is None:
            return
        before, decimal = [""] * sheet.start[1], self.options.decimal or "."
        for number, values in islice(enumerate(sheet.iter_rows(), 1), first - 1, None):
            cells = before + [_as_text(value, decimal) for value in values[-sheet.width :]]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Line(number, cells)

    def head(self, first: int) -> list[Line]:
        return list(islice(self._lines(self._sheet, first), HEAD_ROWS))

    def aligned(self, header: Line, body: list[Line]) -> tuple[Line, list[Line], list[str]]:
        width = max(self._sheet.end[1] + 1, *(at + 1 for at in self._uncomputed[self._title]), 0)
        names = [cell.removesuffix(STORED_NUMBER) for cell in header.cells]
        return Line(header.number, names + [""] * (width - len(names))), body, self._sheet_reports

    def batches(self, positions: Sequence[int]) -> Iterator[Callable[[], Batch]]:
        lines = self._lines(self._sheet, self.top.start)
        while batch := list(islice(lines, max(_BATCH_CELLS // len(self.names), HEAD_ROWS))):
            yield partial(Batch.of, batch, positions)

    def place(self, position: int, number: int) -> str:
        return f"cell {_letters(position)}{number}"

    def check(self, position: int, numbers: np.ndarray) -> None:
        if len(rows := np.intersect1d(self._uncomputed[self._title].get(position, []), numbers)):
            raise InputError(
                f"column {self.names[position]!r} has formulas that were never calculated, first in "
                f"{self.place(position, int(rows[0]))}; open the workbook in a spreadsheet program and save it again"
            )


@contextmanager
def _calamine() -> Iterator[None]:
    try:
        yield
    except PasswordError:
        raise InputError("it has a password; save it with none") from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which is no Exception
            raise
        raise InputError(f"it is damaged ({error})") from None


def _sheet_xml(opener: Opener, title: str) -> bytes:
    """Nothing, unless the file is an ``.xlsx``."""
    with opener() as stream:
        if not zipfile.is_zipfile(stream):
            return b""
        with zipfile.ZipFile(stream) as archive:
            if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
                return b""
            book, links = (
                ElementTree.fromstring(archive.read(f"xl/{part}"))
                for part in ("workbook.xml", "_rels/workbook.xml.rels")
            )
            sheet = next(one for one in book.iterfind(".//{*}sheet") if one.get("name") == title)
            key = next(value for name, value in sheet.items() if name.endswith("}id"))
            target = next(link.get("Target", "") for link in links if link.get("Id") == key)
            return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _look_over(xml: bytes, title: str) -> dict[int, list[int]]:
    """By column, the rows whose formulas have no value. It refuses a sheet that would not fit in memory."""
    widest, last = b"", b"0"
    for letters, row in map(re.Match.groups, _VALUE.finditer(xml)):
        widest, last = max(widest, letters, key=lambda one: (len(one), one)), row
    if (_position(widest) + 1) * int(last) > MOST_SHEET_CELLS:
        raise InputError(
            f"sheet {title!r} reaches to column {widest.decode()} and row {int(last):,}, and the limit is "
            f"{MOST_SHEET_CELLS:,} cells; delete any stray cell far from the table"
        )
    uncomputed: dict[int, list[int]] = {}
    for letters, row in _UNCOMPUTED.findall(xml) if b"<f" in xml else ():
        uncomputed.setdefault(_position(letters), []).append(int(row))
    return uncomputed


def _position(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _letters(position: int) -> str:
    return (_letters(position // 26 - 1) if position >= 26 else "") + chr(65 + position % 26)


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 2**53 else repr(value)
        return (text + STORED_NUMBER if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value).strip()
