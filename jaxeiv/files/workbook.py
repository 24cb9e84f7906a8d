"""The sheet that holds the data in an Excel or OpenDocument workbook."""

import datetime
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import IO, Any, ClassVar

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from jaxeiv.engine.errors import InputError
from jaxeiv.files.options import Guess, Options, cure
from jaxeiv.files.text.column import STORED_NUMBER
from jaxeiv.files.text.grid import Grid
from jaxeiv.files.text.lines import HEAD_ROWS, Batch, Line
from jaxeiv.files.unpacking import Opener
from jaxeiv.files.xlsx import Formulas, look_over, repacked

_BATCH_CELLS = 100_000
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate it and save it again"


class Workbook(Grid):
    """Its cells are written out as text, so that they are read as those of a CSV file are."""

    unit: ClassVar[str] = "row"

    def __init__(self, opener: Opener, options: Options) -> None:
        self._opener, self.options, self._sheet_reports = opener, options, []
        self._formulas: dict[str, Formulas] = {}  # by sheet
        with opener() as stream, _calamine():
            self._book = _book_in(stream)
        self._title, self._sheet = self._choose()

    def _open(self, title: str) -> Any:
        with self._opener() as stream:
            self._formulas[title] = look_over(stream, title)
        with _calamine():
            return self._book.get_sheet_by_name(title, load_merged_cells=False)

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
        width = max(self._sheet.end[1] + 1, *(at + 1 for at in self._formulas[self._title].uncomputed), 0)
        names = [cell.removesuffix(STORED_NUMBER) for cell in header.cells]
        return Line(header.number, names + [""] * (width - len(names))), body, self._sheet_reports

    def batches(self, positions: Sequence[int]) -> Iterator[Callable[[], Batch]]:
        lines = self._lines(self._sheet, self.top.start)
        while batch := list(islice(lines, max(_BATCH_CELLS // len(self.names), HEAD_ROWS))):
            yield partial(Batch.of, batch, positions)

    def place(self, position: int, number: int) -> str:
        return f"cell {_letters(position)}{number}"

    def check(self, position: int, numbers: np.ndarray) -> list[Guess]:
        name, formulas = self.names[position], self._formulas[self._title]
        uncomputed, doubtful = (np.intersect1d(own[position], numbers) if position in own else [] for own in formulas)
        if len(uncomputed):
            raise InputError(
                f"column {name!r} has formulas that were never calculated, first in "
                f"{self.place(position, int(uncomputed[0]))}; {_RECALCULATE}"
            )
        return [
            Guess(
                f"column {name!r} has formulas whose value of 0 may never have been calculated, first in "
                f"{self.place(position, int(row))}; to be sure, {_RECALCULATE}",
                name,
            )
            for row in doubtful[:1]
        ]


def _book_in(stream: IO[bytes]) -> CalamineWorkbook:
    try:
        return CalamineWorkbook.from_filelike(stream)
    except CalamineError as error:
        if isinstance(error, PasswordError) or not zipfile.is_zipfile(stream):
            raise
        return CalamineWorkbook.from_filelike(repacked(stream))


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


def _letters(position: int) -> str:
    return (_letters(position // 26 - 1) if position >= 26 else "") + chr(65 + position % 26)


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 2**53 else repr(value)
        return (text + STORED_NUMBER if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value).strip()
