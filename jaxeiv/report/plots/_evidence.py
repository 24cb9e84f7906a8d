"""Plots of the feature of the data that identifies each estimator."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxeiv.core.errors import InputError
from jaxeiv.report.plots._common import (
    COLOURS,
    GREY,
    REACH,
    axes,
    binned,
    chosen,
    has_slope_test,
    legend,
    partialled,
    plain,
    shares,
    standard_error,
)
from jaxeiv.tables.design import Design
from jaxeiv.tables.fit_result import Fit

_FREQUENCIES = np.linspace(0, 1.5, 31)  # in units of one over the regressor's standard deviation
_INKS = ("#222222", "#7B3294")  # not the colours that stand for estimators in the other panels of a figure


class Evidence(NamedTuple):
    """A kind of evidence, and how to draw it for a term."""

    title: str
    draw: Callable[[Design, str, Axes], None]


def identification(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The evidence that the data identify a mismeasured ``term``, net of the controls, with pointwise 95% bands.

    - `Cumulant`, `IGMM`: the mixed second derivative of the log characteristic function of the regressor and the
      outcome, which is flat if the true regressor is normal (Ben-Moshe 2020).
    - `Lewbel`: the spread of the first-stage residual against each driver, which is flat under homoskedasticity. With
      more than six drivers, the six that it follows most closely.
    - With instruments or a replicate: the first stage.
    """
    if (evidence := evidence_for(fit)) is None:
        raise InputError(f"{fit.name} rests on assumptions alone, so the data hold no evidence to plot")
    term = chosen(term, fit._names.x)
    ax = axes(ax)
    evidence.draw(fit._design, term, ax)
    legend(ax)
    return ax


def evidence_for(fit: Fit) -> Evidence | None:
    """What to draw for this fit's estimator, if anything."""
    estimator, raw = fit.estimator, fit._design.raw
    if "drivers" in estimator.needs + estimator.accepts:
        return Evidence("Heteroskedasticity", _spread)
    if raw.instruments or raw.replicate:
        return Evidence("First stage", _first_stage)
    # A slope that can be tested with no further variable is identified by the shape of the distribution.
    return Evidence("Departure from normality", _characteristic_function) if has_slope_test(fit) else None


def _characteristic_function(design: Design, term: str, ax: Axes) -> None:
    weights, pair = shares(design), partialled(design, [design.within.x[term], *design.within.y.values()])
    pair -= (pair @ weights)[:, None]
    x, y = pair / np.sqrt(pair**2 @ weights)[:, None]
    at_zero = weights @ (x * y)
    changes, errors = [], []
    for frequency in _FREQUENCIES:
        wave = np.exp(1j * frequency * x)
        height = weights @ wave
        if frequency > 0 and abs(height) < 4 * standard_error(design, wave.real - height.real):
            break  # the function is lost in noise, and its logarithm with it
        # The derivative is minus a covariance under complex weights, whose terms also give the rows' influences.
        tilt = wave / height
        products = (x - weights @ (tilt * x)) * (y - weights @ (tilt * y))
        covariance = weights @ (tilt * products)
        influences = tilt * (products - covariance) - (x * y - at_zero)
        changes.append(at_zero - covariance)
        errors.append([standard_error(design, part) for part in (influences.real, influences.imag)])
    frequencies = _FREQUENCIES[: len(changes)]
    parts = {"Real part": np.real(changes), "Imaginary part": np.imag(changes)}
    for (label, part), error, colour, style in zip(parts.items(), np.transpose(errors), _INKS, "-:", strict=True):
        ax.plot(frequencies, part, style, color=colour, label=label)
        ax.fill_between(frequencies, part - REACH * error, part + REACH * error, color=colour, alpha=0.18, lw=0)
    ax.axhline(0, color=GREY, lw=1, ls="--", label=f"If true {plain(term)} were normal")
    ax.set_xlabel(f"Frequency $s$, per standard deviation of {plain(term)}")
    ax.set_ylabel(r"$\partial_x \partial_y \log\varphi(s, 0)$, less its value at 0")


def _spread(design: Design, term: str, ax: Axes) -> None:
    weights, (residual,) = shares(design), partialled(design, [design.within.x[term]])
    squares = residual**2 / (weights @ residual**2)
    drivers = {name: column - weights @ column for name, column in (design.raw.drivers or design.raw.controls).items()}
    drivers = {name: column / np.sqrt(weights @ column**2) for name, column in drivers.items()}
    closest = sorted(drivers, key=lambda name: -abs(weights @ (drivers[name] * squares)))
    for name, colour in zip(closest, COLOURS, strict=False):
        centres, variances, errors = binned(design, drivers[name], squares, min(8, max(2, len(weights) // 50)))
        low, spread, high = (np.sqrt(np.maximum(variances + side * REACH * errors, 0.0)) for side in (-1, 0, 1))
        bars = [spread - low, high - spread]
        ax.errorbar(centres, spread, bars, fmt="o-", color=colour, ms=3.5, lw=1.2, elinewidth=0.7, label=plain(name))
    ax.axhline(1, color=GREY, lw=1, ls="--", zorder=0)
    ax.set_xlabel("Driver, in standard deviations from its mean")
    ax.set_ylabel(f"Residual spread of {plain(term)}, relative")


def _first_stage(design: Design, term: str, ax: Axes) -> None:
    within, weights = design.within, shares(design)
    sources = within.instruments or dict([list(within.replicate.items())[list(within.x).index(term)]])
    x, *others = partialled(design, [within.x[term], *sources.values()])
    if len(others) == 1:
        index, name = others[0], next(iter(sources))
    else:
        scaled, root = np.array([column / np.linalg.norm(column) for column in others]).T, np.sqrt(weights)
        index, name = scaled @ np.linalg.lstsq(root[:, None] * scaled, root * x)[0], "Prediction from the instruments"
    centres, means, errors = binned(design, index, x, min(10, max(2, len(weights) // 25)))
    slope = weights @ (index * x) / (weights @ index**2)
    ax.errorbar(centres, means, REACH * errors, fmt="o", color=COLOURS[0], ms=3.5, lw=0.7, label="Binned means")
    ax.plot(centres, slope * centres, color=COLOURS[1], label=f"First stage, slope {slope:.3g}")
    ax.axhline(0, color=GREY, lw=1, ls="--", zorder=0)
    net = ", net of controls" if within.controls or design.effects else ", less its mean" * design.model.intercept
    ax.set(xlabel=plain(name) + net, ylabel=plain(term) + net)
