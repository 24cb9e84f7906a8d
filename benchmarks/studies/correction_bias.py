"""The bias that `moments.corrected` leaves in a logit: python benchmarks/studies/correction_bias.py.

The true regressor is standard normal, its slope is 1, and the error is normal. Means are taken by quadrature, so the
figures have no sampling error.
"""

import numpy as np
from scipy.special import expit

import jaxeiv as eiv  # isort: skip
import jax  # isort: skip

VARIANCES, ORDERS = (0.05, 0.1, 0.25, 0.5, 1.0), (2, 4, 6)


def loss(params, row):
    index = params[0] * row["x"] + params[1]
    return jax.nn.softplus(index) - row["y"] * index


def population(variance):
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    true, error = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
    data = {"x": true + variance**0.5 * error, "y": expit(true), "variance": np.full(len(true), variance)}
    return data, np.outer(weights, weights).ravel() * 1000


def bias(fn, variance):
    data, counts = population(variance)
    estimate = eiv.minimize(fn, np.array([0.5, 0.0]), data, counts=counts)
    return f"{float(estimate.params[0]) - 1:+z.1%}" if estimate.ok else "no minimum"


if __name__ == "__main__":
    fits = [loss, *(eiv.moments.corrected(loss, "x", "variance", order=order) for order in ORDERS)]
    print("| Error variance | No correction |", " | ".join(f"Order {order}" for order in ORDERS), "|")
    print("|---" * (len(fits) + 1) + "|")
    for variance in VARIANCES:
        print(f"| {variance:g} |", " | ".join(bias(fn, variance) for fn in fits), "|")
