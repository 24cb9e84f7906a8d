"""The text that describes a fit."""

import html
import textwrap
from collections.abc import Callable

import numpy as np

from jaxeiv.fitting.coefficients import Coefficients
from jaxeiv.formulas.phrases import counted, listed

_WIDTH = 84
_TINY = 1e-5  # a row with a smaller standard error is shown in scientific notation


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
    law = "t" if np.isfinite(fit.estimate.df).any() else "z"
    head = ["", "Estimate", "Std. error", law, f"P>|{law}|", f"[{100 * alpha / 2:g}%", f"{100 - 100 * alpha / 2:g}%]"]
    show = _formatter(fit.bse.to_numpy())
    terms = [
        [term, show(value, se), show(se, se), _statistic(statistic), _pvalue(pvalue), show(low, se), show(high, se)]
        for term, value, se, statistic, pvalue, low, high in fit.tidy(alpha).itertuples(index=False)
    ]
    extras = [[str(name), show(value, se), show(se, se)] for name, value, se in fit.extras.itertuples()]
    lines = _aligned([head, *terms, *extras])
    width = max(_WIDTH, *map(len, lines))
    rule = "-" * width

    def labelled(pairs: list[tuple[str, str]]) -> list[str]:
        margin = max((len(label) for label, _ in pairs), default=0) + 2
        wrap = textwrap.TextWrapper(
            width, subsequent_indent=" " * margin, break_on_hyphens=False, break_long_words=False
        )
        return [wrap.fill(label.ljust(margin) + text) for label, text in pairs]

    sections = [
        labelled(_facts(fit)),
        lines[: len(terms) + 1],
        lines[len(terms) + 1 :],
        labelled(_tests(fit)),
        # Messages stay on one line each, so that a search for their words finds them.
        [*(f"Note: {note}" for note in fit.notes), *(f"Warning: {message}" for message in fit.warnings)],
    ]
    body = f"\n{rule}\n".join("\n".join(section) for section in sections if section)
    return Summary(f"{fit.name}: {fit.formula}\n{'=' * width}\n{body}")


def _formatter(errors: np.ndarray) -> Callable[[float, float], str]:
    """Shows a value that has a given standard error, in as many decimals as the smallest of ``errors`` needs."""
    smallest = np.min(errors, where=errors >= _TINY, initial=1.0)
    decimals = max(4, 2 - int(np.floor(np.log10(smallest))))

    def show(value: float, error: float) -> str:
        return (
            f"{value:.4e}" if 0 < error < _TINY and abs(value) < 0.01 or abs(value) >= 1e7 else f"{value:.{decimals}f}"
        )

    return show


def _statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e7 else f"{value:.1e}"


def _pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(len(row[column]) for row in rows if column < len(row)) for column in range(len(rows[0]))]
    widths[0] += max(0, _WIDTH - sum(widths) - 3 * (len(widths) - 1))
    return ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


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
        "Standard errors": fit.cov_note,
    }
    return [(label, text) for label, text in facts.items() if text]


def _tests(fit: Coefficients) -> list[tuple[str, str]]:
    lines = []
    for name, test in fit.estimate.diagnostics.items():
        if test.df == 0:
            lines.append((name, "nothing to test" + ": the model is exactly identified" * (name == "overid")))
            continue
        pvalue = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
        null = f" (null: {test.null})" if test.null else ""
        lines.append((name, f"{test.statistic:.2f} on {test.df:g} df, {pvalue}{null}"))
    return lines
