"""Coverage for moments with steps, with and without clusters: python benchmarks/studies/steps.py [--draws 1000].

Clusters have five rows. A common part makes up 0.3 of the variance of each normal variable behind a row.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxeiv as eiv

SIZE, COMMON = 5, 0.3


def trimmed_mean(normals):
    return (lambda mean, y: (y - mean) * (jnp.abs(y - mean) < 1.5)), jnp.zeros(1), normals[:, 0], [0.0]


def share_below_the_mean(normals):
    def moments(params, y):
        return jnp.array([(y < params[1]) - params[0], y - params[1]])

    return moments, jnp.zeros(2), -norm.logcdf(normals[:, 0]), [1 - np.exp(-1), 1.0]


def quantile_by_instruments(normals, level=0.5):
    error, z = normals[:, 0], normals[:, 1:3]
    x = z.sum(1) / np.sqrt(2) + 0.5 * error + 0.5 * normals[:, 3]

    def moments(params, row):
        y, x, z = row
        return jnp.append(z, 1.0) * (level - (y < params[0] * x + params[1]))

    return moments, jnp.zeros(2), (1 + x + error, x, z), [1.0, 1 + norm.ppf(level)]


DESIGNS = {
    "Trimmed mean": trimmed_mean,
    "Share below the mean": share_below_the_mean,
    "Median regression by instruments": quantile_by_instruments,
    "The same at the 0.9 quantile": lambda normals: quantile_by_instruments(normals, 0.9),
}


def cell(design, clustered, rows, draws):
    """For the first parameter: the bias in standard deviations, the coverage, and the failures."""
    cluster = np.arange(rows) // SIZE if clustered else None

    def fit(key):
        own, common = jax.random.normal(key, (2, rows, 4))
        normals = np.sqrt(1 - COMMON) * own + np.sqrt(COMMON) * common[cluster] if clustered else own
        moments, init, data, truth = design(normals)
        return eiv.gmm(moments, init, data, cluster=cluster), jnp.array(truth)

    found, truth = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), draws))
    first = eiv.inference.monte_carlo_table(found, truth).iloc[0]
    plain = (found.ok & ~found.details["smoothed"]).sum()
    return f"{first.bias / first.std_dev:.2f} | {first.coverage:.3f} | {first.failed:.0f} | {plain}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=1000)
    options = parser.parse_args()
    print("| Design | Clusters | Bias over s.d. | Coverage | Failed | Not smoothed |\n" + "|---" * 6 + "|")
    for name, design in DESIGNS.items():
        for clustered in False, True:
            figures = cell(design, clustered, options.rows, options.draws)
            print(f"| {name} | {'Yes' if clustered else 'No'} | {figures} |", flush=True)
