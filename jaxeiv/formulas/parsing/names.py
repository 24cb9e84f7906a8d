"""Column names in formulas: finding them, suggesting them, and hiding them from the parser."""

import builtins
import difflib
import keyword
import re
from collections.abc import Mapping, Sequence
from typing import Any

from formulaic.transforms import TRANSFORMS

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pickles import storable

_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)` | \bQ\(\s*(?P<quote>["'])(?P<quoted>.*?)(?P=quote)\s*\) | "[^"]*" | '[^']*'
        | (?<![\w.])(?P<bare>[^\W\d][\w.]*)(?P<call>(?=\s*(?:\(|=(?!=))))?""",
    re.VERBOSE,
)
_ALIAS = re.compile(r"_(?:col|raw)\d+_")


def no_such_column(name: str, columns: Sequence[str], text: str = "") -> InputError:
    """The error for a name that the data lack, with the nearest one that they have."""
    spaced = [column for column in columns if name in column and column in text and not column.isidentifier()]
    if spaced:
        return InputError(f"the data have no column {name!r}; write `{max(spaced, key=len)}` between backticks")
    folded = {column.casefold(): column for column in columns}
    if nearest := difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5):
        match = folded[nearest[0]]
        spelling = repr(match) if match.isidentifier() else f"`{match}` (in a formula, with the backticks)"
        return InputError(f"the data have no column {name!r}; did you mean {spelling}?")
    shown = ", ".join(columns[:20]) + (", ..." if len(columns) > 20 else "")
    return InputError(f"the data have no column {name!r}; their columns are: {shown}")


def named_columns(option: str, value: Any, columns: Sequence[str], most: int | None = None) -> list[str]:
    """The columns that an argument such as ``cluster`` names."""
    names = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must name a column of the data, not be a {type(value).__name__}; add it as one")
    names = [name if name in columns else name.strip().strip("`") for name in names]
    for name in names:
        if name not in columns:
            raise InputError(f"{option}: {no_such_column(name, columns)}")
    if len(set(names)) < len(names):
        raise InputError(f"{option} names the same column twice: {', '.join(names)}")
    if most is not None and len(names) > most:
        raise InputError(f"{option} takes at most {most} column{'s' * (most > 1)}, not {len(names)}")
    return names


@storable
class Aliases:
    """Swaps each column in a formula for a plain identifier, and back again in labels.

    So a column's name is never evaluated, and may be a keyword (``yield``), hold dots or spaces, or equal the name of
    a function (``C``, ``log``). A column directly inside ``C()`` gets an alias of its own, which keeps its type.

    Attributes:
        columns: The column behind each alias.
        context: The caller's functions and constants that the formula uses.
    """

    def __init__(self, available: Sequence[str]) -> None:
        self.columns: dict[str, str] = {}
        self.context: dict[str, Any] = {}
        self.available = list(available)
        self._position = {name: position for position, name in enumerate(available)}

    def hide(self, text: str, scope: Mapping[str, Any]) -> str:
        """``text`` with aliases for columns. Other names must be transforms, builtins or in ``scope``."""

        def alias(name: str, match: re.Match) -> str:
            if name not in self._position:
                raise no_such_column(name, self.available, text)
            raw = re.search(r"(?<![\w.])C\(\s*$", text[: match.start()]) and re.match(r"\s*[,)]", text[match.end() :])
            key = f"_{'raw' if raw else 'col'}{self._position[name]}_"
            self.columns[key] = name
            return key

        def swap(match: re.Match) -> str:
            if (quoted := match["ticked"] if match["ticked"] is not None else match["quoted"]) is not None:
                return alias(quoted, match)
            if (name := match["bare"]) is None:
                return match[0]
            called = match["call"] is not None
            root, dot, attributes = name.partition(".")
            if name in self._position and not called:
                return alias(name, match)
            if dot and root in self._position and not hasattr(TRANSFORMS.get(root), attributes):
                return alias(root, match) + dot + attributes
            if root == "me" or root in TRANSFORMS:
                return name
            if root in scope:
                self.context[root] = scope[root]
            elif not (called or keyword.iskeyword(root) or hasattr(builtins, root)):
                raise no_such_column(name, self.available, text)
            return name

        return _TOKEN.sub(swap, text)

    def show(self, text: str) -> str:
        """``text`` with columns for aliases. Inside a call, an odd name keeps its backticks."""

        def swap(match: re.Match) -> str:
            name, before = str(self.columns.get(match[0], match[0])), text[: match.start()]
            nested = before.count("(") > before.count(")")
            return f"`{name}`" if nested and not name.replace(".", "_").isidentifier() else name

        return _ALIAS.sub(swap, text)

    def within(self, code: object) -> list[str]:
        """The aliases that a term or factor uses."""
        return [alias for alias in dict.fromkeys(_ALIAS.findall(str(code))) if alias in self.columns]

    @staticmethod
    def is_categorical(alias: str) -> bool:
        """Whether an alias stands directly inside ``C()``."""
        return alias.startswith("_raw")

    def sources(self, code: object) -> set[str]:
        """The columns that a term or factor uses."""
        return {self.columns[alias] for alias in self.within(code)}
