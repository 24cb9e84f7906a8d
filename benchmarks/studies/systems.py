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
        estimate = eiv.estimate(estimator, draw.y, draw.x, **draw.inputs)
        low, high = estimate.conf_int().T
        covers = (low <= draw.truth) & (draw.truth <= high)  # a failed draw counts as a miss
        return estimate.params - draw.truth, covers, estimate.diagnostics["overid"].pvalue < 0.05, estimate.warned

    keys = jax.random.split(jax.random.key(0), draws)
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(one, keys, batch_size=10))(keys))


def main(draws=1000):
    print(
        "| Design | Bias of the slopes | S.d. | Coverage | Of all coefficients | `overid` rejects | Warned | Failed |"
    )
    print("|---" * 8 + "|")
    passed = True
    for name, (estimator, options) in DESIGNS.items():
        errors, covers, rejects, warned = simulate(estimator, options, draws)
        slopes, coverage = errors[:, [0, 5]], covers.mean(0)
        pairs = (np.nanmean(slopes, 0), np.nanstd(slopes, 0), coverage[[0, 5]])
        cells = [
            *(f"{first:.3f}, {second:.3f}" for first, second in pairs),
            f"{coverage.min():.3f} to {coverage.max():.3f}",
            *(f"{share.mean():.3f}" for share in (rejects, warned, np.isnan(errors[:, 0]))),
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        passed &= coverage.min() >= 0.92 and coverage.max() <= 0.98
    return passed


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
