"""Estimates and tests as lines of text."""

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

_WIDTH = 84
_TINY = 1e-5  # a row with a smaller standard error is shown in scientific notation


def table_text(
    title: str,
    facts: list[tuple[str, str]],
    terms: Sequence[Sequence[Any]],
    extras: Iterable[Sequence[Any]],
    estimate: Any,
    messages: list[str],
    alpha: float,
) -> str:
    """A whole summary.

    Args:
        title: The first line.
        facts: Labels and their text.
        terms: For each, its label, estimate, standard error, statistic, p-value and the ends of its interval.
        extras: For each, its label, estimate and standard error, and perhaps the ends of its interval.
        estimate: The `Estimate`, for its tests and degrees of freedom.
        messages: Notes and warnings. Each stays on one line, so that a search for its words finds it.
        alpha: One minus the level of the intervals.
    """
    law = "t" if np.isfinite(estimate.df).any() else "z"
    head = ["", "Estimate", "Std. error", law, f"P>|{law}|", f"[{100 * alpha / 2:g}%", f"{100 - 100 * alpha / 2:g}%]"]
    show = _formatter(np.array([term[2] for term in terms]))
    rows = [
        [term, show(value, se), show(se, se), _statistic(statistic), _pvalue(pvalue), show(low, se), show(high, se)]
        for term, value, se, statistic, pvalue, low, high in terms
    ]
    others = [
        [str(name), show(value, se), show(se, se), *[""] * len(ends), *(show(end, se) for end in ends)]
        for name, value, se, *ends in extras
    ]
    lines = _aligned([head, *rows, *others])
    width = max(_WIDTH, *map(len, lines))
    tests = _labelled(_tests(estimate.diagnostics), width)
    sections = [_labelled(facts, width), lines[: len(rows) + 1], lines[len(rows) + 1 :], tests, messages]
    body = f"\n{'-' * width}\n".join("\n".join(section) for section in sections if section)
    return f"{title}\n{'=' * width}\n{body}"


def _labelled(pairs: list[tuple[str, str]], width: int) -> list[str]:
    margin = max((len(label) for label, _ in pairs), default=0) + 2
    wrap = textwrap.TextWrapper(width, subsequent_indent=" " * margin, break_on_hyphens=False, break_long_words=False)
    return [wrap.fill(label.ljust(margin) + text) for label, text in pairs]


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


def _tests(tests: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = []
    for name, test in tests.items():
        if test.df == 0:
            lines.append((name, "nothing to test" + ": the model is exactly identified" * (name == "overid")))
            continue
        pvalue = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
        null = f" (null: {test.null})" if test.null else ""
        lines.append((name, f"{test.statistic:.2f} on {test.df:g} df, {pvalue}{null}"))
    return lines
