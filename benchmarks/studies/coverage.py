"""Bias, error and coverage of every estimator: python benchmarks/studies/coverage.py [--cells REGEX] [--draws N].

It prints a table, writes coverage.json and coverage.png, and exits with 1 if a cell misses a target. Coverage is that
of `Estimate.conf_int`, and a failed fit is a miss. Draw i of a design is the same whatever the options are.
"""

import argparse
import json
import re
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from coverage_cells import CELLS
from coverage_designs import ROWS
from coverage_fits import Call
from coverage_plot import plot
from tqdm import tqdm

import jaxeiv as eiv  # isort: skip
import jax  # isort: skip
from jaxeiv.engine.compiling.options import compiler_options  # isort: skip

BATCH = 50
COLUMNS = (
    "bias",
    "rmse",
    "coverage",
    "textbook",
    "lowest_coverage",
    "overid_rejects",
    "warned",
    "failed",
    "quiet_miss",
)
QUICK_COMPILE = compiler_options()
_PROGRAMS = {}


def _keys(seed, stream, batch):
    return jax.random.split(jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), stream), batch), BATCH)


@cache
def _simulator(design):
    return jax.jit(jax.vmap(lambda key: design(key, ROWS)), compiler_options=QUICK_COMPILE)


@cache
def _simulated(design, seed, batch):
    return _simulator(design)(_keys(seed, 0, batch))


@cache
def _sampler(sampling, n):
    return jax.jit(jax.vmap(lambda key, draw: sampling(key, draw, n)), compiler_options=QUICK_COMPILE)


def data_of(cell, seed, batch):
    return _sampler(cell.sampling, cell.n)(_keys(seed, 1, batch), _simulated(cell.design, seed, batch))


def _fit(estimator, draw, cov):
    if isinstance(estimator, Call):
        return estimator.fn(draw, cov)
    return eiv.estimate(estimator, draw.y, draw.x, **draw.inputs, cov=cov)


def _program(estimator):
    """Both fits of a batch of draws, as one program."""

    def fit(draw):
        default, textbook = (_fit(estimator, draw, cov) for cov in ("robust", "textbook"))
        return default, (textbook.bse, textbook.df)

    if id(estimator) not in _PROGRAMS:
        _PROGRAMS[id(estimator)] = jax.jit(lambda draws: jax.lax.map(fit, draws), compiler_options=QUICK_COMPILE)
    return _PROGRAMS[id(estimator)]


_intervals = jax.jit(eiv.Estimate.conf_int)


def run_batch(cell, seed, batch):
    """What the figures need from each draw."""
    draws = data_of(cell, seed, batch)
    fits, (textbook_bse, textbook_df) = jax.device_get(_program(cell.estimator)(draws))
    truth = np.asarray(draws.truth)

    def flat(tree):
        return np.column_stack(jax.tree.leaves(tree))[:, : truth.shape[1]]

    def covers(bse, df):
        low, high = np.moveaxis(np.asarray(_intervals(replace(fits, bse=bse, df=df)))[:, : truth.shape[1]], -1, 0)
        return (low <= truth) & (truth <= high)  # false for the NaN of a failed fit

    return {
        "error": flat(fits.params) - truth,
        "se": flat(fits.bse),
        "df": fits.df,
        "covers": covers(fits.bse, fits.df),
        "textbook_covers": covers(textbook_bse, textbook_df),
        "code": fits.status.code,
        **{f"pvalue:{name}": test.pvalue for name, test in fits.diagnostics.items()},
        **{f"concern:{name}": concern.raised for name, concern in fits.concerns.items()},
    }


def run_cell(cell, draws, seed, keep, bar):
    """At least ``draws`` draws, in whole batches. Those already in the folder ``keep`` are not run again."""
    first = next(other for other in CELLS if other.experiment == cell.experiment)
    path = keep / (re.sub(r"\W+", "-", f"{first.name} {seed}") + ".npz")
    raw = dict(np.load(path)) if path.exists() else {}
    done = len(raw.get("code", ()))
    bar.update(min(done, draws))
    for batch in range(done // BATCH, draws // BATCH):
        new = run_batch(cell, seed, batch)
        raw = {name: np.concatenate([raw[name], new[name]]) for name in new} if raw else new
        np.savez(path, **raw)
        bar.update(BATCH)
    return raw


def summarise(cell, raw):
    ok, covers = raw["code"] == 0, raw["covers"][:, cell.term]
    error = raw["error"][ok, cell.term]
    concerns = {name.removeprefix("concern:"): raised & ok for name, raised in raw.items() if "concern:" in name}
    warned = np.any([np.zeros_like(ok), *concerns.values()], axis=0)
    figures = {
        "bias": error.mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "coverage": covers.mean(),
        "textbook": raw["textbook_covers"][:, cell.term].mean(),
        "lowest_coverage": raw["covers"].mean(0).min(),
        "overid_rejects": np.mean(raw["pvalue:overid"][ok] < 0.05) if "pvalue:overid" in raw else None,
        "warned": warned.mean(),
        "failed": np.mean(~ok),
        "quiet_miss": np.mean(~covers & ~warned & ok),
    }
    return {
        "cell": cell.name,
        "draws": len(ok),
        **{name: value and round(float(value), 4) for name, value in figures.items()},
        "warnings": {name: round(raised.mean(), 4) for name, raised in concerns.items() if raised.any()},
        "published": cell.published,
        "missed": [name for name, (low, high) in cell.targets.items() if not low <= figures[name] <= high],
    }


def report(results):
    """Print the table, and return whether every target is met."""
    print("| cell | draws |", " | ".join(COLUMNS), "| missed |\n" + "|---" * (len(COLUMNS) + 3) + "|")
    for row in results:
        figures = ("" if row[name] is None else f"{row[name]:.3f}" for name in COLUMNS)
        print(f"| {row['cell']} | {row['draws']} |", " | ".join(figures), "|", ", ".join(row["missed"]), "|")
    ratios = [
        row["rmse"] / np.hypot(*row["published"][:2])
        for row in results
        if re.match("ben-moshe/IGMM/.* errors", row["cell"])
    ]
    if ratios:
        print(f"\nIGMM's error over Ben-Moshe's: {min(ratios):.2f} to {max(ratios):.2f}, mean {np.mean(ratios):.2f}")
    return not any(row["missed"] for row in results) and (not ratios or np.mean(ratios) < 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", default="", help="a regular expression for names such as shapes/IGMM/uniform/2000")
    parser.add_argument("--draws", type=int, default=1000, help=f"for each cell, a multiple of {BATCH}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for coverage.json and coverage.png")
    parser.add_argument("--keep", type=Path, help="a folder that keeps each draw's result, for a later run to add to")
    options = parser.parse_args()
    cells = [cell for cell in CELLS if re.search(options.cells, cell.name)]
    if not cells or options.draws < (0 if options.keep else 1) or options.draws % BATCH:
        parser.error(f"--cells must match a cell's name, and --draws must be a positive multiple of {BATCH}")

    results = []
    with TemporaryDirectory() as scratch, tqdm(total=len(cells) * options.draws, unit="draw") as bar:
        keep = options.keep or Path(scratch)
        for folder in (options.out, keep):
            folder.mkdir(parents=True, exist_ok=True)
        for cell in cells:
            bar.set_description(cell.name)
            if raw := run_cell(cell, options.draws, options.seed, keep, bar):
                results.append(summarise(cell, raw))
    (options.out / "coverage.json").write_text("[\n" + ",\n".join(map(json.dumps, results)) + "\n]\n")
    plot(results, options.out / "coverage.png")
    return report(results)


if __name__ == "__main__":
    sys.exit(not main())
