import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panel import FORMULA, INSTRUMENTS, make_panel
from scipy import stats

import jaxeiv as eiv

DATA = make_panel()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fits():
    return {
        "OLS": eiv.fit(FORMULA, DATA, eiv.OLS()),
        "IV": eiv.fit(FORMULA, DATA, eiv.IV(), instruments=INSTRUMENTS),
        "Lewbel": eiv.fit(FORMULA, DATA, eiv.Lewbel()),
        "Cumulant": eiv.fit(FORMULA, DATA, eiv.Cumulant()),
    }


def line(ax, label):
    return next(np.array(drawn.get_data(), dtype=float) for drawn in ax.lines if drawn.get_label() == label)


def residuals(column):
    return smf.ols(f"{column} ~ a + b", DATA).fit().resid.to_numpy()


def test_estimates_draws_each_interval_on_the_axes_given(fits):
    ax = plt.subplots()[1]
    assert eiv.plots.estimates(fits, "a", alpha=0.1, ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fits)
    for drawn, fit in zip(ax.lines[:-1:2], fits.values(), strict=True):
        assert_allclose(drawn.get_xdata(), fit.conf_int(0.1).loc["a"])
    with pytest.raises(eiv.InputError, match="choose from x, a, b"):
        eiv.plots.estimates(list(fits.values()), "c")


def test_characteristic_function_curves_are_its_derivatives(fits):
    ax = eiv.plots.identification(fits["Cumulant"])
    (s, real), (_, imaginary) = line(ax, "Real part"), line(ax, "Imaginary part")
    x, y = (residuals(name) / residuals(name).std() for name in "xy")

    def mixed(s, h=1e-4):
        corners = [i * j * np.log(np.exp(1j * ((s + i * h) * x + j * h * y)).mean()) for i in (1, -1) for j in (1, -1)]
        return sum(corners) / (2 * h) ** 2

    assert s[-1] >= 1
    assert_allclose(real + 1j * imaginary, [mixed(value) - mixed(0) for value in s], atol=1e-6)

    # The band against a bootstrap of the same quantity.
    band = ax.collections[1].get_paths()[0].vertices
    draws = []
    for rows in np.random.default_rng(0).integers(0, len(x), (400, len(x))):
        tilt = np.exp(1j * s[10] * x[rows]) / np.exp(1j * s[10] * x[rows]).sum()
        draws.append((tilt @ (x * y)[rows] - (tilt @ x[rows]) * (tilt @ y[rows])).imag)
    assert_allclose(np.ptp(band[band[:, 0] == s[10], 1]) / (2 * 1.96), np.std(draws), rtol=0.15)


def test_lewbel_shows_the_spread_rising_with_its_strongest_driver_first(fits):
    ax = eiv.plots.identification(fits["Lewbel"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
    squares = residuals("x")[np.argsort(DATA.a)].reshape(8, -1) ** 2
    assert_allclose(ax.containers[0].lines[0].get_ydata(), np.sqrt(squares.mean(axis=1) / squares.mean()))


def test_iv_shows_the_first_stage(fits):
    ax = eiv.plots.identification(fits["IV"])
    index = smf.ols("x ~ a + b + u + v", DATA).fit().fittedvalues - (DATA.x - residuals("x"))
    means = residuals("x")[np.argsort(index)].reshape(10, -1).mean(axis=1)
    assert_allclose(ax.containers[0].lines[0].get_ydata(), means)
    with pytest.raises(eiv.InputError, match="no evidence"):
        eiv.plots.identification(fits["OLS"])


def test_criterion_is_lowest_near_the_estimate(fits):
    fit = fits["IV"]
    ax = eiv.plots.criterion(fit)
    values, statistics = line(ax, "Criterion")
    assert abs(values[statistics.argmin()] - fit.params["x"]) < fit.bse["x"]
    assert_allclose(line(ax, "5% critical value")[1], stats.chi2(2).isf(0.05))
    assert min(statistics[0], statistics[-1]) > stats.chi2(2).isf(0.05)
    with pytest.raises(eiv.InputError, match="no criterion"):
        eiv.plots.criterion(fits["OLS"])


def test_curve_shows_the_corrected_and_the_least_squares_lines(fits):
    ax = eiv.plots.curve({"IV": fits["IV"]})
    for label, fit in ("IV", fits["IV"]), ("Naive", fits["OLS"]):
        x, y = line(ax, label)
        assert_allclose(y, DATA.y.mean() + fit.params["x"] * (x - DATA.x.mean()))


def test_the_naive_polynomial_is_least_squares():
    fit = eiv.fit("y ~ me(x) + a", DATA, eiv.Polynomial(2), replicate="again")
    x, y = line(eiv.plots.curve(fit), "Naive")
    naive = smf.ols("y ~ x + I(x**2) + a", DATA).fit()
    assert_allclose(y, naive.predict(pd.DataFrame({"x": x, "a": DATA.a.mean()})), atol=1e-6)


def test_influence_finds_a_planted_outlier():
    data = DATA.set_axis([f"r{i}" for i in range(len(DATA))])
    data.loc["r17", ["x", "y"]] = 3.0, -25.0
    fit = eiv.fit(FORMULA, data, eiv.OLS())
    ax = eiv.plots.influence(fit, top=5)
    assert (len(ax.patches), ax.get_yticklabels()[0].get_text()) == (5, "r17")
    moved = eiv.fit(FORMULA, data.drop("r17"), eiv.OLS()).params["x"] - fit.params["x"]
    assert_allclose(ax.patches[0].get_width(), moved / fit.bse["x"], rtol=0.05)


def test_overview_has_a_panel_for_each_kind_of_evidence(fits):
    figure = eiv.plots.overview({"$a_$ fit": fits["OLS"], "IV": fits["IV"], "Cumulant": fits["Cumulant"]})
    titles = [ax.get_title("left")[4:] for ax in figure.axes]
    assert titles == ["Estimates", "Corrected and naive fits", "First stage", "Departure from normality"]
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    groups = eiv.fit_by("half", FORMULA, make_panel(880).assign(half=np.arange(880) % 2), eiv.OLS())
    assert len(eiv.plots.overview(groups).axes) == 1
