"""IGMM's standard errors on real data: python benchmarks/studies/investment.py FOLDER [refits].

FOLDER holds Erickson and Whited's investment_1992_1995.csv and investment_panel.dta. For each year from 1992 to 1995,
investment is regressed on Tobin's q and cash flow, and again with Poisson counts. It exits with 1 unless every fit
converges and its standard error is within a factor of 2 of the refits' interquartile range over 1.349.
"""

import sys
from pathlib import Path

import numpy as np
from tqdm import trange

import jaxeiv as eiv

FILES = {"investment_1992_1995.csv": ("year", "cf"), "investment_panel.dta": ("fyear", "cfk")}


def main(folder, refits=400):
    samples = {}
    for name, (year, cash_flow) in FILES.items():
        data = eiv.read(Path(folder) / name)
        samples |= {
            (name, t): data.loc[data[year] == t, ["ik", "q", cash_flow]].to_numpy(float) for t in range(1992, 1996)
        }
    size, rng, passed = max(map(len, samples.values())), np.random.default_rng(0), True

    def fit(rows, counts):
        """Rows of count 0 bring every year to one size, so one program serves them all."""
        y, x, cash_flow, counts = np.pad(np.column_stack([rows, counts]), ((0, size - len(rows)), (0, 0))).T
        return eiv.estimate(eiv.IGMM(), y, x, controls=cash_flow, counts=counts)

    print(
        "| File | Year | Firms | q | Standard error | IQR/1.349 | Ratio | Failed refits | Warnings |\n"
        + "|---" * 9
        + "|"
    )
    for (name, year), rows in samples.items():
        found = fit(rows, np.ones(len(rows)))
        slopes = np.array([fit(rows, rng.poisson(size=len(rows))).params[0] for _ in trange(int(refits), leave=False)])
        spread = np.subtract(*np.nanpercentile(slopes, [75, 25])) / 1.349
        slope, se, warnings = (
            found.params[0],
            found.bse[0],
            [k for k, concern in found.concerns.items() if concern.raised],
        )
        print(
            f"| {name} | {year} | {len(rows)} | {slope:.4f} | {se:.4f} | {spread:.4f} | {se / spread:.2f} "
            f"| {np.isnan(slopes).sum()} | {', '.join(warnings)} |",
            flush=True,
        )
        passed &= bool(found.ok) and 0.5 <= se / spread <= 2
    return passed


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]) if len(sys.argv) > 1 else __doc__)
