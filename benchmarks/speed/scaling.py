"""How time and memory grow, and what the command costs. Each function takes a scale and yields results."""

import json
import os
import tempfile
from functools import cache, partial
from pathlib import Path

import designs
import jax
import numpy as np
import pandas as pd
from clock import IMPORTS, Result, checked, plain_pass, timed_in_turn, timed_process, with_cache
from first_call import CASES

import jaxeiv as eiv

HERE = Path(__file__).resolve().parent
METHODS = ["ols", "iv --instruments second", "reliability:0.85", "lewbel", "cumulant", "igmm"]


def _timed_fits(estimator, data_sets):
    on_device = jax.device_put(data_sets)
    outcomes = timed_in_turn([partial(eiv.estimate, estimator, **arrays) for arrays in on_device], least=5)
    for (estimate, timing), arrays in zip(outcomes, on_device, strict=True):
        checked(estimate)
        yield timing._asdict() | {"plain_pass": plain_pass(arrays)}


def rows(scale):
    """Ten times the rows. With clusters, each has 100 rows, in no order."""
    linear, bumps = cache(partial(designs.heteroskedastic, controls=3)), cache(partial(designs.simulated, "bump_curve"))
    cases = [
        (eiv.OLS(), linear),
        (eiv.IV(), partial(linear, instrument=True)),
        (eiv.Reliability(0.85), linear),
        (eiv.Lewbel(), linear),
        (eiv.LewbelSystem(), cache(partial(designs.simulated, "supply_and_demand"))),
        (eiv.Cumulant(5), linear),
        (eiv.IGMM(), linear),
        (eiv.Polynomial(3), cache(partial(designs.simulated, "replicated_polynomial", cubic=True))),
        (eiv.WangHsiao(designs.bump, designs.BUMP_START), bumps),
        (eiv.Sieve(designs.bump, designs.BUMP_START), bumps),
    ]
    n = int(1e5 * scale)
    codes = {size: np.random.default_rng(0).permutation(size) // 100 for size in (n, 10 * n)}
    for estimator, design in cases:
        for clustered in (False, True):
            data_sets = [design(size) | {"cluster": cluster if clustered else None} for size, cluster in codes.items()]
            small, large = _timed_fits(estimator, data_sets)
            work = f"{estimator}{', clustered' * clustered}, {n:,} to {10 * n:,} rows"
            details = {"smaller": small, "jaxeiv": large}
            yield Result(work, "times as long", large["run"] / small["run"], 12, False, details)


def controls(scale):
    """Ten times the controls may cost a hundred times as much."""
    n = int(1e5 * scale)
    for estimator in (eiv.OLS(), eiv.Lewbel(), eiv.Cumulant(5), eiv.IGMM()):
        narrow, wide = _timed_fits(estimator, [designs.heteroskedastic(n, k) for k in (10, 100)])
        work, details = f"{estimator}, 10 to 100 controls, {n:,} rows", {"smaller": narrow, "jaxeiv": wide}
        yield Result(work, "times as long", wide["run"] / narrow["run"], 100, False, details)


def memory(scale):
    """Each estimator gets a process of its own, since a peak is never forgotten."""
    n = int(1e8 * scale)
    for name in ("Lewbel", "Cumulant", "IGMM"):
        found = json.loads(timed_process(str(HERE / "memory.py"), name, str(n))[0])
        beyond = (found["peak_bytes"] - found["array_bytes"]) / 1e9
        yield Result(f"{name}(), {n:,} rows of 4 columns", "GB beyond the arrays", beyond, 1, False, found)


def first_call(scale):
    """The wait for the compiler, beside that of the checkout in the variable JAXEIV_BESIDE, if it is set."""
    other = os.environ.get("JAXEIV_BESIDE")
    environments = [os.environ] + ([os.environ | {"PYTHONPATH": str(Path(other).resolve())}] if other else [])
    for name, most in zip(CASES, (2.95, 4.25, 13), strict=True):
        arguments = str(HERE / "first_call.py"), name, str(int(1e6 * scale))
        runs = [
            [json.loads(timed_process(*arguments, env=env)[0])["compile"] for env in environments] for _ in range(3)
        ]
        ours, *theirs = np.median(runs, axis=0).tolist()
        yield Result(f"{name}, first call", "seconds of compiling", ours, most, False, {"runs": runs})
        for seconds in theirs:
            yield Result(
                f"{name}, first call", "times the other checkout's", ours / seconds, 0.5, False, {"runs": runs}
            )


def command(_):
    """A first run finds an empty compile cache. The imports are timed again beside each method."""
    data = designs.heteroskedastic(3000, 3, instrument=True)
    table = pd.DataFrame(data["controls"], columns=list("abc"))
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "data.csv"))
        table.assign(y=data["y"], x=data["x"], second=data["instruments"]).to_csv(path, index=False)
        timed_process("-c", IMPORTS)
        for number, method in enumerate(METHODS):
            environment = with_cache(Path(folder, f"cache{number}"))
            arguments = ["-m", "jaxeiv", "fit", path, "y ~ me(x) + a + b + c", "--method", *method.split()]
            first = timed_process(*arguments, env=environment)[1]
            pairs = [(timed_process("-c", IMPORTS)[1], timed_process(*arguments, env=environment)[1]) for _ in range(2)]
            imports, again = np.mean(pairs, axis=0).tolist()
            for when, seconds, target in (("first ever", first, 4), ("repeated", again, 2)):
                work = f"jaxeiv fit --method {method.split()[0]}, 3,000 rows, {when}"
                details = {"seconds": seconds, "beside": imports}
                yield Result(work, "times as long as the imports", seconds / imports, target, False, details)
