"""What a comparison says of each fit under its table."""

import re
from collections import defaultdict

from jaxeiv.fitting.result import Fit
from jaxeiv.fitting.summary import measurement_facts
from jaxeiv.formulas.phrases import listed
from jaxeiv.report.table_rows import ROW_COUNTS, test_title, union

_DF = re.compile(r"[\d,.]+(?= effective df\b)")


def remarks(fits: list[Fit], tests: bool) -> list[list[list[str]]]:
    """Each fit's notes by kind, in the order in which the kinds are listed. ``tests`` is whether those are shown."""
    return [
        [[f"Standard errors: {covariance}."], *_remarks(fit, tests)]
        for fit, covariance in zip(fits, _covariances(fits), strict=True)
    ]


def citations(fits: list[Fit]) -> list[str]:
    """One note with the authors and years of the methods, if any has them."""
    papers = union(fit.estimator.citation.split("; ") for fit in fits if fit.estimator.citation)
    return [f"Cite: {'; '.join(re.sub(r'[)], .*', ')', paper) for paper in papers)}."] * bool(papers)


def _covariances(fits: list[Fit]) -> list[str]:
    """Each fit's `Fit.cov_note`. Those that differ only in their degrees of freedom share one, with the range."""
    notes, found = [fit.cov_note.rstrip(".") for fit in fits], defaultdict(set)
    for note in notes:
        found[_DF.sub("", note)].update(_DF.findall(note))

    def with_range(note: str) -> str:
        df = sorted(found[_DF.sub("", note)], key=lambda text: float(text.replace(",", "")))
        return _DF.sub(f"{df[0]} to {df[-1]}", note) if len(df) > 1 else note

    return list(map(with_range, notes))


def _remarks(fit: Fit, with_tests: bool) -> list[list[str]]:
    view = fit.view
    inputs = {
        "Instruments": listed(view.raw.instruments),
        **{fact: text for fact, text in measurement_facts(view).items() if fact not in ROW_COUNTS},
        "Drivers": listed(view.raw.drivers),
        "Weights": view.model.weights,
        "Counts": view.model.counts,
        "Trials": view.model.trials,
    }
    tests = fit.estimate.diagnostics.items() if with_tests else ()
    return [
        [f"{role}: {names}." for role, names in inputs.items() if names],
        [f"{test_title(name)} tests the null: {test.null}." for name, test in tests if test.null and test.df > 0],
        fit.notes,
        [f"Warning: {message.rstrip('.')}." for message in fit.warnings],
    ]
