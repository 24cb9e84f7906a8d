"""A choice among three ways to travel, when the distance is reported with error.

Any likelihood can be corrected in the same three lines. The data are simulated.

Run ``python examples/discrete_choice.py``.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxeiv as eiv

TRUTH = {"constant": np.array([0.3, -0.2]), "distance": np.array([0.6, 1.0])}  # bus and car, against walking
ERROR_VARIANCE = 0.2


def utilities(params, log_distance):
    return jnp.append(0.0, params["constant"] + params["distance"] * log_distance)


def loss(params, row):
    """Minus the log likelihood of a multinomial logit, written as if there were no error."""
    return -jax.nn.log_softmax(utilities(params, row["log_distance"]))[row["mode"]]


rng, n = np.random.default_rng(0), 20_000
true = rng.normal(size=n)
mode = np.argmax(jax.vmap(utilities, (None, 0))(TRUTH, true) + rng.gumbel(size=(n, 3)), axis=1)
trips = pd.DataFrame({"mode": mode, "log_distance": true + ERROR_VARIANCE**0.5 * rng.normal(size=n)})

start = {"constant": np.zeros(2), "distance": np.zeros(2)}
corrected = eiv.moments.corrected(loss, "log_distance", ERROR_VARIANCE, order=4)
estimate = eiv.minimize(corrected, start, trips)

print(estimate)
print("True effects of distance:", TRUTH["distance"])
print("With no correction:      ", eiv.minimize(loss, start, trips).params["distance"].round(3))
