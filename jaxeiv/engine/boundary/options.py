"""Options of an estimator that come with labels, or as the name of a column."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np

from jaxeiv.engine.boundary.labels import by_term, is_labelled, is_positional, on_index, positions_of, term_key
from jaxeiv.engine.boundary.snapshot import snapshot
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pickles import storable

_MOST_TERMS = 2000


class Targets(NamedTuple):
    """What options are matched to. Bare arrays have no labels.

    Attributes:
        width: The number of mismeasured regressors.
        terms: Their labels.
        index: The labels of the rows.
        table: The columns by name.
        needed: A mask of the rows that will be used; all if None.
    """

    width: int
    terms: Sequence[str] | None = None
    index: Any = None
    table: Any = None
    needed: np.ndarray | None = None


@storable
class Labelled:
    """An option as it was given, until there are data to match it to."""

    def __init__(self, name: str, value: Any) -> None:
        self.name, self.value = name, snapshot(value)

    @classmethod
    def of(cls, name: str, value: Any) -> "Labelled | None":
        """None for plain numbers."""
        if not is_labelled(value) and hasattr(value, "schema"):  # a polars or Arrow table, whose columns have labels
            import narwhals

            value = narwhals.from_native(value).to_pandas()
        return cls(name, value) if is_labelled(value) or isinstance(value, Mapping) or _names_in(value) else None

    @property
    def columns(self) -> list[str]:
        """The columns that it names."""
        return _names_in(self.value)

    def for_terms(self, targets: Targets) -> Any:
        """A value for each mismeasured regressor, or for each pair of them."""
        return by_term(self.name, self.value, targets.terms)

    def for_rows(self, targets: Targets) -> np.ndarray | None:
        """A matrix with a column for each mismeasured regressor, if the option has values for each row."""
        value, terms = self.value, targets.terms
        if self.columns:
            names = by_term(self.name, value, terms) if isinstance(value, Mapping) else value
            names = [names] if isinstance(names, str) else names
            return np.column_stack([self._column(name, targets.table) for name in names])
        if isinstance(value, Mapping):
            if not all(np.ndim(entry) == 1 for entry in value.values()):
                return None
            return np.column_stack([self._on_rows(entry, targets) for entry in by_term(self.name, value, terms)])
        if self._is_by_term(targets):
            return None
        if value.ndim == 2 and terms is not None and not is_positional(value.columns):
            value = value.iloc[:, positions_of(self.name, value.columns, terms)]
        return self._on_rows(value, targets).reshape(-1, 1 if value.ndim == 1 else value.shape[1])

    def _is_by_term(self, targets: Targets) -> bool:
        value, terms = self.value, targets.terms
        if value.ndim == 2:
            return value.shape[0] == value.shape[1]
        if len(value) <= targets.width:
            return True
        named = terms is not None and value.index.dtype.kind == "O" and len(value) <= _MOST_TERMS
        return named and not set(map(term_key, terms or ())).isdisjoint(map(term_key, value.index))

    def _on_rows(self, value: Any, targets: Targets) -> np.ndarray:
        if is_labelled(value) and targets.index is not None:
            value = on_index(self.name, value, targets.index, targets.needed)
        return self._numbers(value)

    def _column(self, name: Any, table: Any) -> np.ndarray:
        if table is None:
            raise InputError(f"{self.name} names the column {name!r}, which only eiv.fit can find; give its values")
        return self._numbers(table[name]) if isinstance(name, str) else np.full(len(table), name, dtype=float)

    def _numbers(self, value: Any) -> np.ndarray:
        try:
            return value.to_numpy(float, na_value=np.nan) if is_labelled(value) else np.asarray(value, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name} must hold numbers: {error}") from None


def _names_in(value: Any) -> list[str]:
    entries = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
    return [entry for entry in entries if isinstance(entry, str)]


class TakesLabels(eqx.Module):
    """An estimator whose options may be `Labelled`."""

    @property
    @abstractmethod
    def option_columns(self) -> list[str]:
        """The columns that its options name."""

    @abstractmethod
    def matched(self, targets: Targets) -> Self:
        """The same estimator with plain arrays for options."""


def option_columns(estimator: Any) -> list[str]:
    return estimator.option_columns if isinstance(estimator, TakesLabels) else []


def matched(estimator: Any, targets: Targets) -> Any:
    return estimator.matched(targets) if isinstance(estimator, TakesLabels) else estimator
