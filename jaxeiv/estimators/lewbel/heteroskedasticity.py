"""The test that the errors' variance moves with the drivers (Koenker 1981)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample


def variance_terms(
    variances: Float[Array, "e"], drivers: Float[Array, "d"], residuals: Float[Array, "e"]
) -> tuple[Outer, Outer, Array]:
    """A row's products of the centred ``drivers`` and the centred squares of the ``residuals``."""
    excess = residuals**2 - variances
    return Outer(drivers, drivers), Outer(drivers, excess), excess**2


def breusch_pagan(
    sample: Sample, own: Float[Array, "d d"], cross: Float[Array, "d e"], total: Float[Array, "e"]
) -> Test:
    """Koenker's n·R² for the least heteroskedastic column, from the means of `variance_terms`.

    With sampling weights, n is Kish's. Absorbed effects tie the squares of a group together, and count against it.
    """
    root, _ = whitener(own)
    explained = jnp.sum((root @ cross) ** 2, axis=0)
    df = jax.lax.stop_gradient(jnp.round(jnp.sum((root @ own) * root)))
    size = sample.effective_size * (1 - sample.absorbed / sample.nobs)
    return Test.chi_square(size * jnp.min(explained / total), df, "the first-stage errors are homoskedastic", len(own))
