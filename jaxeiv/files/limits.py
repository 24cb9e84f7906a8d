"""Sizes beyond which a file is refused, so that a damaged or hostile one cannot use up the machine."""

from jaxeiv.engine.errors import InputError

MOST_COLUMNS = 250_000
LONGEST_CELL = 10_000_000  # characters
LONGEST_LINE = 50_000_000
MOST_SHEET_CELLS = 200_000_000  # in the rectangle that a sheet's values span
UNPACKED_BYTES, MOST_PACKING = 2**30, 200  # a compressed file may unpack to either that size, or so many times its own


def check_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"it has {count:,} columns, and the limit is {MOST_COLUMNS:,}; check its separator")


def check_unpacked(size: int, packed: int) -> None:
    if size > max(UNPACKED_BYTES, MOST_PACKING * packed):
        raise InputError(
            f"it unpacks to more than 1 GiB and to more than {MOST_PACKING} times its size, which is the limit; if you "
            "trust it, unpack it first"
        )
