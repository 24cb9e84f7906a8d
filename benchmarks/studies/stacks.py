"""Coverage, precision and the tests of stacked conditions: python benchmarks/studies/stacks.py [draws].

It exits with 1 if two valid sets cover outside 0.92 to 0.97 at n = 2,000, are less precise than the better of them at
n = 20,000, or if an invalid third set passes its own test in more than a tenth of the draws.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import jaxeiv as eiv

LEWBEL, THIRD = eiv.Lewbel(), eiv.Cumulant(3)
BOTH = eiv.GMM(LEWBEL, THIRD)
THREE = eiv.GMM(LEWBEL, THIRD, eiv.IV())
SPELLS = np.repeat([2, 4, 8], [350, 125, 100])  # 2,000 rows


def cross_section(rng, n, shift=0.0, effect=0.0):
    """A skewed true regressor whose variance rises with z1. The instrument ``bad`` is related to the shock."""
    z1, z2, error, shock, again, other = rng.normal(size=(6, n))
    z1 = z1 + shift
    true = 0.5 * (z1 + effect) + np.exp(0.3 * z1) * (rng.gamma(4.0, size=n) - 4) / 2
    columns = {"y": true + z1 + z2 + effect + shock, "x": true + 0.7 * error, "z1": z1, "z2": z2}
    return columns | {"good": true + 2 * again, "bad": true + 2 * other + 0.5 * shock}


def by_arrays(estimator, n, instrument=None):
    def fit(rng):
        data = cross_section(rng, n)
        inputs = {"controls": np.column_stack([data["z1"], data["z2"]]), "instruments": data.get(instrument)}
        return eiv.estimate(estimator, data["y"], data["x"], **inputs)

    return fit


def in_panel(estimator):
    """Firms that last longer have a larger z1."""
    firm = np.repeat(np.arange(len(SPELLS)), SPELLS)

    def fit(rng):
        data = cross_section(rng, len(firm), (SPELLS[firm] - 5) / 4, rng.normal(size=len(SPELLS))[firm])
        return eiv.fit(
            "y ~ me(x) + z1 + z2 | firm", pd.DataFrame(data | {"firm": firm}), estimator, cluster="firm"
        ).estimate

    return fit


DESIGNS = {
    "Lewbel, n = 2,000": by_arrays(eiv.GMM(LEWBEL), 2000),
    "Cumulant(3), n = 2,000": by_arrays(eiv.GMM(THIRD), 2000),
    "Both, n = 2,000": by_arrays(BOTH, 2000),
    "Both, in a panel": in_panel(BOTH),
    "Lewbel and Cumulant(4), n = 2,000": by_arrays(eiv.GMM(LEWBEL, eiv.Cumulant(4)), 2000),
    "Lewbel and Cumulant(4), in a panel": in_panel(eiv.GMM(LEWBEL, eiv.Cumulant(4))),
    "Lewbel, n = 20,000": by_arrays(eiv.GMM(LEWBEL), 20_000),
    "Cumulant(3), n = 20,000": by_arrays(eiv.GMM(THIRD), 20_000),
    "Both, n = 20,000": by_arrays(BOTH, 20_000),
    "Both and a valid instrument, n = 2,000": by_arrays(THREE, 2000, "good"),
    "Both and an invalid instrument, n = 2,000": by_arrays(THREE, 2000, "bad"),
}


def one_draw(fit, seed):
    estimate = jax.device_get(fit(np.random.default_rng(seed)))
    low, high = np.asarray(estimate.conf_int())[0]
    tests = {name: float(test.pvalue < 0.05) for name, test in estimate.diagnostics.items()}
    found = {"slope": float(np.asarray(estimate.params)[0]), "covers": low <= 1 <= high}  # a failed draw is a miss
    return found | tests | {"weak": bool(estimate.concerns["weak"].raised)}


def main(draws=1000):
    warnings.simplefilter("ignore", eiv.IdentificationWarning)
    print("| Conditions | Bias | S.d. | Coverage | `overid` rejects | `overid[IV]` rejects | Called weak |")
    print("|---" * 7 + "|")
    results = {}
    for name, fit in DESIGNS.items():
        results[name] = found = pd.DataFrame([one_draw(fit, seed) for seed in range(draws)])
        shares = (
            f"{found[key].mean():.3f}" if key in found else "" for key in ("covers", "overid", "overid[IV]", "weak")
        )
        print(f"| {name} | {found.slope.mean() - 1:.4f} | {found.slope.std():.4f} | {' | '.join(shares)} |", flush=True)
    covers = all(0.92 <= results[f"Both, {where}"].covers.mean() <= 0.97 for where in ("n = 2,000", "in a panel"))
    *singles, both = (results[f"{name}, n = 20,000"].slope.std() for name in ("Lewbel", "Cumulant(3)", "Both"))
    return covers and both <= min(singles) and results[list(DESIGNS)[-1]]["overid[IV]"].mean() >= 0.9


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
