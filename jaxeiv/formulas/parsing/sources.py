"""The arguments that name replicates and true values, matched to the terms in ``me()``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxeiv.engine.boundary.labels import by_term, is_labelled
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.wording import argument
from jaxeiv.estimators.generalised.advice import family_name, taking
from jaxeiv.files.read import column_names
from jaxeiv.formulas.parsing.model import Model, Sources
from jaxeiv.formulas.parsing.names import named_columns
from jaxeiv.formulas.phrases import listed


def with_sources(model: Model, predicted: bool, replicate: Any, truth: Any, validation: Any, probability: Any) -> Model:
    """``model`` with `fit`'s arguments of these names. ``predicted`` says that its outcome is in ``me()``."""
    columns, terms = model.aliases.available, model.mismeasured
    if validation is not None and truth is None:
        raise InputError("validation needs " + argument("truth") + ", to name its columns that hold the true values")
    checked = [model.label(model.outcome)] * predicted + terms
    true = _by_term("truth", truth, checked, columns if validation is None else column_names(validation))
    if any(len(names) != 1 for names in true) or true and len(true) != len(checked):
        raise InputError(
            f"truth must name one column for each term in me(), in order: {listed(checked)}"
            + ". For a product, compute its true value as a column first" * any(":" in term for term in checked)
            if checked
            else "truth needs a term in me() to be the true value of, as in y ~ me(x) or me(y) ~ x"
        )
    true = [names[0] for names in true]
    sources = Sources(
        _by_term("replicate", replicate, terms, columns),
        true[predicted:],
        true[0] if true and predicted else None,
        next(iter(named_columns("probability", probability, columns, most=1)), None),
        validation,
        predicted,
    )
    flat = [name for names in sources.replicates for name in names]
    named_columns("replicate", flat, columns)
    if not all(sources.replicates):
        raise InputError(f"replicate must name at least one column for each term in me(): {listed(terms)}")
    if all(len(names) == 1 for names in sources.replicates):
        return replace(model, replicate=flat, sources=replace(sources, replicates=[]))
    return replace(model, sources=sources)


def _by_term(option: str, value: Any, terms: list[str], columns: Sequence[str]) -> list[list[str]]:
    """The columns of each term. A plain list has one for each, or all those of a lone term."""
    if is_labelled(value) and all(isinstance(names, str | list | tuple) for names in value.to_numpy()):
        value = list(by_term(option, value, terms))
    elif isinstance(value, Mapping):
        value = by_term(option, value, terms)
    if isinstance(value, list | tuple) and any(isinstance(names, list | tuple) for names in value):
        return [named_columns(option, names, columns) for names in value]
    names = named_columns(option, value, columns)
    return [names] if names and len(terms) == 1 else [[name] for name in names]


def for_estimator(model: Model, estimator: Estimator) -> Model:
    """``model`` with its replicates in the form that the estimator takes; or an error if it cannot use the sources."""
    sources, rule, terms = model.sources, estimator.replicate_rule, model.mismeasured
    family = family_name(estimator)
    if sources.predicted and estimator.corrects and not estimator.takes_input("true_outcome"):
        raise InputError(
            f"{estimator} cannot correct the outcome, which must stand left of ~ without me(). A classical error in it "
            "causes no bias; for a predicted outcome use " + taking("true_outcome", family)
        )
    given = {"truth": sources.truth or sources.true_outcome, "probability": sources.probability, "offset": model.offset}
    given |= {"replicate": sources.replicates or model.replicate, "validation": sources.validation is not None}
    for name in (name for name, value in given.items() if value and not estimator.takes_input(name)):
        others = taking(name, family) if estimator.outcome_family or name != "replicate" else ""
        other = f", such as {others}" * bool(others)
        if name in estimator.accepts:  # it takes the input, but not beside the options that it was given
            raise InputError(f"{estimator} would ignore {name}, since its options give the errors; leave one out")
        raise InputError(f"{estimator} would ignore {name}; leave that out, or choose an estimator that uses it{other}")
    if rule in ("any", "centred") and model.replicate:
        sources = replace(sources, replicates=[[name] for name in model.replicate])
        model = replace(model, replicate=[], sources=sources)
    if sources.replicates and (rule == "one" or len(sources.replicates) != len(terms)):
        several = "" if rule == "one" else '. For several, give a dict such as {"a": ["a2", "a3"], "b": "b2"}'
        raise InputError(f"replicate must name one column for each term in me(), in order: {listed(terms)}{several}")
    return model
