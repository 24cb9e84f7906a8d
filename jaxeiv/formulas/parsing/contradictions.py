"""Refusing a formula that contradicts itself or its estimator."""

import ast
from itertools import combinations

from formulaic.parser.types import Term

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator
from jaxeiv.formulas.parsing.model import Model, argument_of, code, is_call, is_marked, marks, syntax

EXAMPLE = '"y ~ me(x) + z | group"'
CURVE_ADVICE = 'for a curve in a mismeasured regressor write it once, as "me({0})", and use Polynomial(2)'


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
    instrumented = estimator.linear and estimator.takes_input("instruments")
    for one, other in combinations(marked if estimator.corrects and not instrumented else [], 2):
        one, other = sorted((one, other), key=lambda term: len(model.aliases.sources(term)))
        if model.aliases.sources(one) <= model.aliases.sources(other):
            raise InputError(
                f"{model.label(one)} and {model.label(other)} share one measurement error, which {estimator} "
                f"does not allow; {CURVE_ADVICE.format(model.label(one))}"
            )


def check_marks(model: Model) -> None:
    """``me()`` must wrap a whole term, and one variable."""
    if not model.regressors:
        raise InputError(f"the formula has no regressor; it should look like {EXAMPLE}")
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
        if not is_call(syntax(code(term)), "me") or len(marks(code(term))) > 1:
            raise InputError(
                f"in {shown}, me() must wrap the whole term, as in me(np.log(x)); {CURVE_ADVICE.format('x')}"
            )
        inner = argument_of("me", code(term))
        if inner is None or isinstance(getattr(syntax(inner), "op", None), ast.Add):
            raise InputError(f"{shown} must hold one variable: write me(a) + me(b) for two, or me(I(a + b)) for a sum")


def check_roles(model: Model) -> None:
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
            raise InputError(f"{other} is built from {name}, so it is mismeasured too; {CURVE_ADVICE.format(name)}")
    outcome = model.label(model.outcome)
    others = [*model.regressors, *model.instruments, *model.drivers]
    if outcome in model.replicate or any(model.label(term) == outcome for term in others):
        raise InputError(f"the outcome {outcome} cannot also be a regressor, instrument, driver or replicate")
