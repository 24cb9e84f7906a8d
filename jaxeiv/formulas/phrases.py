"""Numbers and lists in the words of a message."""

from collections.abc import Iterable


def counted(number: float, noun: str) -> str:
    """``1 row``, ``2,000 rows``."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names with commas between them, cut short if there are very many."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
