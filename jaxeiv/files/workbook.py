"""The rows of the sheet that holds the data in an Excel workbook."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import IO, Any

import openpyxl
import pandas as pd

from jaxeiv.engine.boundary.process import one_thread_at_a_time
from jaxeiv.engine.errors import InputError
from jaxeiv.files.cells import Spelling, pc
from jaxeiv.files.grid import HEAD_ROWS, Grid, Line, Options

_UNCOMPUTED = "#UNCOMPUTED!"
_FORMULA_WITHOUT_VALUE = re.compile(rb'(?<!t="str")><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v\s*/>|<v></v>)?</c>')


class Workbook(Grid):
    """An ``.xlsx`` file, whose cells are written out as text so that they are read as those of a CSV file are."""

    def __init__(self, opener: Callable[[], IO[bytes]], options: Options) -> None:
        self.opener, self.options = opener, options
        with opener() as stream, zipfile.ZipFile(stream) as archive:
            sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
            self.uncomputed = any(b"</f>" in xml and _FORMULA_WITHOUT_VALUE.search(xml) for xml in sheets)
        with self._book() as book:
            self.title = self._choose(book.worksheets)

    @contextmanager
    def _book(self, values: bool = True) -> Iterator[Any]:
        with self.opener() as stream:
            with one_thread_at_a_time(), warnings.catch_warnings(action="ignore"):  # about styles, which hold no data
                book = openpyxl.load_workbook(stream, read_only=True, data_only=values, keep_links=False)
            yield book

    def _choose(self, sheets: list[Any]) -> str:
        titles, wanted = [sheet.title for sheet in sheets], self.options.sheet
        if wanted is not None:
            if str(wanted) in titles:
                return str(wanted)
            if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
                return titles[int(wanted) - 1]
            raise InputError(f"it has no sheet {wanted!r}; its sheets are {titles}, and they count from 1")
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        if len(visible) == 1:
            return visible[0].title
        heads = {sheet.title: list(islice(self._lines(_rows(sheet)), HEAD_ROWS)) for sheet in visible}
        sizes = {title: sum(line.has_number and len(line.filled) > 1 for line in head) for title, head in heads.items()}
        tables = [title for title, size in sizes.items() if size > max(2, max(sizes.values()) / 10)]
        if not tables:
            return max(heads, key=lambda title: (sizes[title], len(heads[title])))
        others = [title for title, size in sizes.items() if size > 2 and title != tables[0]]
        if others:
            warnings.warn(
                f"sheet {tables[0]!r} was read, but there are numbers in {', '.join(map(repr, others))} too; give "
                "sheet= to jaxeiv.read to choose (--sheet on the command line)",
                stacklevel=2,
            )
        return tables[0]

    def lines(self) -> Iterator[Line]:
        with self._book() as book:
            if not self.uncomputed:
                yield from self._lines(_rows(book[self.title]))
                return
            with self._book(values=False) as formulas:
                yield from self._lines(
                    [_UNCOMPUTED if value is None and formula else value for value, formula in zip(*pair, strict=True)]
                    for pair in zip(_rows(book[self.title]), _rows(formulas[self.title]), strict=True)
                )

    @cached_property
    def header(self) -> Line:
        number, cells = super().header
        return Line(number, cells + [""] * (max(len(line.cells) for line in self.head) - len(cells)))

    def parse(self, position: int, cells: Any, spelling: Spelling) -> pd.Series:
        if self.uncomputed and pc.any(pc.equal(cells, _UNCOMPUTED)).as_py():
            raise InputError(
                f"column {self.names[position]!r} has formulas that were never calculated; open the workbook in a "
                "spreadsheet program and save it again"
            )
        return super().parse(position, cells, spelling)

    def _lines(self, rows: Iterator[Any]) -> Iterator[Line]:
        for number, values in enumerate(rows, 1):
            cells = [_as_text(value, self.options.decimal or ".") for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Line(number, cells)


def _rows(sheet: Any) -> Iterator[tuple]:
    sheet.reset_dimensions()  # some programs declare a range that is too small
    return sheet.iter_rows(values_only=True)


def _as_text(value: Any, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 2**53 else repr(value)
        # A fourth decimal keeps a stored 1.234 from ever being taken for thousands.
        return (text + "0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value).strip()
