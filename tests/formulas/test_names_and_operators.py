"""The caller's names come before the built-in ones, and operators mean what they mean in pandas."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panel import assert_same_fit, make_panel

import jaxeiv as eiv

DATA = make_panel()
DATA = DATA.assign(treated=DATA.a > 0, post=DATA.year > 2000, long=DATA.firm + 2**62, bit=DATA.firm % 2)


def fit_in(scope, term, data=DATA):
    return eval("eiv.fit(f'y ~ x + {term}', data, eiv.OLS())", {"eiv": eiv, **scope}, locals())


def with_column(column, data=DATA):
    return eiv.fit("y ~ x + column", data.assign(column=column), eiv.OLS())


@pytest.mark.parametrize(
    ("scope", "term", "column"),
    [
        ({"scale": lambda v: v**3}, "scale(a)", DATA.a**3),
        ({"log": np.log1p}, "log(w)", np.log1p(DATA.w)),
        ({"scale": 4.0}, "I(a * scale)", 4 * DATA.a),
        ({"center": 2.0, "C": 3}, "I((a - center) ** C)", (DATA.a - 2) ** 3),
        ({"center": 2.0}, "center(a * center)", 2 * (DATA.a - DATA.a.mean())),
        ({"log": math.log}, "log(w)", np.log(DATA.w)),
        ({"a": 5.0}, "I(a + 1)", DATA.a + 1),
        ({"k": 2}, "I(a.apply(lambda t: np.abs(t) ** k))", DATA.a**2),
    ],
)
def test_columns_come_first_then_the_callers_names_then_transforms(scope, term, column):
    assert_same_fit(fit_in(scope, term), with_column(column))


@pytest.mark.parametrize(
    "code",
    [
        "treated & post",
        "treated | ~post",
        "treated ^ post",
        "~treated & (b > 0)",
        "a * (treated & post)",
        "bit & treated",
        "a - a[treated].mean()",
        "a.where(post, 0)",
        "long % 3",
        "long == 2**62 + 1",
        "a.groupby(long).transform('mean')",
        "kind < 'r'",
        "kind.map({'p': 1, 'q': 5, 'r': 6})",
        "(kind + 's').str.startswith('qs')",
    ],
)
@pytest.mark.parametrize("booleans", ["bool", "boolean", "bool[pyarrow]", "object"])
def test_code_gives_what_pandas_gives(code, booleans):
    expected = with_column(eval(code, dict(DATA.items())).astype(float))
    fit = fit_in({}, f"I({code})", DATA.astype({"treated": booleans, "post": booleans}))
    assert_same_fit(fit, expected)


def test_new_data_may_write_booleans_as_numbers():
    fit = fit_in({}, "I(~treated)")
    assert_allclose(fit.predict(DATA.astype({"treated": int})), fit.predict())


def test_the_curve_is_drawn_beside_an_operator_on_booleans():
    fit = eiv.fit("y ~ me(x) + I(treated & post)", DATA, eiv.OLS())
    line = eiv.plots.curve(fit).lines[0]
    assert_allclose(np.diff(line.get_ydata()) / np.diff(line.get_xdata()), fit.params["x"])


def test_levels_that_are_left_out_or_new_are_named():
    with pytest.raises(eiv.InputError, match="does not know: 'r'"):
        fit_in({}, "C(kind, levels=['q', 'p'])")
    with pytest.raises(eiv.InputError, match="does not know: 's'"):
        fit_in({}, "kind").predict(DATA.assign(kind="s"))


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("total(treated, post)", 1.0 * DATA.treated + DATA.post),
        ("I(~treated + ~post)", 2.0 - DATA.treated - DATA.post),
        ("I(treated + post - (treated & post))", DATA.treated | DATA.post),
        ("I(one + other)", 1.0 * DATA.treated + DATA.post),
        ("I((a > 0) - (b > 0))", 1.0 * DATA.treated - (DATA.b > 0)),
        ("centred(b, treated)", DATA.b - DATA.b[DATA.treated].mean()),
        (
            "I(~treated.groupby(firm).transform('max') | post)",
            ~DATA.groupby("firm").treated.transform("max") | DATA.post,
        ),
    ],
)
def test_booleans_count_in_arithmetic_and_select_in_brackets(term, column):
    scope = {"total": lambda p, q: p + q, "centred": lambda v, mask: v - v[mask].mean()}
    assert_same_fit(fit_in(scope | {"one": DATA.treated, "other": DATA.post}, term), with_column(column))


def test_logic_on_a_lagged_boolean():
    data = DATA.drop(columns="year")
    expected = with_column((data.treated & ~data.treated.shift(1, fill_value=False))[1:], data)
    assert_allclose(fit_in({}, "I(treated & ~lag(treated))", data.assign(y=data.y[1:])).params, expected.params)


@pytest.mark.parametrize("term", ["I(firm^k)", "I(2^firm)"])
def test_a_caret_on_whole_numbers_is_refused(term):
    with pytest.raises(eiv.InputError, match=r"write \*\*"):
        fit_in({"k": 2}, term)
