"""How long a user waits in a new process. Each function takes a scale and yields the medians of a few rounds."""

import json
import tempfile
from pathlib import Path

import numpy as np
import optax
import psutil
from clock import IMPORTS, Result, checked, timed_process, with_cache
from numpy.testing import assert_allclose

import jaxeiv as eiv

HERE = Path(__file__).resolve().parent
ROUNDS = 5


def _fits(method, folder, fewest=1, most=12):
    arguments = str(HERE / "specifications.py"), method, str(fewest), str(most)
    printed, seconds = timed_process(*arguments, env=with_cache(folder))
    return json.loads(printed) | {"process": seconds}


def _ratio(work, measure, pairs, target):
    ours, theirs = np.transpose(pairs)
    details = {"seconds": np.median(ours), "beside": np.median(theirs), "rounds": pairs}
    return Result(work, measure, float(np.median(ours / theirs)), target, False, details)


def specifications(_):
    """Twelve specifications on 3,010 rows, as one whole process."""
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            rounds.append([_fits(method, folder) for method in ("IV", "IV", "linearmodels", "Lewbel", "Cumulant")])
        assert_allclose(rounds[-1][1]["results"], rounds[-1][2]["results"], rtol=1e-6)
    measure = "times linearmodels' time"
    for work, place, target in [
        ("IV, empty", 0, 2),
        ("IV, filled", 1, 1.25),
        ("Lewbel, empty", 3, 3),
        ("Cumulant(4), empty", 4, 3),
    ]:
        pairs = [(one[place]["process"], one[2]["process"]) for one in rounds]
        yield _ratio(f"Twelve specifications, {work} cache", measure, pairs, target)
    pairs = [[np.median(one[place]["seconds"][1:]) for place in (0, 2)] for one in rounds]
    yield _ratio("A further IV specification", measure, pairs, 2)


def first_igmm(_):
    pairs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            pairs.append((_fits("IGMM", folder, 3, 3)["process"], timed_process("-c", IMPORTS)[1]))
    yield _ratio("A first IGMM fit, empty cache", "times as long as the imports", pairs, 3)


def first_million(scale):
    n, pairs = int(1e6 * scale), []
    for _ in range(3):
        runs = [timed_process(str(HERE / "first_million.py"), name, str(n)) for name in ("jaxeiv", "pyfixest")]
        ours, theirs = (json.loads(printed) for printed, _ in runs)
        assert_allclose(ours["slope"], theirs["slope"], rtol=1e-6)
        pairs.append((ours["seconds"], theirs["seconds"]))
    yield _ratio(f"A first Lewbel fit of {n:,} rows, compile included", "times pyfixest's time", pairs, 1)


def many_functions(_):
    """500 fits, each with a new function, a new array that it closes over, and a new optimizer."""
    y, held = np.random.default_rng(0).normal(size=500), []
    for shift in np.linspace(0, 1, 520)[:, None]:
        checked(eiv.gmm(lambda mean, y: y + shift - mean, 0.0, y, optimizer=optax.adam(0.1)))  # noqa: B023
        held.append(psutil.Process().memory_info().rss / 1e6)
    yield Result("500 fits with new functions", "MB of growth", max(held[-1] - held[19], 0.0), 10, False, {})
