"""Evaluating the terms of a formula as float64 columns, now and again on new data."""

import math
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pickles import storable
from jaxeiv.formulas.evaluating.column_types import as_dates, describe, is_numeric, level_key, numbers, strays_in
from jaxeiv.formulas.evaluating.factors import FAULTS, as_category, evaluate, require_known, rewrapped, unwrapped
from jaxeiv.formulas.parsing.model import argument_of, code, is_marked, unmarked
from jaxeiv.formulas.parsing.names import Aliases

Columns = dict[str, np.ndarray]  # float64 vectors by label

MAX_LEVELS = 1_000
MAX_COLUMNS = 2_000
MAX_DUMMY_CELLS = 500_000_000


@storable
class Encoder:
    """Turns terms into columns. The first call learns levels, knots and centres, and later calls reuse them."""

    def __init__(self, terms: list[Term], aliases: Aliases, constant: bool) -> None:
        """``constant`` says that the model spans the constant, so that a categorical loses a level."""
        self.terms, self.aliases, self.constant = terms, aliases, constant
        self._spec: ModelSpec | None = None
        self._numeric: set[str] | None = None
        self._learnt: dict[str, Any] = {}
        self.format_1 = False  # then code takes text as categories, and a day's label has its hour

    def __call__(self, frame: pd.DataFrame) -> tuple[Columns, Columns]:
        """The columns of the terms inside ``me()`` and of the others, on a frame with no missing values."""
        plain = self._numbers(frame)
        if all(unmarked(term) in plain for term in self.terms):
            pieces = [(term, code(term), plain[unmarked(term)]) for term in self.terms]
        else:
            pieces = self._expand(frame, plain)
        marked: Columns = {}
        others: Columns = {}
        for term, name, values in pieces:
            label = self._label(term, name)
            if label in marked or label in others:
                raise InputError(f"two terms are both labelled {label}; rename a column")
            column = plain.get(unmarked(term))
            if column is None:
                column = numbers(pd.Series(np.asarray(values), frame.index, name=label), label)
            (marked if is_marked(term) else others)[label] = column
        return marked, others

    def _label(self, term: Term, name: str) -> str:
        for factor in term.factors:
            name = name.replace(factor.expr, unmarked(Term([factor])), 1)
        return self.aliases.show(name if self.format_1 else name.replace(" 00:00:00]", "]"))

    @property
    def empty(self) -> list[Term]:
        """The terms that gave no column, as a categorical with one level does."""
        parts = [] if self._spec is None else self._spec.structure or []
        return [part.term for part in parts if not part.columns]

    def numeric(self, frame: pd.DataFrame) -> Columns:
        """The one column of a term that must be a number, such as the outcome."""
        for alias in self.aliases.within(self.terms):
            if code(self.terms[0]) == alias and not is_numeric(frame[name := self.aliases.columns[alias]]):
                raise InputError(f"{name} must be numeric, but {describe(frame[name])}")
        columns = self(frame)[1]
        if len(columns) != 1:
            raise InputError(f"{self.aliases.show(code(self.terms[0]))} must give one column of numbers")
        return columns

    def dates(self, frame: pd.DataFrame) -> list[str]:
        """The columns of dates that stand outside any call, and so were made into dummies."""
        names = [self.aliases.columns.get(factor.expr) for term in self.terms for factor in term.factors]
        columns = (
            frame[name]
            for name in dict.fromkeys(names)
            if name and not isinstance(frame[name].dtype, pd.CategoricalDtype)
        )
        return [str(column.name) for column in columns if column.dtype.kind == "M" or as_dates(column) is not None]

    def _numbers(self, frame: pd.DataFrame) -> Columns:
        """The numeric columns by alias. The first call learns which they are, and checks the others."""
        names = {alias: self.aliases.columns[alias] for alias in self.aliases.within(self.terms)}
        if self._numeric is None:
            plain = [alias for alias in names if not self.aliases.is_categorical(alias)]
            self._numeric = {alias for alias in plain if is_numeric(frame[names[alias]])}
            for alias in (alias for alias in plain if alias not in self._numeric):
                self._check_text(alias, frame[names[alias]])
        return {alias: numbers(frame[name], name) for alias, name in names.items() if alias in self._numeric}

    def _check_text(self, alias: str, column: pd.Series) -> None:
        """Refuse to make dummies of what was surely meant as a number."""
        name = self.aliases.columns[alias]
        factors = [factor.expr for term in self.terms for factor in term.factors]
        if any(argument_of("me", expr) == alias for expr in factors) or (
            alias in factors and column.dtype.kind in "mc"
        ):
            raise InputError(f"{name} must be numeric, but {describe(column)}")
        if alias not in factors or isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "M":
            return
        readable, strays = strays_in(column)
        if readable >= (4 * len(strays) + 1 if strays else 50):
            raise InputError(
                f"{name} looks numeric, but {describe(column)}. If it is categorical, write C({name}), "
                "or put it after | as a fixed effect"
            )

    def _expand(self, frame: pd.DataFrame, plain: Columns) -> list[tuple[Term, str, Any]]:
        """The factors are evaluated here, and formulaic looks them up to make dummies and products."""
        codes = dict.fromkeys(factor.expr for term in self.terms for factor in term.factors)
        values = {expr: self._factor(expr, frame, plain) for expr in codes}
        if (spec := self._spec) is None:
            self._check_size(values, frame)
            terms = [Term(Factor(factor.expr, eval_method="lookup") for factor in term.factors) for term in self.terms]
            one = [Term([Factor("1", eval_method="literal")])] * self.constant
            spec = ModelSpec(formula=Formula.from_spec([*one, *terms]), na_action="ignore")  # pyright: ignore
        try:
            with np.errstate(all="ignore"):
                matrix: Any = spec.get_model_matrix(pd.DataFrame(index=range(len(frame))), context=values)
        except (FormulaicError, *FAULTS) as error:
            raise InputError(f"cannot evaluate the formula: {self.aliases.show(str(error))}") from error
        self._spec = matrix.model_spec
        parts = [part for part in matrix.model_spec.structure if code(part.term) != "1"]
        return [(part.term, name, matrix[name]) for part in parts for name in part.columns]

    def _factor(self, expr: str, frame: pd.DataFrame, plain: Columns) -> Any:
        if (alias := argument_of("me", expr) or expr) in plain:
            return pd.Series(plain[alias], copy=False)
        if expr in self.aliases.columns:
            result = as_category(frame[self.aliases.columns[expr]]).reset_index(drop=True)
        else:
            result = evaluate(expr, frame, self.aliases, self._learnt, self.format_1)
        if isinstance(value := unwrapped(result), dict) or np.ndim(value) != 1:
            return result
        if len(value) != len(frame):
            raise InputError(f"{self.aliases.show(expr)} gives {len(value):,} values for {len(frame):,} rows")
        column = pd.Series(value)
        known = None if self._spec is None else self._spec.encoder_state.get(expr, (None, {}))[1].get("categories")
        if known is not None:
            return rewrapped(_with_levels(column, known), result)
        if is_numeric(column) and not _is_declared(result):
            return rewrapped(pd.Series(column.to_numpy(float, na_value=np.nan), copy=False), result)
        return rewrapped(column if column.dtype.kind in "mMc" else column.astype("category"), result)

    def _check_size(self, values: dict[str, Any], frame: pd.DataFrame) -> None:
        """Count the dummies before any is made."""

        def levels(factor: Factor) -> int:
            column, shown = unwrapped(values[factor.expr]), self.aliases.show(factor.expr)
            if not _is_categorical(values[factor.expr]):
                return 1
            if (column := pd.Series(column)).isna().any():
                row = frame.index[int(column.isna().argmax())]
                raise InputError(f"{shown} gives no value for some rows, first at row {row}; give each a level")
            if (count := int(column.nunique())) > MAX_LEVELS:
                raise InputError(
                    f"{shown} has {count:,} levels, and the limit for dummies is {MAX_LEVELS:,}; "
                    + self._cure([term for term in self.terms if factor in term.factors], values)
                )
            return count

        widths = {code(term): math.prod(map(levels, term.factors)) for term in self.terms}
        total, dummies = sum(widths.values()), sum(width for width in widths.values() if width > 1)
        if total > MAX_COLUMNS or dummies * len(frame) > MAX_DUMMY_CELLS:
            widest = max(self.terms, key=lambda term: widths[code(term)])
            raise InputError(
                f"the formula makes about {total:,} columns of {len(frame):,} rows, and the limits are "
                f"{MAX_COLUMNS:,} columns and {MAX_DUMMY_CELLS:,} cells of dummies; {self._cure([widest], values)}"
            )

    def _cure(self, terms: list[Term], values: dict[str, Any]) -> str:
        """For terms that make too many dummies."""
        for term in terms:
            if not all(_is_categorical(values[factor.expr]) for factor in term.factors):
                return (
                    f"{self.aliases.show(code(term))} has a slope for each, which cannot be absorbed: use fewer groups"
                )
        return f"put {self.aliases.show(code(terms[-1]))} after | to absorb it, as a column if it is computed"


def _is_declared(value: Any) -> bool:
    """Whether ``C()`` or its like made a value categorical."""
    return getattr(getattr(value, "__formulaic_metadata__", None), "kind", None) is Factor.Kind.CATEGORICAL


def _is_categorical(value: Any) -> bool:
    return _is_declared(value) or isinstance(getattr(unwrapped(value), "dtype", None), pd.CategoricalDtype)


def _with_levels(column: pd.Series, known: list) -> pd.Series:
    """A column of new data in the fit's levels."""
    codes, seen = pd.factorize(column)
    places = {level_key(level): at for at, level in enumerate(known)}
    keys = [level_key(level) for level in seen]
    require_known(pd.Series(keys, dtype=object), places)
    if (codes < 0).any():
        raise InputError("a categorical term gives no value for some of the new rows; remove those rows")
    return pd.Series(pd.Categorical.from_codes(np.array([places[key] for key in keys])[codes], pd.Index(known)))
