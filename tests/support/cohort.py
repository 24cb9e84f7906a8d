"""A simulated cohort for the generalised linear models."""

import numpy as np
import pandas as pd
from scipy.special import expit


def make_cohort(rows=1500, seed=0):
    """``x`` and its replicates ``x2`` and ``x3`` have errors of variance 0.25, and ``label`` misreads ``sick``."""
    rng = np.random.default_rng(seed)
    a, own, other = rng.normal(size=(3, rows))
    true, sick, exposure = own + 0.4 * a, 1.0 * (rng.uniform(size=rows) < 0.4), rng.uniform(0.5, 3, rows)
    index, validated = 0.7 * true + 0.4 * a - 0.3, rng.uniform(size=rows) < 0.3

    def measured(value, share=1.0):
        return np.where(rng.uniform(size=rows) < share, value + 0.5 * rng.normal(size=rows), np.nan)

    return pd.DataFrame(
        {
            "y": index + 0.5 * other + rng.normal(size=rows),
            "case": 1.0 * (rng.uniform(size=rows) < expit(index)),
            "died": 1.0 * (rng.uniform(size=rows) < expit(sick + 0.4 * a - 0.5)),
            "visits": rng.poisson(exposure * np.exp(index / 2)),
            "x": measured(true),
            "x2": measured(true, 0.6),
            "x3": measured(true, 0.3),
            "v": measured(other),
            "v2": measured(other, 0.5),
            "true": np.where(validated, true, np.nan),
            "label": 1.0 * (rng.uniform(size=rows) < 0.15 + 0.75 * sick),
            "sick": np.where(validated, sick, np.nan),
            "a": a,
            "exposure": exposure,
            "site": rng.integers(0, 150, rows),
        }
    )
