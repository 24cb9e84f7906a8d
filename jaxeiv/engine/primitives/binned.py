"""Means on a grid, where each row is shared among a few neighbouring nodes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeiv.engine.rows.columns import Columnwise, add_up, on_columns, stored
from jaxeiv.engine.rows.summands import Bins, contract
from jaxeiv.engine.sample import Sample

Place = Callable[[Any], tuple[Int[Array, "c"], Float[Array, "c"]]]


def binned_means(
    sample: Sample, place: Place, values: Callable[[Any], Float[Array, "q"]], size: int
) -> Float[Array, "size q"]:
    """The mean of ``Bins(nodes, outer(shares, values(row)), size)``, where ``nodes, shares = place(row)``.

    Every row's nodes must lie at the same distances from its first, as the corners of a cell do. A row is then added
    at its first node alone, since finding a bin costs more than adding to it, and the sums are moved afterwards.
    """

    def parts(rows: Any) -> tuple[Int[Array, "b"], Float[Array, "c b"], Float[Array, "q b"]]:
        first, shares = on_columns(lambda row: (place(row)[0][0], place(row)[1]))(rows)
        return first, shares, on_columns(values)(rows)

    def at_first_node(rows: Any) -> Bins:
        first, shares, own = parts(rows)
        return Bins(first, stored(shares)[:, None] * stored(own)[None], size)

    def compute() -> tuple[Float[Array, "size q"], Int[Array, "c"]]:
        nodes, sums = place(sample.pivot)[0], jnp.unstack(sample.mean(Columnwise(at_first_node)), axis=1)
        distances = nodes - nodes[0]
        return jnp.stack([jnp.roll(one, far, 0) for one, far in zip(sums, distances, strict=True)]).sum(0), distances

    means, distances = sample.once(compute)

    def along(coefficients: Float[Array, "size q"], rows: Any) -> Float[Array, "b"]:
        first, shares, own = parts(rows)
        return add_up(shares * jnp.stack([contract(Bins(first + far, own, size), coefficients) for far in distances]))

    return sample.known_mean(means, along)
