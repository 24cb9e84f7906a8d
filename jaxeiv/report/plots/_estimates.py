"""Plots about one parameter: its estimates, its criterion and the rows that move it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from matplotlib.axes import Axes
from scipy import special

from jaxeiv.core.driver import evaluate
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator
from jaxeiv.report.plots._common import (
    COLOURS,
    GREY,
    Fits,
    axes,
    chosen,
    colours,
    has_slope_test,
    labelled,
    legend,
    plain,
)
from jaxeiv.tables.fit_result import Fit


def estimates(fits: Fits, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """One term's estimate and interval from each fit, side by side. A fit without the term gets an empty line.

    Args:
        fits: A list of fits, or a dict such as `jaxeiv.fit_by` returns.
        term: By default the first fit's first term.
        alpha: One minus the level of the intervals.
        ax: The axes to draw on.
    """
    named = labelled(fits)
    term = chosen(term, list(dict.fromkeys(label for fit in named.values() for label in fit.params.index)))
    ax, colour = axes(ax), colours(named)
    for position, (label, fit) in enumerate(named.items()):
        if term in fit.params:
            ax.plot(fit.conf_int(alpha).loc[term], [position] * 2, color=colour[label], lw=1.8, solid_capstyle="butt")
            face = "white" if fit.warnings else colour[label]
            ax.plot(fit.params[term], position, "o", color=colour[label], markerfacecolor=face)
    ax.axvline(0, color=GREY, lw=0.6, zorder=0)
    ax.set_yticks(range(len(named)), [plain(label) for label in named])
    ax.set_ylim(len(named) - 0.5, -0.5)
    doubt = "\n(hollow: the fit raised a warning)" * any(fit.warnings for fit in named.values())
    ax.set_xlabel(f"Coefficient on {plain(term)}, with {100 * (1 - alpha):g}% interval{doubt}")
    return ax


def criterion(
    fit: Fit, term: str | None = None, *, values: ArrayLike | None = None, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """The Stock-Wright criterion along a mismeasured slope, for `IV`, `Lewbel`, `Cumulant` and `IGMM`.

    Values at which it lies below the critical value are not rejected, however weak the identification.

    Args:
        fit: The fit.
        term: A mismeasured term; by default the first. Any others stay at their estimates.
        values: Where to evaluate it; by default within eight standard errors of the estimate.
        alpha: The size of the test whose critical value is drawn.
        ax: The axes to draw on.
    """
    term, p = chosen(term, fit._names.x), len(fit._names.x)
    if not has_slope_test(fit):
        raise InputError(f"{fit.name} has no criterion to plot; IV, Lewbel, Cumulant and IGMM do")
    centre, error = float(fit.params.loc[term]), float(fit.bse.loc[term])
    grid = centre + error * np.linspace(-8, 8, 81) if values is None else np.sort(np.ravel(values).astype(float))
    slopes = np.tile(fit.params.to_numpy()[:p], (len(grid), 1))
    slopes[:, fit._names.x.index(term)] = grid
    if fit._recoding.matrix is not None:
        slopes = np.linalg.solve(fit._recoding.matrix[:p, :p], slopes.T).T
    tests = jax.device_get(evaluate(fit._inputs, _tests_along, slopes))
    critical = special.chdtri(tests.df, alpha)
    ax = axes(ax)
    ax.plot(grid, tests.statistic, color=COLOURS[0], label="Criterion")
    ax.plot(grid, critical, "--", color=COLOURS[1], lw=1, label=f"{100 * alpha:g}% critical value")
    ax.axvline(centre, ymax=0.85, color=GREY, lw=0.8, ls=":", label="Estimate")
    ax.set(xlabel=f"Coefficient on {plain(term)}", ylabel="Stock-Wright statistic", ylim=(0, None))
    legend(ax)
    return ax


def _tests_along(estimator: Estimator, sample: Any, slopes: Array) -> Any:
    return jax.lax.map(estimator.slope_test(sample), slopes)


def influence(fit: Fit, term: str | None = None, *, top: int = 10, ax: Axes | None = None) -> Axes:
    """The ``top`` rows whose removal would move an estimate most, to first order, labelled by the table's index."""
    term, design = chosen(term, list(fit.params.index)), fit._design
    moves = -fit.influence()[term].to_numpy() * (1.0 if design.counts is None else design.counts) / fit.bse[term]
    largest = np.argsort(-np.abs(moves), kind="stable")[:top]
    ax = axes(ax)
    ax.barh(range(len(largest)), moves[largest], 0.6, color=[COLOURS[int(move < 0)] for move in moves[largest]])
    ax.axvline(0, color=GREY, lw=0.6)
    ax.set_yticks(range(len(largest)), [plain(label) for label in design.frame.index[largest]])
    ax.set_ylim(len(largest) - 0.4, -0.6)
    ax.set(xlabel=f"Change in {plain(term)} without the row, in standard errors", ylabel="Row")
    return ax
