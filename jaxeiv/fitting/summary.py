"""The text that describes a fit."""

import html

import numpy as np

from jaxeiv.engine.boundary.printing import table_text
from jaxeiv.fitting.coefficients import Coefficients
from jaxeiv.formulas.phrases import counted, listed


class Summary(str):
    """Text that shows without quotes at a prompt, and in a fixed-width font in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"

    def as_text(self) -> str:
        """The plain string, under the name that statsmodels uses."""
        return str(self)


def summarise(fit: Coefficients, alpha: float) -> Summary:
    """The whole summary."""
    terms = list(fit.tidy(alpha).itertuples(index=False))
    messages = [*(f"Note: {note}" for note in fit.notes), *(f"Warning: {message}" for message in fit.warnings)]
    title, extras = f"{fit.name}: {fit.formula}", fit.extras.itertuples()
    return Summary(table_text(title, _facts(fit), terms, extras, fit.estimate, messages, alpha))


def _facts(fit: Coefficients) -> list[tuple[str, str]]:
    design, estimator = fit.model_data.design, fit.estimator
    model, raw = design.model, design.raw
    driven = estimator.takes_input("drivers")
    levels = {} if design.effects is None else design.effects.levels
    clusters = zip(model.cluster, np.ravel(fit.estimate.clusters), strict=False)
    counts = f" ({counted(len(design.rows), 'row')}, with counts in {model.counts})" if model.counts else ""
    facts = {
        "Observations": f"{fit.nobs:,.10g}{counts}",
        "Weights": model.weights,
        "Fixed effects": listed(f"{name} ({counted(count, 'level')})" for name, count in levels.items()),
        "Instruments": listed(raw.instruments, 30),
        "Replicates": listed(raw.replicate, 30),
        "Drivers": driven and listed(raw.drivers or raw.controls, 30),
        "Clusters": listed(f"{name} ({count:,.0f})" for name, count in clusters),
        "Effective clusters": listed(f"{count:,.1f}" for count in fit.estimate.details.get("effective_clusters", ())),
        "Standard errors": fit.cov_note,
    }
    return [(label, text) for label, text in facts.items() if text]
