"""Telling identifiers from numbers, where reading them as numbers would lose something."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxeiv.files.text.arrays import DIGIT, Edges, every, matches, pc

_CODE_NAME = re.compile(
    r"(?i:(^|[^a-z])(id|code|zip|fips|icd\d*|dx|sic|naics|nace|isco|hs\d*|version|section)([^a-z]|$))"
)
_CODE_WIDTH = 4  # with fewer digits, leading zeros may only line up months, days or hours


class Doubt(NamedTuple):
    """Why a column may hold codes, the row that shows it, and whether that is the better guess."""

    reason: str
    row: int
    is_code: bool


def names_a_code(name: str) -> bool:
    return _CODE_NAME.search(name) is not None


def doubt_about(name: str, edges: Edges, present: Any, numbers: Any) -> Doubt | None:
    """For cells that all read as plain numbers. ``present`` has the missing ones as nulls."""
    cells, zero = edges.cells, edges.first == ord("0")
    led = zero & DIGIT.take(edges.second) if zero.any() else zero
    if not (floats := pa.types.is_floating(numbers.type)):
        if zero.any() and (hexadecimal := zero & (edges.second | 32 == ord("x"))).any():
            return Doubt(f"{cells[(row := int(hexadecimal.argmax()))].as_py()!r} is hexadecimal", row, True)
        odd = led
    else:
        if edges.highest > ord("9") and (doubt := _exponents(edges, present)):
            return doubt
        odd = led | (edges.last == ord("0")) | (edges.last == ord("."))
        if not led.any() and _has_fixed_decimals(edges, present):
            return None
    if not odd.any():
        return None
    named, padded = names_a_code(name), bool(led.any() and edges.length[led].max() > 2)
    fraction = (
        np.asarray(pc.fill_null(pc.not_equal(numbers, pc.floor(numbers)), False)) if floats else np.zeros_like(odd)
    )
    for suspects in (odd & fraction, odd & ~fraction & (led | named | (edges.byte(-2) != ord(".")))):  # 1.0 is just 1
        if suspects.any() and (pair := _two_spellings(present, numbers, suspects)):
            one, other = (cells[row].as_py() for row in pair)
            few = fraction[pair[0]] and 2 * pc.count_distinct(present).as_py() <= len(present)
            is_code = named or padded or led.any() and not floats or few
            return Doubt(f"{one!r} and {other!r} are the same number", pair[1], bool(is_code))
    if padded:
        reason = f"{cells[(row := int(led.argmax()))].as_py()!r} has a leading zero"
        return Doubt(reason, row, bool(named or not floats and edges.length[led].max() >= _CODE_WIDTH))
    return None


def _exponents(edges: Edges, present: Any) -> Doubt | None:
    """A program writes 1e5 or 1E+05 among numbers with points. Among plain digits, 1E5 or 12e34 is a code."""
    lettered = edges.count("E") > 0 or not edges.count(".") and edges.count("e") > 0
    if not lettered or not (bare := matches(present, r"^\d+[eE]\d+$")).any():
        return None
    clear, plain = matches(present, r"^\d{2,}[eE]\d+$|^\d+[eE]\d{3,}$"), every(present, r"^\d+([eE]\d+)?$")
    if not (clear.any() or plain):
        return None
    row = int((clear if clear.any() else bare).argmax())
    return Doubt(
        f"{present[row].as_py()!r} may be a code or a power of ten", row, bool(clear.any()) or edges.count("E") > 0
    )


def _has_fixed_decimals(edges: Edges, present: Any) -> bool:
    """Then no number can be written in two ways."""
    first = present[0].as_py() or ""
    points = edges.byte(first.index(".") - len(first)) == ord(".") if "." in first else np.zeros(1, bool)
    return np.count_nonzero(points) == len(present) - present.null_count


def _two_spellings(present: Any, numbers: Any, odd: np.ndarray) -> tuple[int, int] | None:
    """Two rows with one value and different text, of which one is ``odd``. The sign of a zero does not count."""
    rows = np.flatnonzero(np.asarray(pc.is_in(numbers, numbers.filter(pa.array(odd)).drop_null())))
    if len(rows) < 2:
        return None
    codes = np.asarray(pc.dictionary_encode(pc.utf8_ltrim(present.take(rows), "-+")).indices)
    values = np.asarray(pc.dictionary_encode(numbers.take(rows)).indices)
    first = np.zeros(values.max() + 1, int)
    first[values[::-1]] = np.arange(len(values))[::-1]
    if not (different := codes != codes[first[values]]).any():
        return None
    second = int(different.argmax())
    return int(rows[first[values[second]]]), int(rows[second])
