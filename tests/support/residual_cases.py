"""For the primitives on standardised residuals: a few weighted rows in bands, and plain definitions on all the rows."""

import jax
import jax.numpy as jnp
import numpy as np
from internals import Standardised, blocks_of

import jaxeiv as eiv

N = 60
_rng = np.random.default_rng(0)
CONTROLS, WEIGHTS, _true = _rng.normal(size=(N, 2)), _rng.uniform(0.5, 2, N), _rng.gamma(2.0, size=N)
COLUMNS = np.column_stack([_true + 0.3 * _rng.normal(size=N), 2 * _true + CONTROLS[:, 0] + 0.5 * _rng.normal(size=N)])
ONE_BAND, TWO_BANDS = np.ones((N, 1)), np.eye(2)[1 * (np.arange(N) % 3 == 0)]
COUNTS = np.ones(N)


def residuals(counts):
    """z, whose scale is a constant."""
    design = np.column_stack([CONTROLS, np.ones(N)])
    weighted = design.T * (counts * WEIGHTS)[None]
    found = COLUMNS - design @ jnp.linalg.solve(weighted @ design, weighted @ COLUMNS)
    return found / jax.lax.stop_gradient(jnp.sqrt(jnp.average(found**2, 0, counts * WEIGHTS, keepdims=True)))


def band_average(transform, terms, counts, bands, share_counts=None):
    """``transform`` of each band's mean of ``terms``, averaged by shares that may come from other counts."""
    shares = ((counts if share_counts is None else share_counts) * WEIGHTS) @ bands
    by_band = bands.T * (counts * WEIGHTS)[None]
    own = [transform(jnp.tensordot(weights / weights.sum(), terms, 1)) for weights in by_band]
    return jnp.tensordot(shares / shares.sum(), jnp.stack(own), 1)


def with_influences(fn):
    """``fn(counts)``, and its derivative by each row's count."""
    return jax.jit(lambda counts: (fn(counts), jax.jacrev(fn)(counts).T))(COUNTS)


def estimate(solve, bands):
    """The `Estimate` of ``solve(z)``, over several blocks. Two bands or more come with an empty one."""

    class Probe(eiv.Estimator):
        def row_data(self, p):
            return np.pad(bands, [(0, 0), (0, 1)]) if bands.shape[1] > 1 else None

        def solve(self, sample):
            partialled = eiv.regress(sample, lambda row: jnp.append(row.x, row.y), lambda row: row.controls)
            return solve(Standardised(sample, partialled))

    with blocks_of(32):
        return eiv.estimate(Probe(), COLUMNS[:, 1], COLUMNS[:, 0], controls=CONTROLS, weights=WEIGHTS, influence=True)
