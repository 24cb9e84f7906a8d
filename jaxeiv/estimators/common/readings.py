"""Several replicates of each regressor, with gaps. The functions take one row, or a block with rows last."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


def readings(rows: Any) -> list[tuple[Float[Array, "p *b"], Float[Array, "p *b"]]]:
    """For each round of replicates: its values, with 0 in the gaps, and 1 where there is a value."""
    p = len(rows.x)
    rounds = jnp.unstack(rows.replicate.reshape(p, len(rows.replicate) // p, *rows.y.shape), axis=1)
    return [(jnp.where(jnp.isnan(values), 0.0, values), 1.0 - jnp.isnan(values)) for values in rounds]


def replicates_made(rows: Any) -> Float[Array, "p *b"]:
    return sum((made for _, made in readings(rows)), start=jnp.zeros_like(rows.x))


def mean_replicate(rows: Any) -> Float[Array, "p *b"]:
    """The mean of those that were made, not counting ``x`` itself; 0 if none was."""
    return sum(values for values, _ in readings(rows)) / jnp.maximum(replicates_made(rows), 1.0)
