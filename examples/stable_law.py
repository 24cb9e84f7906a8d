"""Fit a stable distribution by its characteristic function, with a moment function of your own.

It has no density in closed form and no variance, but exp(i t x) is bounded and its mean is known at every t.
"""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxeiv as eiv


def moments(params, x, t):
    """One observation's condition at a node t > 0. It is complex, so it counts as two."""
    skew = params["skew"] * jnp.tan(jnp.pi * params["index"] / 2)
    log_cf = 1j * t * params["location"] - (params["scale"] * t) ** params["index"] * (1 - 1j * skew)
    return jnp.exp(1j * t * x) - jnp.exp(log_cf)


truth = {"index": 1.6, "skew": 0.5, "scale": 2.0, "location": 1.0}
x = stats.levy_stable.rvs(truth["index"], truth["skew"], truth["location"], truth["scale"], 5000, random_state=0)

spread = stats.iqr(x) / 2  # near the scale, so the nodes lie where the characteristic function is still well above 0
start = {"index": 1.5, "skew": 0.0, "scale": spread, "location": np.median(x)}
estimate = eiv.continuum_gmm(moments, start, x, nodes=np.linspace(0.1, 1.5, 8) / spread)
if not estimate.ok:
    raise SystemExit(estimate.status.message)

for name, value in truth.items():
    print(f"{name:9} {estimate.params[name]:6.3f} ({estimate.bse[name]:.3f})   true {value}")
print(f"The test that the distribution is stable has p = {estimate.diagnostics['overid'].pvalue:.2f}.")
