import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panel import FORMULA, INSTRUMENTS, make_panel

import jaxeiv as eiv

DATA = make_panel().assign(era=lambda d: d.year // 6, y=lambda d: d.y + np.sin(d.firm) + 0.1 * d.year)
DATA["x"] += (DATA.kind == "p") + 0.5 * DATA.era


@pytest.mark.parametrize(
    ("name", "options", "drivers"),
    [("Lewbel", {}, "a + b"), ("Reliability", {"reliability": 0.9}, None), ("Cumulant", {"order": 3}, None)],
)
@pytest.mark.slow
def test_absorbed_effects_give_the_coefficients_of_dummies(name, options, drivers):
    estimator = getattr(eiv, name)(**options)
    absorbed = eiv.fit(FORMULA + " | kind + era", DATA, estimator, weights="w", demeaning="plain")
    dummies = eiv.fit(FORMULA + " + kind + C(era)", DATA, estimator, weights="w", drivers=drivers)
    assert list(absorbed.params.index) == ["x", "a", "b"]
    assert_allclose(absorbed.params, dummies.params.iloc[:3], rtol=1e-8)
    # Standard errors hold the effects still, which is exact for least squares and close otherwise.
    assert_allclose(absorbed.bse, dummies.bse.iloc[:3], rtol=0.1)
    assert "kind (3 levels), era (5 levels)" in str(absorbed)
    if drivers:
        assert "a, b" in next(line for line in str(absorbed).splitlines() if line.startswith("Drivers"))
        assert_allclose(absorbed.predict(), absorbed.predict(DATA))
        assert_allclose(np.average(absorbed.predict(), weights=DATA.w), np.average(DATA.y, weights=DATA.w))


@pytest.mark.parametrize(("cluster", "vcov"), [("firm", {"CRV1": "firm"}), (None, "iid")])
@pytest.mark.filterwarnings("ignore::DeprecationWarning:pyfixest")
def test_iv_agrees_with_pyfixest(cluster, vcov):
    pyfixest = pytest.importorskip("pyfixest")
    cov = eiv.Textbook(iid=cluster is None, small=True)
    weights = "w" if cluster else None
    options = {"instruments": INSTRUMENTS, "weights": weights, "cluster": cluster, "cov": cov}
    fit = eiv.fit(FORMULA + " | firm + year", DATA, eiv.IV(), **options)
    other = pyfixest.feols("y ~ a + b | firm + year | x ~ u + v", DATA, vcov=vcov, weights=weights)
    assert_allclose(fit.params, other.coef()[fit.params.index], rtol=1e-6)
    assert_allclose(fit.bse, other.se()[fit.params.index], rtol=1e-6)
    assert fit.notes == []


def test_interacted_effects_and_a_control_that_they_absorb():
    data = DATA.assign(size=np.log(DATA.era) + (DATA.kind == "q"))
    other = smf.ols("y ~ x + a + C(era):kind", data).fit(cov_type="HC0")
    for effect in ("era:kind", "era^kind", "C(era):kind"):
        fit = eiv.fit(f"y ~ size + x + a | {effect}", data, eiv.OLS())
        assert fit.notes[0] == "Dropped size: constant within the fixed effects."
        assert_allclose(fit.params, other.params[["x", "a"]], rtol=1e-9)
        assert_allclose(fit.bse, other.bse[["x", "a"]], rtol=1e-8)


def test_notes_on_singletons_and_on_degrees_of_freedom():
    data = DATA.assign(firm=DATA.firm.where(DATA.index > 3, DATA.index + 100))
    fit = eiv.fit("y ~ x + a | firm", data, eiv.OLS(), demeaning="plain")
    assert fit.nobs == 440
    assert "Kept 4 rows that a fixed effect fits exactly" in fit.notes[0]
    assert "10% of the degrees of freedom" in fit.notes[1]
    with pytest.raises(eiv.InputError, match="too few rows.*440 fixed effects"):
        eiv.fit("y ~ x + a | u", DATA, eiv.OLS())
    with pytest.raises(eiv.InputError, match="outcome y is constant within"):
        eiv.fit("y ~ x + a | firm", DATA.assign(y=np.sqrt(DATA.firm)), eiv.OLS())


def test_too_low_a_reliability_names_the_least_that_would_do():
    def residual(formula):
        return smf.wls(formula, DATA, weights=DATA.w).fit().ssr

    least = 1 - residual("x ~ a + b + kind + C(era)") / residual("x ~ 1")
    with pytest.raises(eiv.EstimationError, match=f"reliability of x is too low.*{least:.4g}"):
        eiv.fit(FORMULA + " | kind + era", DATA, eiv.Reliability(0.1), weights="w", demeaning="plain")


def test_the_least_reliability_of_one_of_two_regressors_is_that_with_dummies():
    messages = set()
    for effects in "| kind", "+ kind":
        with pytest.raises(eiv.EstimationError, match="reliability of x .* must exceed") as caught:
            eiv.fit(f"y ~ me(x) + me(a) {effects}", DATA, eiv.Reliability([0.01, 0.7]), demeaning="plain")
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_predict_sets_the_effects_to_their_average():
    fit = eiv.fit("y ~ x + a | firm", DATA, eiv.OLS())
    new = pd.DataFrame({"x": DATA.x.mean() + np.array([0, 2]), "a": DATA.a.mean()})
    table = fit.predict(new, se=True)
    assert_allclose(table.estimate, DATA.y.mean() + np.array([0, 2 * fit.params["x"]]))
    assert_allclose(table.std_error, [0, 2 * fit.bse["x"]], atol=1e-12)
