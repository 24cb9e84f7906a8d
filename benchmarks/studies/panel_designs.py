"""Designs with fixed effects, unequal clusters, small samples and broken assumptions. The true slope is 1."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def _noise(rng, n, skewed):
    return rng.exponential(size=n) - 1 if skewed else rng.normal(size=n)


def firms(rng, count=8862, lengths=None, skewed=False, normal=False, years=False, equation_sd=2.0):
    """An unbalanced panel with a persistent regressor. By default T runs from 2 to 12, with a mean of 4.5."""
    lengths = np.minimum(1 + rng.geometric(0.275, count), 12) if lengths is None else np.resize(lengths, count)
    shocks = rng.normal(size=(count, 42)) if normal else rng.exponential(size=(count, 42)) - 1
    start = rng.integers(0, 13 - lengths)[:, None]
    firm, year = np.nonzero((np.arange(12) >= start) & (np.arange(12) < start + lengths[:, None]))
    n, effect, cycle = len(firm), rng.normal(size=count)[firm], years * rng.normal(size=12)[year]
    a, w = rng.normal(size=(2, n))
    true = lfilter([1.0], [1.0, -0.8], shocks)[:, 30:][firm, year] + effect + cycle
    driven = true + 0.5 * w + np.exp(0.5 * a) * rng.normal(size=n)
    error, shock = 0.7 * _noise(rng, n, skewed), equation_sd * _noise(rng, n, skewed) + 0.5 * a + effect - cycle
    columns = {"y": true + shock, "x": true + error, "y2": driven + shock, "x2": driven + error}
    return pd.DataFrame(columns | {"a": a, "w": w, "firm": firm, "year": year})


def singletons(rng):
    """Five firms of eight rows among 360 of one row."""
    firm = np.append(np.repeat(np.arange(5), 8), 5 + np.arange(360))
    x, shock = rng.normal(size=(2, 400))
    return pd.DataFrame({"y": x + shock + rng.normal(size=365)[firm], "x": x, "firm": firm})


def clusters(rng, sizes, common=0.3, treated=None):
    """A share of each variable's variance is ``common`` to a cluster. ``d`` is 1 in the ``treated`` clusters."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    w, own, error, shock, a, b = np.sqrt(common) * rng.normal(size=(6, len(sizes)))[:, group] + np.sqrt(
        1 - common
    ) * rng.normal(size=(6, len(group)))
    true, d = w + own, 1.0 * (group < (treated or 0))
    driven = np.exp(0.5 * a) * own
    columns = {
        "y": true + shock + a,
        "true": true,
        "x": true + 0.7 * error,
        "y2": driven + shock,
        "x2": driven + 0.7 * error,
    }
    return pd.DataFrame(columns | {"yd": d + shock, "d": d, "w": w, "a": a, "b": b, "group": group})


def small(rng, n):
    """``pair`` makes firms of two rows."""
    x, a, shock = rng.normal(size=(3, n))
    return pd.DataFrame({"y": x + a + shock, "x": x, "a": a, "pair": np.arange(n) // 2})


def useless_drivers(rng, n=2000, drivers=45, groups=50):
    true, error, shock = rng.normal(size=(3, n))
    others = {f"d{j}": rng.normal(size=n) for j in range(drivers)}
    return pd.DataFrame({"y": true + shock, "x": true + error, "group": np.arange(n) % groups, **others})


def products(rng, n=2000):
    z, a = rng.normal(size=(2, n))
    true = 1 + np.exp(0.4 * z + 0.3 * a) * rng.normal(size=n)
    shock, x = rng.normal(size=n), true + 0.7 * rng.normal(size=n)
    return pd.DataFrame(
        {"y": true + 0.5 * true * z + shock, "y2": true + 0.5 * true**2 + shock, "x": x, "z": z, "a": a}
    )


def not_classical(rng, kind, n=5000):
    true, shock = rng.gamma(2.0, size=n), rng.normal(size=n)
    if kind == "flipped":
        true = 1.0 * (rng.uniform(size=n) < 0.3)
        return pd.DataFrame({"y": true + 0.5 * shock, "x": np.abs(true - (rng.uniform(size=n) < 0.1))})
    if kind == "count":
        return pd.DataFrame({"y": true + shock, "x": rng.poisson(true)})
    return pd.DataFrame({"y": true + (1 + true / 4) * shock, "x": true + 0.7 * rng.normal(size=n)})


def series(rng, n=500, persistence=0.8):
    w, own, error, shock = lfilter([1.0], [1.0, -persistence], rng.normal(size=(4, n + 50)))[:, 50:]
    return pd.DataFrame({"y": w + own + shock, "x": w + own + 0.7 * error, "w": w})
