"""Bias, standard deviation and coverage of `LewbelSystem`: python benchmarks/studies/systems.py [draws].

It exits with 1 if the 95% interval of any coefficient covers less than 0.92 or more than 0.98.
"""

import sys

import jax
import numpy as np

import jaxeiv as eiv

N = 2000
DESIGNS = {
    "normal shocks": (eiv.LewbelSystem(), {}),
    "skewed shocks": (eiv.LewbelSystem(), {"skewed": True}),
    "slopes -1 and 1": (eiv.LewbelSystem("negative"), {"slopes": (-1.0, 1.0)}),
    "uncorrelated errors": (eiv.LewbelSystem(uncorrelated=True), {"common": 0.0}),
}


def simulate(estimator, options, draws):
    def one(key):
        draw = eiv.simulate.supply_and_demand(key, N, **options)
        return eiv.estimate(estimator, draw.y, draw.x, **draw.inputs), draw.truth

    keys = jax.random.split(jax.random.key(0), draws)
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(one, keys))(keys))


def main(draws=1000):
    print(
        "| Design | Bias of the slopes | S.d. | Coverage | Of all coefficients | `overid` rejects | Warned | Failed |"
    )
    print("|---" * 8 + "|")
    passed = True
    for name, (estimator, options) in DESIGNS.items():
        estimates, truth = simulate(estimator, options, draws)
        table = eiv.inference.monte_carlo_table(estimates, truth)
        slopes, coverage = table.iloc[[0, 5]], table.coverage
        rejects = np.sum(estimates.diagnostics["overid"].pvalue < 0.05)
        cells = [
            *(f"{first:.3f}, {second:.3f}" for first, second in (slopes.bias, slopes.std_dev, slopes.coverage)),
            f"{coverage.min():.3f} to {coverage.max():.3f}",
            *(f"{count / draws:.3f}" for count in (rejects, table.warned.max(), table.failed.max())),
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        passed &= coverage.min() >= 0.92 and coverage.max() <= 0.98
    return passed


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
