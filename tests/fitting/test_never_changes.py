"""A fit shares nothing with its caller, and can be stored whatever its formula holds."""

import copy
import pickle
import subprocess
import sys
import threading
from types import ModuleType, SimpleNamespace

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panel import make_panel

import jaxeiv as eiv

DATA = make_panel()
CUTOFF = [0.5]


def capped(values):
    return np.minimum(values, CUTOFF[0])


def shown(fit):
    removal = fit.influential("x", rows=2)
    tables = [fit.params, fit.predict(), fit.predict(DATA[:9]), fit.influence(), removal.changes, removal.refit.params]
    return [str(fit), *(pd.DataFrame(table).to_csv() for table in tables)]


@pytest.mark.parametrize("source", [dict, lambda a: pd.DataFrame(a, copy=False), pl.DataFrame, pa.table])
def test_changing_the_data_changes_no_fit(source):
    arrays = {name: DATA[name].to_numpy(copy=True) for name in ("y", "x", "a", "w", "firm")}
    data, fits = source(arrays), []
    for _ in range(2):
        fits.append(eiv.fit("y ~ me(x) + a", data, eiv.OLS(), weights="w", cluster="firm"))
    before = shown(fits[0])
    if isinstance(data, pd.DataFrame):
        data.index.name = "renamed"
        data.loc[data.x > 0.5, "x"] = 0.5
    for array in arrays.values():
        array[::2] = 1
    assert shown(fits[1]) == before


def test_changing_what_the_formula_read_changes_no_fit(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "CUTOFF", [0.5])
    knots, codes, offset = [-0.5, 0.5], {"p": 1, "q": 2, "r": 4}, DATA.v.copy()
    settings = SimpleNamespace(power=2)
    formula = "y ~ x + bs(a, knots=knots) + I(kind.map(codes)) + I(u - offset) + I(b**settings.power) + capped(v)"
    fit = eiv.fit(formula, DATA, eiv.OLS())
    before = shown(fit)
    knots[0], codes["p"], offset[:], settings.power, CUTOFF[0] = -1.0, 7, 0.0, 3, -1.0
    assert shown(fit) == shown(pickle.loads(pickle.dumps(fit))) == before


def test_a_function_in_a_formula_still_acts_on_the_callers_objects():
    rng = np.random.default_rng(0)

    def jitter(values):
        return values + rng.normal(size=len(values))

    first, second = eiv.fit("y ~ jitter(x)", DATA, eiv.OLS()), eiv.fit("y ~ jitter(x)", DATA, eiv.OLS())
    assert first.params.iloc[0] != second.params.iloc[0]


def test_changing_what_a_fit_handed_out_changes_no_fit():
    fit = eiv.fit("y ~ me(x) + a", DATA.assign(a=DATA.a.shift(1)), eiv.IV(), instruments="u + v")
    before = str(fit)
    for table in fit.params, fit.bse, fit.diagnostics, fit.cov_params():
        table.iloc[0] = 99.0
    fit.notes.clear()
    fit.warnings.append("doubt")
    with pytest.raises(ValueError, match="read-only"):
        fit.estimate.cov[0, 0] = 0
    assert str(fit) == before


def test_changing_an_array_right_after_a_call_changes_no_estimate():
    y, x = np.random.default_rng(0).normal(size=(2, 2**17))
    expected = np.polyfit(x, y, 1)
    eiv.estimate(eiv.OLS(), y, x)
    estimate = eiv.estimate(eiv.OLS(), y, x)
    y[:] = x
    assert_allclose(estimate.params, expected, atol=1e-12)


@pytest.mark.parametrize("term", ["pd.cut(a, [-9, 0, 1, 9])", "halved(a)", "I(a.apply(lambda t: np.abs(t) + shift))"])
def test_a_fit_is_stored_and_copied_whatever_its_formula_holds(term):
    halved, shift = (lambda values: values / 2), 1.5  # noqa: F841
    fit = eiv.fit(f"y ~ x + {term}", DATA, eiv.OLS())
    for other in pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit), copy.copy(fit):
        assert_array_equal(other.predict(DATA[:20]), fit.predict(DATA[:20]))


def test_a_stored_fit_brings_its_functions_to_another_process(tmp_path):
    fit = eiv.fit("y ~ x + capped(a)", DATA, eiv.OLS())
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    script = "import pickle; print(pickle.load(open('fit', 'rb')).predict({'x': [1.0], 'a': [3.0]}).iloc[0])"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert_allclose(float(done.stdout), fit.params @ [1, 0.5, 1])


def test_what_cannot_be_pickled_is_reported_and_the_rest_opens():
    lock = threading.Lock()

    def guarded(values):
        with lock:
            return values**2

    fit = eiv.fit("y ~ x + guarded(a)", DATA, eiv.OLS())
    with pytest.warns(UserWarning, match="guarded cannot be pickled"):
        opened = pickle.loads(pickle.dumps(fit))
    assert str(opened) == str(fit)
    with pytest.raises(eiv.InputError, match="guarded, which was not restored"):
        opened.predict(DATA)


def test_a_fit_keeps_no_table_that_its_formula_only_seems_to_name():
    df = pd.DataFrame(np.zeros((10**5, 10)))  # noqa: F841
    assert len(pickle.dumps(eiv.fit("y ~ x + bs(a, df=4)", DATA, eiv.OLS()))) < 10**6


@pytest.mark.slow
def test_a_curve_keeps_the_values_that_it_read():
    unit = np.ones(1)
    estimator = eiv.Sieve(lambda x, b: b[0] + b[1] * x * unit[0], jnp.ones(2), 2, optimizer=optax.lbfgs())
    fit = eiv.fit("y ~ me(x)", DATA.assign(y=DATA.y - DATA.a), estimator, instruments="u + v")
    unit[0] = 5.0
    for one in fit, pickle.loads(pickle.dumps(fit)):
        assert_allclose(one.predict({"x": [2.0]}), fit.params @ [1, 2])


class Settings:
    unit = 2.0

    def __call__(self, values):
        return values * CUTOFF[0]


@pytest.mark.parametrize("term", ["each(a)", "I(kind.map(codes.get))", "by_class(a)", "instance(a)", "own.scaled(a)"])
def test_state_behind_wrappers_classes_and_modules_is_kept_too(term, monkeypatch):
    own = ModuleType("own")
    exec("__file__ = 'own.py'; unit = 2.0; scaled = lambda values: values * unit", vars(own))
    codes = {"p": 1, "q": 2, "r": 4}
    scope = {
        "each": np.vectorize(lambda v: v * own.unit),
        "by_class": lambda v: v * Settings.unit,
        "instance": Settings(),
    }
    fit = eval("eiv.fit(f'y ~ x + {term}', DATA, eiv.OLS())", globals() | scope, locals())
    before = fit.predict(DATA)
    own.unit = codes["p"] = 7
    monkeypatch.setattr(Settings, "unit", 7)
    monkeypatch.setitem(globals(), "CUTOFF", [7])
    for one in fit, pickle.loads(pickle.dumps(fit)):
        assert_array_equal(one.predict(DATA), before)
