"""Reading CSV files, beside pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from clock import Result, timed_in_turn
from pyarrow import csv

import jaxeiv as eiv


def _numbers(rows, columns):
    values = np.random.default_rng(0).normal(size=(columns, rows))
    return {f"x{j}": column for j, column in enumerate(values)}


def _survey(rows):
    """Short cells, gaps and text."""
    rng = np.random.default_rng(0)
    columns = {"id": np.arange(rows), "region": rng.choice(["north", "south", "east", "west"], rows)}
    columns |= {f"count{j}": rng.poisson(20, rows) for j in range(4)}
    return columns | {name: pa.array(a.round(2), mask=a > 2) for name, a in _numbers(rows, 4).items()}


def _written(folder, name, columns):
    csv.write_csv(pa.table(columns), path := Path(folder, f"{name}.csv"))
    return path


def read_csv(scale):
    rows = int(1e6 * scale)
    with tempfile.TemporaryDirectory() as folder:
        for work, columns in [
            (f"{rows:,} rows of 10 floats", _numbers(rows, 10)),
            (f"{rows:,} rows of short numbers, gaps and text", _survey(rows)),
            (f"{rows // 500:,} rows of 2,000 floats", _numbers(rows // 500, 2000)),
        ]:
            path = _written(folder, "a", columns)
            calls = [lambda path=path: eiv.read(path), lambda path=path: pd.read_csv(path)]
            (own, ours), (other, theirs) = timed_in_turn(calls, False, least=3)
            pd.testing.assert_frame_equal(own, other)
            details = {"seconds": ours.run, "beside": theirs.run}
            yield Result(f"read, {work}", "times pandas.read_csv", ours.run / theirs.run, 1.25, False, details)

        for work, sizes in ("rows", [(rows // 10, 10), (rows, 10)]), ("columns", [(20, rows // 100), (20, rows // 10)]):
            paths = [_written(folder, str(size), _numbers(*size)) for size in sizes]
            (_, small), (_, large) = timed_in_turn([lambda path=path: eiv.read(path) for path in paths], False, least=1)
            details = {"seconds": large.run, "beside": small.run}
            yield Result(f"read, ten times the {work}", "times as long", large.run / small.run, 12, False, details)
