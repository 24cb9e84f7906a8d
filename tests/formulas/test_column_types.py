"""A column means the same from pandas, polars, Arrow and a file."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panel import assert_same_fit, make_panel
from pyarrow import parquet

import jaxeiv as eiv

DATA = make_panel()
DAYS = [datetime.date(2020, month, 15) for month in (9, 2, 11, 5)]
KINDS = {  # the levels, their types in Arrow and pandas, and terms
    "date": (DAYS, pa.date32(), "datetime64[ns]", ["c", "C(c)", "I(c.dt.month)", "I(c > '2020-06-01')"]),
    "text": (["n", "k", "t"], pa.string(), "string", ["c", "C(c)", "c:a", "I(c == 'n')"]),
    "category": (["n", "k", "t"], pa.dictionary(pa.int32(), pa.string()), "category", ["c", "C(c)", "I(c == 'n')"]),
    "boolean": ([True, False], pa.bool_(), "boolean", ["c", "C(c)", "I(~c)", "I(c & (a > 0))"]),
    "integer": ([30, -4, 100], pa.int8(), "Int8", ["c", "C(c)", "I(c**2)"]),
    "decimal": ([decimal.Decimal(v) for v in ("2.50", "0.25", "-1.00")], pa.decimal128(5, 2), "Float64", ["c", "C(c)"]),
}


def sources(kind, values, folder):
    _, arrow_type, pandas_type, _ = KINDS[kind]
    numbers = DATA[["y", "x", "a"]]
    table = pa.table(
        {**{name: column.to_numpy() for name, column in numbers.items()}, "c": pa.array(values, arrow_type)}
    )
    parquet.write_table(table, folder / "table.parquet")
    objects = numbers.assign(c=pd.Series(values, dtype=object))
    objects.to_csv(folder / "table.csv", index=False)
    return {
        "pandas": objects.astype({"c": float if kind == "decimal" else object}).astype({"c": pandas_type}),
        "objects": objects,
        "pandas on Arrow": table.to_pandas(types_mapper=pd.ArrowDtype),
        "Arrow": table,
        "polars": pl.from_arrow(table),
        "lazy polars": pl.from_arrow(table).lazy(),
        "dict of polars": pl.from_arrow(table).to_dict(),
        "Parquet": folder / "table.parquet",
        "CSV": folder / "table.csv",
    }


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=st.integers(0, 99), gaps=st.booleans(), data=st.data())
def test_every_source_gives_the_same_fit(kind, seed, gaps, data, tmp_path_factory):
    levels, _, _, terms = KINDS[kind]
    choices = np.random.default_rng(seed).integers(0, len(levels) + gaps, len(DATA))
    tables = sources(kind, [[*levels, None][at] for at in choices], tmp_path_factory.mktemp("sources"))
    formula = f"y ~ x + {data.draw(st.sampled_from(terms))}"
    expected = eiv.fit(formula, tables["pandas"], eiv.OLS())
    for name, table in tables.items():
        fit = eiv.fit(formula, table, eiv.OLS())
        assert_same_fit(fit, expected)
        assert fit.notes == expected.notes, name
        if (name, kind, gaps) != ("CSV", "integer", True):  # there the levels are written 30.0
            assert list(fit.params.index) == list(expected.params.index), name
        assert_allclose(expected.predict(table), fit.predict(tables["pandas"]), rtol=1e-9, err_msg=name)


def test_an_order_of_categories_is_kept():
    order = ["r", "p", "q"]
    frame = DATA.astype({"kind": pd.CategoricalDtype(order)})
    enum = pl.DataFrame({"y": DATA.y.to_numpy(), "kind": pl.Series(list(DATA.kind), dtype=pl.Enum(order))})
    for table in frame, pa.Table.from_pandas(frame), enum:
        assert list(eiv.fit("y ~ kind", table, eiv.OLS()).params.index) == ["kind[T.p]", "kind[T.q]", "Intercept"]


def test_gmm_takes_booleans_and_decimals_from_any_frame():
    flag, amount = (DATA.a > 0).tolist(), [decimal.Decimal(int(firm)) / 4 for firm in DATA.firm]
    columns = {"flag": flag, "amount": amount}
    for table in pd.DataFrame(columns), pl.DataFrame(columns), pa.table(columns):
        estimate = eiv.gmm(lambda mean, row: ~row["flag"] * row["amount"] - mean, 0.0, table)
        assert_allclose(estimate.params, np.mean((DATA.a <= 0) * DATA.firm / 4))


@pytest.mark.parametrize("day", [DAYS[1], pd.Timestamp(DAYS[1])])
@pytest.mark.parametrize("term", ["I(c == day)", "I(c.isin(days))"])
def test_a_date_is_found_whatever_type_either_side_has(day, term, tmp_path):
    days, chosen = {day}, np.arange(len(DATA)) % 4  # noqa: F841
    expected = eiv.fit("y ~ x + d", DATA.assign(d=chosen == 1), eiv.OLS())
    for table in sources("date", [DAYS[at] for at in chosen], tmp_path).values():
        assert_same_fit(eiv.fit(f"y ~ x + {term}", table, eiv.OLS()), expected)


def test_gmm_ignores_odd_columns_and_refuses_a_sum_that_would_be_logical():
    table = pd.DataFrame({"flag": DATA.a > 0, 2001: DATA.a, "huge": [10**20] * len(DATA)})
    assert_allclose(eiv.gmm(lambda mean, row: row[2001] - mean, 0.0, table).params, DATA.a.mean())
    with pytest.raises(eiv.InputError, match="write 1 - a for ~a"):
        eiv.gmm(lambda mean, row: (row["flag"] + row["flag"]) * 1.0 + ~row["flag"] - mean, 0.0, table)
