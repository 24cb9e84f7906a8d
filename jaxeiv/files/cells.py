"""Turning a column of cells, as people and spreadsheets write them, into numbers, booleans or text."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute

from jaxeiv.engine.errors import InputError

pc: Any = pyarrow.compute  # its functions are made at import, where a type checker cannot see them

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL")

# "None" or "na" may well be a category, so these mean missing only among numbers.
_MISSING_NUMBER = (
    *("na", "n.a.", "N.A.", "NAN", "null", "None", "..", "\\N", "#NV", "#N/D"),
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)
_ANY_MISSING = frozenset(MISSING + _MISSING_NUMBER)
_CURRENCY = "$€£¥₹"


def _grammar(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return rf"^[-+]?(?:(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_LOOSE_NUMBER = re.compile(rf"[-+−–({_CURRENCY} ]*[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[-)%{_CURRENCY}\s]*")


def is_number(cell: str) -> bool:
    """Whether a trimmed cell looks like a number in any convention."""
    return _LOOSE_NUMBER.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether a trimmed cell is neither a number nor missing."""
    return cell not in _ANY_MISSING and not is_number(cell)


def may_hold(cells: Any, characters: str) -> bool:
    """Whether the memory behind Arrow strings has any of the characters: much quicker than a search cell by cell."""
    texts = (bytes(chunk.buffers()[2] or b"") for chunk in getattr(cells, "chunks", [cells]))
    return any(character.encode() in text for text in texts for character in characters)


def tidy(text: str) -> str:
    """Text without the differences that nobody can see: kinds of space, and the storage of accents."""
    return unicodedata.normalize("NFC", re.sub(r"\s", " ", re.sub("[\0\ufeff\u200b]", "", text)).strip())


def decimal_marks(columns: Iterable[Sequence[str]]) -> frozenset[str]:
    """The decimal marks that some column of numbers shows beyond doubt."""
    marks = set()
    for column in columns:
        cells = [tidy(cell).strip(f"-−–()% {_CURRENCY}") for cell in set(column) if cell not in _ANY_MISSING]
        fitting = [mark for mark, grammar in _NUMBER.items() if all(re.match(grammar, cell) for cell in cells)]
        marks.update(fitting if len(fitting) == 1 else ())
    return frozenset(marks)


@dataclass(frozen=True)
class Spelling:
    """How a file writes its cells.

    Attributes:
        decimal: The decimal mark, if the user gave it.
        missing: The markers of a missing value, if the user gave them.
        separator: What separates the cells; None in a workbook.
        shown: The `decimal_marks` of the file's first rows.
    """

    decimal: str | None
    missing: Sequence[str] | None
    separator: str | None
    shown: frozenset[str]

    def parse(self, name: str, cells: Any) -> pd.Series:
        """The values of a column, given as an Arrow array of trimmed strings."""
        markers = MISSING if self.missing is None else ("", *self.missing)
        present = _without(cells, (*markers, *(_MISSING_NUMBER if self.missing is None else ())))
        if present.null_count == len(present):
            return to_series(present.cast(pa.float64()))
        numbers = self._numbers(name, present)
        if numbers is not None:
            return to_series(numbers)
        if _all(present, "^(?i:true|false)$"):
            return to_series(pc.equal(pc.utf8_lower(present), "true"))
        return self._text(name, cells, markers)

    def _numbers(self, name: str, cells: Any) -> Any:
        """The column as numbers, or None if any cell is something else."""
        # Codes such as the CUSIP 03783E10 are not numbers in exponent form.
        if may_hold(cells, "E") and _any(cells, r"^\d{2,}E\d+$"):
            return None
        pointed = self.decimal == "." or (not self.decimal and self.shown == {"."})
        if (pointed or not may_hold(cells, ".")) and (plain := _cast(cells)) is not None:
            return plain
        first = tidy(pc.drop_null(cells)[0].as_py())
        if not is_number(first) and "inf" not in first.lower():
            return None
        cells, percent = _undecorated(cells)
        fitting = [mark for mark in self.decimal or ".," if _all(cells, _NUMBER[mark])]
        if not fitting:
            return None
        mark = fitting[0] if len(fitting) == 1 else self._resolve(name, cells)
        digits = pc.replace_substring_regex(cells, rf"^\+|[{',' if mark == '.' else '.'} '’]", "")
        digits = pc.replace_substring(digits, ",", ".")
        numbers = _cast(digits)
        return pc.divide(numbers.cast(pa.float64(), safe=False), 100.0) if percent and numbers is not None else numbers

    def _usual_mark(self, seen: str) -> str | None:
        """The decimal mark to assume for 1.234 or 1,234, by the mark ``seen`` in it; None if the file leaves doubt."""
        if self.decimal:
            return self.decimal
        if self.shown == {","}:
            return "," if seen == "," or self.separator != "," else None
        if self.shown == {"."}:
            return "." if seen == "." or self.separator else None
        return "." if seen == "." and not self.shown and self.separator != ";" else None

    def _resolve(self, name: str, cells: Any) -> str:
        """The decimal mark of a column that can be read with either."""
        doubtful = pc.filter(cells, pc.match_substring_regex(cells, "[.,]"))
        if not len(doubtful):
            return "."
        example = doubtful[0].as_py()
        seen = "," if "," in example else "."
        cure = "give decimal='.' or decimal=',' to jaxeiv.read (--decimal on the command line)"
        if mark := self._usual_mark(seen):
            # A program that writes 12.500 for twelve and a half would write 987.000, not 987.
            if not (self.decimal or self.shown) and _any(doubtful, "0$") and _any(cells, r"^-?[1-9]\d*$"):
                warnings.warn(f"{example!r} in column {name!r} was read as a decimal; to be sure, {cure}", stacklevel=2)
            return mark
        if seen == "," and self.separator in (",", None) and "," not in self.shown:
            warnings.warn(f"{example!r} in column {name!r} was read as thousands; to be sure, {cure}", stacklevel=2)
            return "."
        raise InputError(f"column {name!r} holds {example!r}, where {seen!r} may mark decimals or thousands; {cure}")

    def _text(self, name: str, cells: Any, markers: Sequence[str]) -> pd.Series:
        levels = pc.unique(cells)
        words = [tidy(level) for level in levels.to_pylist()]
        others = [word for word in words if word not in markers]
        if "NA" in words and self.missing is None and others and all(re.fullmatch("[A-Z]{2}", w) for w in others):
            warnings.warn(
                f"'NA' among the two-letter codes of column {name!r} was read as missing; if it is a code, "
                "give missing=[] to jaxeiv.read (--missing '' on the command line)",
                stacklevel=2,
            )
        if any(re.search("[\x80-\xff]{4}", word) for word in others[:100]):
            warnings.warn(
                f"column {name!r} looks garbled; give the file's code page to jaxeiv.read, as in encoding='cp1251' "
                "(--encoding on the command line)",
                stacklevel=2,
            )
        if "," in (self.decimal or self.shown) and any(map(is_word, others)):
            # Numbers with a stray word among them: let that word be the only thing that does not read as a number.
            words = [word.replace(",", ".") if re.fullmatch(r"-?\d+,\d+", word) else word for word in words]
        return to_series(pc.take(_without(pa.array(words, pa.string()), markers), pc.index_in(cells, levels)))


def to_series(column: Any) -> pd.Series:
    """An Arrow column in pandas, with no digit of a long identifier lost to a missing value beside it."""
    if pa.types.is_decimal(column.type):
        column = _cast(column.cast(pa.string())) or column.cast(pa.float64())
    if pa.types.is_boolean(column.type) and column.null_count:
        return column.to_pandas(types_mapper=lambda _: pd.BooleanDtype())
    if pa.types.is_integer(column.type) and 0 < column.null_count < len(column):
        low, high = pc.min_max(column).as_py().values()
        if max(-low, high) > 2**53:
            return column.to_pandas(types_mapper=lambda _: pd.Int64Dtype() if low < 0 else pd.UInt64Dtype())
    return column.to_pandas()


def _undecorated(cells: Any) -> tuple[Any, bool]:
    """Cells with plain signs and no currency, and whether they were percentages."""
    cells = pc.replace_substring_regex(cells, "[\u00a0\u2009\u202f]", " ")
    cells = pc.replace_substring_regex(cells, "[−–]", "-")
    symbols = [symbol for symbol in _CURRENCY if may_hold(cells, symbol) and _any(cells, f"[{symbol}]")]
    if len(symbols) == 1:
        cells = pc.replace_substring_regex(cells, f" *[{symbols[0]}] *", "")
    if not _any(cells, "^-") and not _all(cells, r"^\(\d+\)$"):
        cells = pc.replace_substring_regex(cells, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
    percent = _all(cells, "%$")
    return pc.replace_substring_regex(cells, " *%$", "") if percent else cells, percent


def _cast(cells: Any) -> Any:
    """Plainly written numbers as integers or floats. None for other cells, and for codes too long for an integer."""
    for kind in pa.int64(), pa.float64():
        try:
            cells.slice(0, 100).cast(kind)  # a cast goes on to the end of a column that fails at once
            numbers = cells.cast(kind)
        except pa.ArrowInvalid:
            continue
        long = kind == pa.float64() and (pc.max(numbers).as_py() or 0) > 2**63 and _all(cells, r"^\d+$")
        return None if long else numbers
    return None


def _without(cells: Any, markers: Sequence[str]) -> Any:
    absent = pc.is_in(cells, pa.array(markers, pa.string()))
    return pc.if_else(absent, None, cells) if pc.any(absent).as_py() else cells


def _all(cells: Any, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _any(cells: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())
