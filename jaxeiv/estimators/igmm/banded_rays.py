"""IGMM's conditions within bands of rows, averaged over the bands. `BandedMoments` says why."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeiv.engine.rows.columns import pairs, stored
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.moments.characteristic import Rays
from jaxeiv.moments.series import Exponents


@dataclass(frozen=True)
class BandedRays(Rays):
    """Every point is repeated for each of so many ``bands``, and its wave is 0 in the rows of the others."""

    bands: int

    @cached_property
    def _one(self) -> Rays:
        return Rays(self.p, self.nodes, self.node_weights, self.shifts)

    @property
    def steps(self) -> Float[Array, "points"]:
        return jnp.tile(self._one.steps, self.bands)

    @property
    def ends(self) -> Int[np.ndarray, "2*bands nodes"]:
        ends = self._one.ends
        return np.concatenate([ends + band * (ends.max() + 1) for band in range(self.bands)])

    def points(self, slopes: Float[Array, "p"]) -> Float[Array, "points p+1"]:
        return jnp.tile(self._one.points(slopes), (self.bands, 1))

    def products(self, slopes: Float[Array, "p"], exponents: Exponents | None = None) -> Callable[..., Outer]:
        whole = self._one.products(slopes, exponents)

        def of_block(z: Float[Array, "p+1 b"], dummies: Float[Array, "bands b"]) -> Outer:
            product = whole(z)
            return Outer(
                stored(jnp.concatenate([pairs(dummies, part) for part in jnp.split(product.left, 2)])), product.right
            )

        return of_block

    def conditions(self, means: Float[Array, "2*points products"]) -> Float[Array, "nodes 2*pairs"]:
        shares, own = self._shares_and_means(means)
        return jnp.tensordot(shares, jax.vmap(self._one.conditions)(own), 1)

    def term_coefficients(self, means: Array) -> Float[Array, "4*bands nodes 2*pairs products"]:
        shares, own = self._shares_and_means(means)
        return jax.lax.collapse(
            jax.vmap(lambda share, one: share * self._one.term_coefficients(one))(shares, own), 0, 2
        )

    def of_conditions(self, values: Float[Array, "2*points ..."]) -> list[Float[Array, "nodes ..."]]:
        return [part for band in self._by_band(values) for part in self._one.of_conditions(band)]

    def _by_band(self, values: Float[Array, "2*points ..."]) -> Float[Array, "bands own ..."]:
        return jax.lax.collapse(jnp.swapaxes(values.reshape(2, self.bands, -1, *values.shape[1:]), 0, 1), 1, 3)

    def _shares_and_means(self, means: Array) -> tuple[Array, Array]:
        """A band that a subsample leaves empty gets the means of all, so that its conditions are finite."""
        own = self._by_band(means)
        shares = own[:, 0, 0]
        return shares, jnp.where(shares[:, None, None] > 0, own, own.sum(0, keepdims=True))
