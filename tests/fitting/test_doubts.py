"""Calls that give a wrong number without any numerical trouble must warn, and their right forms must not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxeiv as eiv

rng = np.random.default_rng(0)
true, time = rng.normal(3, 1, 2000), rng.uniform(1, 15, 2000)
COHORT = pd.DataFrame({"x": true + rng.normal(size=2000), "time": time, "true": true, "lt": np.log(time)})
COHORT["events"] = rng.poisson(time * np.exp(0.3 * true - 3))
COHORT["checked"] = np.where(rng.uniform(size=2000) < 0.2, true, np.nan)


def poisson(offset="np.log(time)", data=COHORT):
    return eiv.fit("events ~ x", data, eiv.GLM("poisson"), offset=offset)


def test_a_regressors_own_lag_is_no_instrument_within_units():
    rng = np.random.default_rng(0)
    shocks, unit = rng.normal(size=(600, 6)), np.repeat(np.arange(600), 6)
    latent = (shocks @ np.triu(0.8 ** np.abs(np.arange(6) - np.arange(6)[:, None]))).ravel()
    panel = pd.DataFrame({"id": unit, "t": np.tile(np.arange(6), 600), "y": latent, "x": rng.normal(latent, 0.7)})
    lag = "I(x.groupby(id).shift(1))"
    with pytest.warns(eiv.IdentificationWarning, match="other periods of x. With fixed effects for id"):
        biased = eiv.fit("y ~ me(x) | id", panel, eiv.IV(), instruments=lag, cluster="id")
    sound = eiv.fit("y ~ me(x) | t", panel, eiv.IV(), instruments=lag, cluster="id")
    assert abs(sound.params["x"] - 1) < 3 * sound.bse["x"] < biased.params["x"] - 1


def test_person_time_without_its_logarithm():
    with pytest.warns(eiv.IdentificationWarning, match=r'write offset="np.log\(time\)"'):
        poisson("time")
    assert_allclose(poisson("lt").params, poisson().params)


def test_a_forgotten_family():
    with pytest.warns(eiv.IdentificationWarning, match="fits a linear model, but the outcome is a count"):
        eiv.fit("events ~ x", COHORT, eiv.GLM("linear"), offset="np.log(time)")
    binary = eiv.fit("I(events > 0) ~ x", COHORT, eiv.GLM("linear"), offset="I(0 * time)")
    assert "linear probability model" in str(binary)


def test_a_code_among_the_true_values():
    with warnings.catch_warnings(action="ignore"):
        fit = eiv.fit("time ~ me(x)", COHORT.fillna(-999), eiv.Calibration(), truth="checked")
    assert any("of the true values in checked are -999" in message for message in fit.warnings)


def test_the_curve_spans_the_true_values_in_their_own_units():
    data = COHORT.assign(y=COHORT.true + COHORT["lt"], checked=40 * COHORT.checked)
    fit = eiv.fit("y ~ me(x)", data, eiv.Calibration(), truth="checked")
    ax = eiv.plots.curve(fit)
    places, heights = ax.lines[0].get_data()
    assert_allclose(places[[0, -1]], data.checked.quantile([0.01, 0.99]))
    assert_allclose(heights, fit.predict({"x": places}))
    assert (ax.get_xlabel(), ax.child_axes[0].get_xlabel()) == ("checked (corrected)", "x (naive)")


def test_a_table_of_rate_ratios():
    fit, part = poisson(), poisson(data=COHORT[:1500])
    table, ratio = eiv.compare({"all": fit, "part": part}, ratios=True, digits=2), np.exp(fit.conf_int().loc["x"])
    assert f"({ratio[0]:.2f}, {ratio[1]:.2f})" in str(table) and "Intercept" not in str(table)
    assert table.to_frame().at[("x", "estimate"), "all"] == table.tidy().estimate[0] == np.exp(fit.params["x"])
    assert f"{COHORT.events.sum():,}" in next(line for line in str(table).splitlines() if line.startswith("Events"))
    assert eiv.plots.estimates([fit, part]).get_yticklabels()[1].get_text().endswith("(n = 1,500)")
    with pytest.raises(eiv.InputError, match="ratios=True needs"):
        eiv.compare([fit, eiv.fit("events ~ x", COHORT, eiv.OLS())], ratios=True)


def test_effective_clusters_say_when_they_reflect_sizes_alone():
    data = COHORT.assign(g=np.arange(2000) // 20)
    default, plain = (str(eiv.fit("time ~ x", data, eiv.OLS(), cluster="g", cov=cov)) for cov in ("robust", "textbook"))
    assert "100.0, from their sizes alone" in plain and "sizes alone" not in default
