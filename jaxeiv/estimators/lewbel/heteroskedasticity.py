"""The drivers, and the test that the errors' variance moves with them (Koenker 1981)."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import diagonal, whitener
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.columns import Columnwise, shifted, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample


def drivers_of(row: Row) -> Float[Array, "d *b"]:
    """The drivers that were given, or else all the controls."""
    return row.drivers if len(row.drivers) else row.controls


def centred_drivers(sample: Sample, rows: Row) -> Float[Array, "d b"]:
    return stored(shifted(drivers_of(rows), drivers_of(sample.pivot)))


def breusch_pagan(sample: Sample, regression: Regression, columns: slice) -> Test:
    """Koenker's n·R² of squared residuals on the drivers, for the regression's least heteroskedastic of ``columns``."""
    return koenker(sample, *sample.mean(Columnwise(partial(variance_terms, sample, regression, columns, False))))


def variance_terms(sample: Sample, regression: Regression, columns: slice, known: bool, rows: Row) -> tuple:
    """The terms for `koenker`, without those of the drivers' covariance if that is ``known``."""
    centred = centred_drivers(sample, rows)
    excess = shifted(regression.residual(rows)[columns] ** 2, diagonal(regression.covariance)[columns])
    return Outer(centred, excess), excess**2, None if known else Outer(centred, centred)


def koenker(sample: Sample, cross: Float[Array, "d e"], total: Float[Array, "e"], own: Float[Array, "d d"]) -> Test:
    """The test from the second moments of drivers and squared residuals.

    With sampling weights, n is Kish's. Absorbed effects tie the squares of a group together, and count against it.
    """
    root, _ = whitener(own)
    explained = jnp.sum((root @ cross) ** 2, axis=0)
    df = jax.lax.stop_gradient(jnp.round(jnp.sum((root @ own) * root)))
    size = sample.effective_size * (1 - sample.absorbed / sample.nobs)
    return Test.chi_square(size * jnp.min(explained / total), df, "the first-stage errors are homoskedastic", len(own))
