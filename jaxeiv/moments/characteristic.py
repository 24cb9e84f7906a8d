"""Second derivatives of the empirical log characteristic function (Ben-Moshe 2020).

At a point s they are minus the covariances of the data under the complex weights exp(i s′data)/φ(s).
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxeiv.core.terms import Outer
from jaxeiv.moments.trigonometry import cos_sin


def log_cf_hessian(data: ArrayLike, points: ArrayLike, weights: ArrayLike | None = None) -> Complex[Array, "... d d"]:
    """The Hessian of s ↦ log mean(exp(i s′row)) for ``data``, ``(n, d)``, at ``points``, ``(..., d)``."""
    columns = jnp.asarray(data, dtype=float)
    columns = columns - jnp.average(columns, 0, weights)
    cosine, sine = cos_sin(jnp.asarray(points, dtype=float) @ columns.T)
    tilt = (cosine + 1j * sine) * (1.0 if weights is None else jnp.asarray(weights))
    tilt /= tilt.sum(-1, keepdims=True)
    mean = tilt @ columns
    return mean[..., None] * mean[..., None, :] - jnp.tensordot(tilt, columns[:, None] * columns[..., None], 1)


@dataclass(frozen=True)
class Rays:
    """The conditions T(s₀) = T(s₀ + (slopes, −1)·v), with T the tilted covariance of each pair of columns of (x, y).

    Lines start at s₀ = 0 with every node v, and at ``shift`` on each regressor's axis with the two first nodes in
    both signs. Points are listed with the starts first: 0, then each axis, then the end of each condition.

    Attributes:
        p: The number of regressors.
        nodes: Values of v, the smallest first.
        node_weights: Their weights in the criterion.
        shift: Where the further lines start; 0 for none.
    """

    p: int
    nodes: Float[Array, "v"]
    node_weights: Float[np.ndarray, "v"]
    shift: float

    @property
    def _axes(self) -> int:
        return self.p if self.shift else 0

    @property
    def importance(self) -> Float[np.ndarray, "nodes"]:
        """The weight of each line and node in the criterion."""
        return np.concatenate([self.node_weights, np.tile(self.node_weights[:2], 2 * self._axes)])

    def _phases(self, row: Float[Array, "p+1"], slopes: Float[Array, "p"]) -> tuple[Array, Array]:
        """The real and imaginary parts of exp(i s′row) at each point. Most are products of a few of them."""
        axes = self._axes
        cos, sin = cos_sin(jnp.concatenate([self.shift * row[:axes], self.nodes * (row[:-1] @ slopes - row[-1])]))
        near_cos, near_sin = jnp.tile(cos[axes : axes + 2], 2), jnp.append(sin[axes : axes + 2], -sin[axes : axes + 2])
        real = jnp.outer(cos[:axes], near_cos) - jnp.outer(sin[:axes], near_sin)
        imaginary = jnp.outer(cos[:axes], near_sin) + jnp.outer(sin[:axes], near_cos)
        return jnp.concatenate([jnp.ones(1), cos, real.ravel()]), jnp.concatenate(
            [jnp.zeros(1), sin, imaginary.ravel()]
        )

    def products(self, row: Float[Array, "p+1"], slopes: Float[Array, "p"]) -> Outer:
        """The row's phases times 1, its columns and their pairwise products. `conditions` needs the mean of this."""
        first, second = np.triu_indices(self.p + 1, 1)
        return Outer(
            jnp.concatenate(self._phases(row, slopes)), jnp.concatenate([jnp.ones(1), row, row[first] * row[second]])
        )

    def _tilted(self, means: Array) -> tuple[Array, Array, Array]:
        """At each point: the characteristic function, the tilted means, and the tilted covariances."""
        first, second = np.triu_indices(self.p + 1, 1)
        moments = lax.complex(*jnp.split(means, 2))
        mean, product = jnp.split(moments[:, 1:] / moments[:, :1], [self.p + 1], axis=1)
        return moments[:, 0], mean, product - mean[:, first] * mean[:, second]

    def _differences(self, at_points: Float[Array, "points m"]) -> Float[Array, "nodes m"]:
        per_axis = 2 * len(self.node_weights[:2])
        starts = np.repeat(np.arange(1 + self._axes), [len(self.node_weights)] + [per_axis] * self._axes)
        return at_points[starts] - at_points[1 + self._axes :]

    def conditions(self, means: Array) -> Float[Array, "nodes 2*pairs"]:
        """For each line and node, the real and then the imaginary parts of the conditions."""
        covariance = self._tilted(means)[2]
        return self._differences(jnp.concatenate([covariance.real, covariance.imag], axis=1))

    def terms(self, slopes: Float[Array, "p"], means: Array) -> Callable[[Array], Float[Array, "nodes 2*pairs"]]:
        """A row's influence on `conditions`, which Ben-Moshe's appendix misstates."""
        first, second = np.triu_indices(self.p + 1, 1)
        cf, mean, covariance = self._tilted(means)

        def term(row: Array) -> Array:
            centred = row - mean
            at_points = (lax.complex(*self._phases(row, slopes)) / cf)[:, None] * (
                centred[:, first] * centred[:, second] - covariance
            )
            return self._differences(jnp.concatenate([at_points.real, at_points.imag], axis=1))

        return term
