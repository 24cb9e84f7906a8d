"""A dose-response curve when the concentration in the blood is measured with error.

The response follows the true concentration, which the assay measures badly, so a least-squares curve is too flat.
The dose was assigned at random and shifts the concentration, which makes it an instrument. The data are simulated.

Run ``python examples/dose_response.py``. It writes ``dose_response.png``.
"""

import jax
import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

import jaxeiv as eiv

TRUTH = {"bottom": 10.0, "top": 90.0, "log_ec50": 1.0, "slope": 1.5}


def hill(log_concentration, params):
    share = jax.nn.sigmoid(params["slope"] * (log_concentration - params["log_ec50"]))
    return params["bottom"] + (params["top"] - params["bottom"]) * share


rng = np.random.default_rng(0)
n = 2000
log_dose = rng.choice(np.arange(-3.0, 6.0), n)
true = log_dose + (rng.gamma(4.0, size=n) - 4) / 2.5  # a few patients clear the drug slowly
trial = pd.DataFrame(
    {
        "log_dose": log_dose,
        "log_concentration": true + rng.normal(size=n),
        "response": hill(true, TRUTH) + 8 * rng.normal(size=n),
    }
)

start = {"bottom": 0.0, "top": 100.0, "log_ec50": 0.0, "slope": 1.0}
fit = eiv.fit("response ~ me(log_concentration)", trial, eiv.Sieve(hill, start), instruments="log_dose")
print(fit)

naive, _ = curve_fit(
    lambda x, *values: hill(x, dict(zip(start, values, strict=True))),
    trial["log_concentration"].to_numpy(),
    trial["response"],
    list(start.values()),
)
print(pd.DataFrame({"truth": TRUTH, "naive": dict(zip(start, naive, strict=True)), "corrected": fit.params}).round(2))

ax = eiv.plots.curve(fit)
grid = np.linspace(*ax.get_xlim(), 200)
ax.plot(grid, hill(grid, TRUTH), ":", color="black", label="Truth")
ax.legend()
ax.figure.savefig("dose_response.png", dpi=150)
