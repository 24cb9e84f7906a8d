"""Matching pandas objects and dicts by their labels. pandas is never imported for this."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxeiv.engine.errors import InputError


def is_labelled(value: Any) -> bool:
    """Whether a value is a pandas Series or frame."""
    pandas = sys.modules.get("pandas")
    return isinstance(value, (getattr(pandas, "Series", ()), getattr(pandas, "DataFrame", ())))


def is_positional(index: Any) -> bool:
    """Whether labels are just 0, 1, 2 and so on."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def on_index(name: str, value: Any, index: Any, needed: np.ndarray | None = None) -> Any:
    """A Series or frame with a row for each label of ``index``. Only rows that are not ``needed`` may be left empty."""
    own, wanted = value.index, index
    if own.equals(index):
        return value
    if not own.is_unique:
        raise InputError(
            f"{name} is matched to the rows by its index, which repeats {_some(own[own.duplicated()].unique())}; "
            "give both a unique index, or add it to the table as a column"
        )
    if index.nlevels > 1 and None not in own.names and set(own.names) <= set(index.names):
        levels = [index.get_level_values(level) for level in own.names]
        wanted = levels[0] if len(levels) == 1 else type(index).from_arrays(levels)
    found = own.get_indexer(wanted) if own.nlevels == wanted.nlevels else np.full(len(index), -1)
    if (lost := (found < 0) & (True if needed is None else needed)).any():
        raise InputError(
            f"{name} is matched to the rows by its index, which lacks the labels {_some(index[lost].unique())}. "
            "If it is already in the order of the rows, give its .to_numpy()"
        )
    return value.reset_index(drop=True).reindex(found).set_axis(index)


def positions_of(name: str, labels: Iterable, terms: Sequence[str]) -> list[int]:
    """Where each of the ``terms`` stands among ``labels``, which must name each once and nothing else."""
    labels = list(labels)
    keys, wanted = [term_key(label) for label in labels], [term_key(term) for term in terms]
    faults = {
        "has no value for": [term for term, key in zip(terms, wanted, strict=True) if key not in keys],
        "also names": [label for label, key in zip(labels, keys, strict=True) if key not in wanted],
        "repeats": [label for at, label in enumerate(labels[:100]) if keys[at] in keys[:at]],
    }
    if said := [f"{fault} {_some(which)}" for fault, which in faults.items() if which]:
        raise InputError(f"{name} is matched by label to {_some(terms, 20)}, but it {' and '.join(said)}")
    return [keys.index(key) for key in wanted]


def term_key(label: Any) -> str:
    """What is the same for ``x``, ``me(x)`` and their spellings with spaces or backticks."""
    text = str(label).strip()
    text = text[3:-1] if text.startswith("me(") and text.endswith(")") else text
    return text.replace("`", "").replace(" ", "") if "(" in text else text.strip("`")


def by_term(name: str, value: Any, terms: Sequence[str] | None) -> Any:
    """A dict, Series or square frame in the order of ``terms``. Where those have no names, its own order holds."""
    if isinstance(value, Mapping):
        if terms is None:
            raise InputError(f"{name} is a dict, but the columns of x have no names; give a list in their order")
        return [list(value.values())[at] for at in positions_of(name, value, terms)]
    positional = [is_positional(axis) for axis in value.axes]
    if terms is None and positional == [False, False]:  # the columns are put in the order of the rows
        return value.iloc[:, positions_of(f"each column of {name}", value.columns, list(value.index))]
    if terms is None or all(positional):
        return value
    axes = [value.axes[-1 - j] if is_positional(axis) else axis for j, axis in enumerate(value.axes)]
    return np.asarray(value)[np.ix_(*(positions_of(name, axis, terms) for axis in axes))]


def _some(labels: Sequence, most: int = 5) -> str:
    return ", ".join(map(str, labels[:most])) + (f" and {len(labels) - most:,} more" if len(labels) > most else "")
