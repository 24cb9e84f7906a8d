"""GMM weight matrices that influences go through."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.core.linalg import whitener
from jaxeiv.core.sample import Sample
from jaxeiv.core.terms import Outer


@dataclass(frozen=True)
class Weight:
    """The inverse of a covariance matrix. Leading axes hold separate matrices, one for each node of a continuum.

    An estimate depends on its weight only through the product with one vector, the conditions. So the derivative is
    taken of that product, at a cost per row that is linear in the number of conditions.

    Attributes:
        covariance: The matrix. Influences ignore it.
        drift: For a vector v, zeros that have the derivative of ``covariance @ v``.
    """

    sample: Sample
    covariance: Float[Array, "... m m"]
    drift: Callable[[Float[Array, "... m"]], Float[Array, "... m"]]

    @classmethod
    def from_covariance(cls, sample: Sample, covariance: Float[Array, "... m m"]) -> "Weight":
        """The inverse of any function of means."""
        fixed = sample.once(lambda: covariance)
        return cls(sample, fixed, lambda vector: jnp.matvec(covariance - fixed, vector))

    @classmethod
    def from_terms(cls, sample: Sample, fn: Callable[[Any], Float[Array, "... m"]], pooled: bool = True) -> "Weight":
        """The inverse of ``sample.spread(fn)``; with ``pooled=False``, of that matrix as if there were no clusters."""
        if pooled and sample.clustered:
            return cls.from_covariance(sample, sample.spread(fn))
        covariance = sample.once(lambda: sample._sum(lambda block: Outer(*[jax.vmap(fn)(block.rows)] * 2), 2))

        def drift(vector: Array) -> Array:
            def product(row: Any) -> Array:
                term = fn(row)
                return term * jnp.sum(term * vector, axis=-1, keepdims=True)

            known = jnp.matvec(covariance, vector)
            return sample._sum(lambda block: jax.vmap(product)(block.rows), 2, known) - known

        return cls(sample, covariance, drift)

    def mapped(self, matrix: Float[Array, "r m"]) -> "Weight":
        """The weight for the terms ``matrix @ fn(row)``, without another pass over the rows."""
        fixed = self.sample.once(lambda: matrix)
        outer = Weight.from_covariance(self.sample, matrix @ self.covariance @ matrix.T)
        return Weight(self.sample, outer.covariance, lambda v: outer.drift(v) + fixed @ self.drift(fixed.T @ v))

    @property
    def root(self) -> Float[Array, "... m m"]:
        """R, for which R'R is the weight matrix. Influences ignore it."""
        return self.sample.once(lambda: whitener(self.covariance)[0])

    def times(self, conditions: Float[Array, "... m"]) -> Float[Array, "... m"]:
        """The weight matrix times ``conditions``."""
        root = self.root

        def product(vector: Array) -> Array:
            return jnp.vecmat(jnp.matvec(root, vector), root)

        return product(conditions - self.drift(self.sample.once(lambda: product(conditions))))
