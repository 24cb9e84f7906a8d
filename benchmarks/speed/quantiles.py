"""A median regression, whose loss has a kink, beside statsmodels."""

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from clock import Result, checked, timed_in_turn

import jaxeiv as eiv


def median_regression(scale):
    """Five regressors and an intercept, from a start at 0. The target is only to be no slower."""
    rng, n = np.random.default_rng(0), int(1e6 * scale)
    x = np.column_stack([rng.normal(size=(n, 5)), np.ones(n)])
    y = x.sum(1) + rng.standard_t(5, size=n)

    def ours():
        return eiv.minimize(lambda params, row: jnp.abs(row[0] - row[1] @ params), np.zeros(6), (y, x))

    (found, own), (expected, theirs) = timed_in_turn([ours, lambda: sm.QuantReg(y, x).fit(0.5)], least=3)
    np.testing.assert_allclose((checked(found)[0] - expected.params) / expected.bse, 0, atol=0.2)
    details = {"seconds": own.run, "beside": theirs.run, "compile": own.compile}
    yield Result("Median regression", "speed-up over statsmodels", theirs.run / own.run, 1, True, details)
