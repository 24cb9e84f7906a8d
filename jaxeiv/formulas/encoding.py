"""Evaluating the terms of a formula as float64 columns, now and again on new data."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval
from pandas.api import types

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pickles import storable
from jaxeiv.formulas.parsing.model import argument_of, code, is_call, is_marked, syntax, unmarked
from jaxeiv.formulas.parsing.names import Aliases

Columns = dict[str, np.ndarray]  # float64 vectors by label; plain columns are views of the user's data

MAX_LEVELS = 1_000
MAX_COLUMNS = 2_000
MAX_DUMMY_CELLS = 500_000_000
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds real numbers or booleans, even as Python objects."""
    if column.dtype == object or isinstance(column.dtype, pd.ArrowDtype):
        return types.infer_dtype(column) in _NUMBERS
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def numbers(column: pd.Series, name: str) -> np.ndarray:
    """A complete column as finite float64 numbers."""
    if not is_numeric(column):
        raise InputError(f"{name} must be numeric, but {_describe(column)}")
    values = column.to_numpy(dtype=np.float64)
    with np.errstate(all="ignore"):
        if np.isfinite(values @ values):
            return values
    finite = np.isfinite(values)
    fault, bad = ("too large", np.abs(values) > 1e140) if finite.all() else ("not finite", ~finite)
    raise InputError(
        f"{name} is {fault} in {bad.sum():,} row{'' if bad.sum() == 1 else 's'}, first at row "
        f"{column.index[bad.argmax()]} ({values[bad.argmax()]:g}); correct such rows, or make them missing"
    )


def _strays(column: pd.Series) -> tuple[int, list[Any]]:
    """How many distinct values of a text column read as numbers, and those that do not."""
    levels = pd.Series(np.asarray(column.unique(), dtype=object))
    readable = pd.Series(pd.to_numeric(levels.astype(str), errors="coerce")).notna()
    return int(readable.sum()), list(levels[~readable])


def _describe(column: pd.Series) -> str:
    if column.dtype.kind in "mMc":
        return f"it has type {column.dtype}; convert it to real numbers"
    _, strays = _strays(column)
    if not strays:
        return "its numbers are stored as text or categories; convert it with pandas.to_numeric"
    row = column.index[np.flatnonzero((column == strays[0]).to_numpy(dtype=bool))[0]]
    return f"it holds {strays[0]!r} at row {row}; correct such values or make them missing"


def _me(values: Any) -> Any:
    return values


@storable
class Encoder:
    """Turns terms into columns. The first call learns levels, knots and centres, and later calls reuse them."""

    def __init__(self, terms: list[Term], aliases: Aliases, constant: bool) -> None:
        """``constant`` says that the model spans the constant, so that a categorical loses a level."""
        self.terms, self.aliases, self.constant = terms, aliases, constant
        self._spec: ModelSpec | None = None
        self._numeric: set[str] | None = None

    def __call__(self, frame: pd.DataFrame) -> tuple[Columns, Columns]:
        """The columns of the terms inside ``me()`` and of the others, on a frame with no missing values."""
        data = self._variables(frame)
        if all(unmarked(term) in (self._numeric or ()) for term in self.terms):
            pieces = [(term, code(term), data[unmarked(term)]) for term in self.terms]
        else:
            pieces = self._expand(pd.DataFrame(data, copy=False))
        marked: Columns = {}
        others: Columns = {}
        for term, name, values in pieces:
            label = self.aliases.show(name.replace(code(term), unmarked(term), 1))
            if label in marked or label in others:
                raise InputError(f"two terms are both labelled {label}; rename a column")
            plain = unmarked(term) in data and values.dtype == np.float64
            column = np.asarray(values) if plain else numbers(pd.Series(np.asarray(values), frame.index), label)
            (marked if is_marked(term) else others)[label] = column
        return marked, others

    @property
    def empty(self) -> list[Term]:
        """The terms that gave no column, as a categorical with one level does."""
        parts = [] if self._spec is None else self._spec.structure or []
        return [part.term for part in parts if not part.columns]

    def numeric(self, frame: pd.DataFrame) -> Columns:
        """The one column of a term that must be a number, such as the outcome."""
        for alias in self.aliases.within(self.terms):
            if code(self.terms[0]) == alias and not is_numeric(frame[name := self.aliases.columns[alias]]):
                raise InputError(f"{name} must be numeric, but {_describe(frame[name])}")
        columns = self(frame)[1]
        if len(columns) != 1:
            raise InputError(f"{self.aliases.show(code(self.terms[0]))} must give one column of numbers")
        return columns

    def _variables(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """Numbers as float64, so that no power overflows, and text as categories with no empty level."""
        names = {alias: self.aliases.columns[alias] for alias in self.aliases.within(self.terms)}
        plain = {alias for alias in names if not self.aliases.is_categorical(alias)}
        if self._numeric is None:
            self._numeric = {alias for alias in plain if is_numeric(frame[names[alias]])}
        data = {}
        for alias, name in names.items():
            column = frame[name]
            if alias in self._numeric:
                data[alias] = pd.Series(numbers(column, name), copy=False)
            elif alias in plain and column.dtype.kind in "mMc":
                data[alias] = column.reset_index(drop=True)
            else:
                data[alias] = column.astype("category").cat.remove_unused_categories().reset_index(drop=True)
            if self._spec is None and alias in plain and alias not in self._numeric:
                self._check_text(alias, column)
        return data

    def _check_text(self, alias: str, column: pd.Series) -> None:
        """Refuse to make dummies of what was surely meant as a number."""
        name = self.aliases.columns[alias]
        bare = any(factor.expr == alias for term in self.terms for factor in term.factors)
        if any(argument_of("me", code(term)) == alias for term in self.terms) or (bare and column.dtype.kind in "mMc"):
            raise InputError(f"{name} must be numeric, but {_describe(column)}")
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mMc":
            return
        readable, strays = _strays(column)
        if readable >= (4 * len(strays) + 1 if strays else 50):
            raise InputError(
                f"{name} looks numeric, but {_describe(column)}. If it is categorical, write C({name}), "
                "or put it after | as a fixed effect"
            )

    def _expand(self, data: pd.DataFrame) -> list[tuple[Term, str, Any]]:
        context = {**self.aliases.context, "me": _me}
        with self._explained():
            if self._spec is None:
                self._check_size(data, context)
                one = [Term([Factor("1", eval_method="literal")])] * self.constant
                spec = ModelSpec(formula=Formula.from_spec([*one, *self.terms]), na_action="ignore")  # pyright: ignore
            else:
                spec = self._spec
            matrix: Any = spec.get_model_matrix(data, context=context)
        self._spec = matrix.model_spec
        parts = [part for part in matrix.model_spec.structure if code(part.term) != "1"]
        return [(part.term, name, matrix[name]) for part in parts for name in part.columns]

    def _check_size(self, data: pd.DataFrame, context: dict[str, Any]) -> None:
        """Count the dummies before any is made."""
        variables = {**TRANSFORMS, **context, **{alias: data[alias] for alias in data}}

        def levels(factor: Factor) -> int:
            declared = is_call(syntax(unmarked(Term([factor]))), "C")
            if not declared and set(self.aliases.within(factor.expr)) <= (self._numeric or set()):
                return 1
            values = stateful_eval(factor.expr, variables, None, None, None)
            column = pd.Series(getattr(values, "__wrapped__", values))
            count = int(column.nunique()) if declared or not is_numeric(column) else 1
            if column.isna().any():
                raise InputError(f"{self.aliases.show(factor.expr)} gives no value for some rows; give each a level")
            if count > MAX_LEVELS:
                raise InputError(
                    f"{self.aliases.show(factor.expr)} has {count:,} levels, and the limit for dummies is "
                    f"{MAX_LEVELS:,}; put it after | to absorb it as a fixed effect"
                )
            return count

        widths = {code(term): math.prod(map(levels, term.factors)) for term in self.terms}
        total, dummies = sum(widths.values()), sum(width for width in widths.values() if width > 1)
        if total > MAX_COLUMNS or dummies * len(data) > MAX_DUMMY_CELLS:
            widest = self.aliases.show(max(widths, key=widths.__getitem__))
            raise InputError(
                f"the formula makes about {total:,} columns of {len(data):,} rows, and the limits are "
                f"{MAX_COLUMNS:,} columns and {MAX_DUMMY_CELLS:,} cells of dummies; put {widest} after | to absorb it"
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Whatever the code in a formula raises is the formula's fault."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                yield
        except InputError:
            raise
        except DataMismatchWarning as error:
            levels = str(error).partition("): ")[2].partition(". They")[0]
            raise InputError(f"the data have levels that the fit does not know: {levels}; remove those rows") from None
        except (
            FormulaicError,
            ArithmeticError,
            AttributeError,
            LookupError,
            NameError,
            TypeError,
            ValueError,
        ) as error:
            raise InputError(f"cannot evaluate the formula: {self.aliases.show(str(error))}") from error
