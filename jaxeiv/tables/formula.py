"""Parsing a formula and its companion arguments, and refusing those that contradict themselves."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Term

from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator
from jaxeiv.tables.names import Aliases, named_columns, no_such_column

MAX_POWER = 4  # of (a + b + ...)**k, whose expansion takes time exponential in k
MAX_CROSSED = 10  # factors in a * b * ..., which makes 2**k terms
_EXAMPLE = '"y ~ me(x) + z | group"'
_MARK = re.compile(r"(?<![\w.])me\(")
_CURVE = 'for a curve in a mismeasured regressor write it once, as "me({0})", and use Polynomial(2)'


@dataclass(frozen=True)
class Model:
    """A parsed formula with the other columns that a fit uses. Terms are written in `Aliases`."""

    formula: str
    aliases: Aliases
    outcome: Term
    regressors: list[Term]
    intercept: bool  # false with fixed effects, which take its place
    effects: list[Term]
    instruments: list[Term]
    drivers: list[Term]
    replicate: list[str]
    weights: str | None
    counts: str | None
    cluster: list[str]

    @property
    def columns(self) -> list[str]:
        """Every column that is used."""
        terms = [self.outcome, *self.regressors, *self.effects, *self.instruments, *self.drivers]
        named = [*self.replicate, self.weights, self.counts, *self.cluster]
        used = [self.aliases.columns[alias] for alias in self.aliases.within(terms)]
        return list(dict.fromkeys([*used, *(name for name in named if name is not None)]))

    @property
    def has_constant(self) -> bool:
        """Whether an intercept or fixed effects span the constant."""
        return self.intercept or bool(self.effects)

    def label(self, term: Term) -> str:
        """A term as the user wrote it, without ``me()``."""
        return self.aliases.show(unmarked(term))


def is_marked(term: Term) -> bool:
    """Whether a term is a mismeasured regressor."""
    return bool(_MARK.search(code(term)))


def code(term: Term) -> str:
    """The text of a term."""
    return ":".join(factor.expr for factor in term.factors)


def unmarked(term: Term) -> str:
    """The text of a term inside ``me()``, or of any other term."""
    return code(term)[3:-1] if is_marked(term) else code(term)


def parse(
    formula: str,
    columns: Sequence[str],
    scope: Mapping[str, Any],
    *,
    instruments: Any = None,
    replicate: Any = None,
    drivers: Any = None,
    weights: Any = None,
    counts: Any = None,
    cluster: Any = None,
) -> Model:
    """Parse a formula against the names of the data's ``columns`` and the caller's variables in ``scope``."""
    if not isinstance(formula, str):
        raise InputError(f"the formula comes first and is a string such as {_EXAMPLE}, not a {type(formula).__name__}")
    aliases = Aliases(columns)
    left, right, absorbed = _sides(aliases.hide(formula, scope), formula)
    outcome, _ = _terms(left, aliases)
    if len(outcome) != 1 or is_marked(outcome[0]):
        raise InputError(f"one outcome, without me(), must stand left of ~, as in {_EXAMPLE}")
    regressors, intercept = _terms(right, aliases)
    effects, _ = _terms(absorbed.replace("^", ":") if "(" not in absorbed else absorbed, aliases)

    def piece(option: str, value: Any) -> list[Term]:
        if value is None:
            return []
        parts = [value] if isinstance(value, str) else value
        if not isinstance(parts, list | tuple) or not all(isinstance(part, str) for part in parts):
            raise InputError(f'{option} must be a formula piece such as "a + C(b)", not a {type(value).__name__}')
        text = " + ".join(f"`{part}`" if part in columns else part for part in parts)
        terms, _ = _terms(aliases.hide(text, scope), aliases)
        if not terms or any(map(is_marked, terms)):
            raise InputError(f'{option} must list one term or more, without me(), as in "a + C(b)"')
        return terms

    model = Model(
        formula,
        aliases,
        outcome[0],
        regressors,
        intercept and not effects,
        effects,
        piece("instruments", instruments),
        piece("drivers", drivers),
        named_columns("replicate", replicate, columns),
        next(iter(named_columns("weights", weights, columns, most=1)), None),
        next(iter(named_columns("counts", counts, columns, most=1)), None),
        named_columns("cluster", cluster, columns, most=2),
    )
    _check_marks(model)
    _check_roles(model)
    return model


def check_estimator(model: Model, estimator: Estimator) -> None:
    """Refuse a formula that this estimator cannot fit."""
    if not isinstance(estimator, Estimator):
        called = f"; write {estimator.__name__}()" if isinstance(estimator, type) else ", such as jaxeiv.Lewbel()"
        raise InputError(f"the third argument must be an estimator{called}")
    marked = [term for term in model.regressors if is_marked(term)]
    if estimator.corrects and not marked:
        first = model.label(model.regressors[0])
        raise InputError(f"{estimator} needs to know which regressor is mismeasured: mark it, as in me({first})")
    if model.effects and not estimator.linear:
        raise InputError(
            f"{estimator} cannot absorb fixed effects, because demeaning breaks a nonlinear model; "
            f"remove the part after |, or write C({model.label(model.effects[0])}) if it takes controls"
        )
    instrumented = estimator.linear and "instruments" in estimator.needs + estimator.accepts
    for one, other in combinations(marked if estimator.corrects and not instrumented else [], 2):
        one, other = sorted((one, other), key=lambda term: len(model.aliases.sources(term)))
        if model.aliases.sources(one) <= model.aliases.sources(other):
            raise InputError(
                f"{model.label(one)} and {model.label(other)} share one measurement error, which {estimator} "
                f"does not allow; {_CURVE.format(model.label(one))}"
            )


def _tokens(text: str, shown: str) -> list[Any]:
    try:
        return list(tokenize(text))
    except FormulaicError as error:
        raise _unreadable(shown, str(error)) from None


def _unreadable(shown: str, reason: str) -> InputError:
    return InputError(f"cannot read {shown.strip()!r}: {reason.splitlines()[0]} A formula looks like {_EXAMPLE}")


def _sides(text: str, shown: str) -> tuple[str, str, str]:
    """The text before ``~``, after it, and after ``|``."""
    bars = [
        (sign, token.source_start + text[token.source_start :].index(sign))
        for token in _tokens(text, shown)
        if token.kind.value == "operator"
        for sign in token.token
        if sign in "~|"
    ]
    if "".join(sign for sign, _ in bars) not in ("~", "~|"):
        raise InputError(
            f"a formula has one ~ and at most one | after it, as in {_EXAMPLE}, unlike {shown!r}; "
            "instruments go in the argument of that name"
        )
    cuts = [-1, *(position for _, position in bars), len(text)]
    left, right, *absorbed = (text[start + 1 : end] for start, end in pairwise(cuts))
    if absorbed and not absorbed[0].strip():
        raise InputError(f"name the fixed effects after |, as in {_EXAMPLE}")
    return left, right, "".join(absorbed)


def _terms(text: str, aliases: Aliases) -> tuple[list[Term], bool]:
    """The terms of a sum, and whether it has an intercept."""
    shown = aliases.show(text)
    _check_operators(_tokens(text, shown), aliases)
    try:
        parsed = Formula.from_spec(text)
    except (FormulaicError, SyntaxError, ValueError, KeyError, IndexError) as error:
        raise _unreadable(shown, aliases.show(str(error))) from None
    everything: list[Any] = list(parsed)  # pyright: ignore[reportArgumentType]
    if not all(isinstance(term, Term) for term in everything):
        raise _unreadable(shown, "~ and | do not belong here.")
    terms = [term for term in everything if code(term) != "1"]
    for factor in (factor for term in terms for factor in term.factors):
        if not aliases.within(factor.expr):
            raise no_such_column(re.sub(r"^(?:[\w.]+\()+|\)+$", "", factor.expr), aliases.available)
    return terms, len(terms) < len(everything)


def _check_operators(tokens: list[Any], aliases: Aliases) -> None:
    """Catch operators that would do nothing in silence, or expand for ever."""
    crossed = 1
    for before, token, after in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
        crossed = 1 if token.token in ("+", "-") else crossed + (token.token == "*")
        if crossed > MAX_CROSSED:
            raise InputError(f"at most {MAX_CROSSED} terms can be crossed with *; write the interactions you need")
        if token.token == ".":
            raise InputError("a formula cannot use . for the remaining columns; name them")
        if token.token not in ("**", "^") or before is None or after is None:
            continue
        base, power = aliases.show(before.token), aliases.show(after.token)
        if _MARK.match(base):
            raise InputError(f"{base}{token.token}{power} is not a power in a formula; {_CURVE.format(base[3:-1])}")
        if before.token != ")":
            raise InputError(f"{base}{token.token}{power} is not a power in a formula; write I({base}**{power})")
        if power.isdigit() and int(power) > MAX_POWER:
            raise InputError(f"(...)**k gives interactions up to order {MAX_POWER}, not {power}")


def _check_marks(model: Model) -> None:
    """``me()`` must wrap a whole term, and one variable."""
    if not model.regressors:
        raise InputError(f"the formula has no regressor; it should look like {_EXAMPLE}")
    if any(map(is_marked, model.effects)):
        raise InputError("me() marks a regressor, so it belongs before the |")
    for term in filter(is_marked, model.regressors):
        shown = model.aliases.show(code(term))
        if len(term.factors) > 1:
            product = " * ".join(model.label(Term([factor])) for factor in term.factors)
            raise InputError(
                f"{shown} is not supported: a product with a mismeasured regressor has an error of its own. "
                f"Write me(I({product})) and give it an instrument, fit each group with fit_by, "
                "or use Polynomial(2) for products of mismeasured regressors"
            )
        call = ast.parse(code(term), mode="eval").body
        whole = isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.func.id == "me"
        if not isinstance(call, ast.Call) or not whole or len(_MARK.findall(code(term))) > 1:
            raise InputError(f"in {shown}, me() must wrap the whole term, as in me(np.log(x)); {_CURVE.format('x')}")
        inner = call.args[0] if len(call.args) == 1 and not call.keywords else None
        if inner is None or (isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Add)):
            raise InputError(f"{shown} must hold one variable: write me(a) + me(b) for two, or me(I(a + b)) for a sum")


def _check_roles(model: Model) -> None:
    """Nothing that is taken to be free of error may be built from a mismeasured regressor or from the outcome."""
    sources = model.aliases.sources
    controls = [term for term in model.regressors if not is_marked(term)]
    roles = {"control": controls, "instrument": model.instruments, "driver": model.drivers}
    for marked in filter(is_marked, model.regressors):
        name = model.label(marked)
        if len(sources(marked)) == 1 and name in model.replicate:
            raise InputError(f"{name} cannot be its own replicate; name a second, separate measurement of it")
        for role, term in ((role, term) for role, terms in roles.items() for term in terms):
            if not sources(marked) <= sources(term):
                continue
            other = model.label(term)
            if role != "control":
                subject = name if other == name else f"{other} is built from {name}, which"
                raise InputError(f"{subject} cannot be its own {role}; use a variable that is free of its error")
            if other == name:
                raise InputError(f"{name} is both mismeasured and a control; keep only me({name})")
            raise InputError(f"{other} is built from {name}, so it is mismeasured too; {_CURVE.format(name)}")
    outcome = model.label(model.outcome)
    others = [*model.regressors, *model.instruments, *model.drivers]
    if outcome in model.replicate or any(model.label(term) == outcome for term in others):
        raise InputError(f"the outcome {outcome} cannot also be a regressor, instrument, driver or replicate")
