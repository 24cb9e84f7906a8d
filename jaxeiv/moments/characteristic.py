"""Second derivatives of the empirical log characteristic function (Ben-Moshe 2020).

At a point s they are minus the covariances of the data under the complex weights exp(i s′data)/φ(s).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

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

    @property
    def _starts(self) -> Int[np.ndarray, "nodes"]:
        """Where each condition's start stands among the points."""
        per_axis = 2 * len(self.node_weights[:2])
        return np.repeat(np.arange(1 + self._axes), [len(self.node_weights)] + [per_axis] * self._axes)

    @property
    def _factors(self) -> Float[np.ndarray, "2 products p+2"]:
        """Which two entries of (1, row) make each product: 1, each column, then each pair of columns."""
        first, second = np.triu_indices(self.p + 2, 1)
        return np.eye(self.p + 2)[[np.append(0, first), np.append(0, second)]]

    def _products(self, row: Float[Array, "p+1"]) -> Float[Array, "products"]:
        first, second = (factor[:, 0] + factor[:, 1:] @ row for factor in self._factors)
        return first * second

    def _points(self, slopes: Float[Array, "p"]) -> Float[Array, "points p+1"]:
        starts = np.concatenate([np.zeros((1, self.p + 1)), self.shift * np.eye(self._axes, self.p + 1)])
        near = jnp.concatenate([self.nodes[:2], -self.nodes[:2]])
        steps = jnp.concatenate([self.nodes, *[near] * self._axes])
        return jnp.concatenate([starts, starts[self._starts] + jnp.outer(steps, jnp.append(slopes, -1.0))])

    def products(self, row: Float[Array, "p+1"], slopes: Float[Array, "p"]) -> Outer:
        """Waves along the line, times waves along the axes, times 1, the columns and their pairwise products.

        Every exp(i s′row) is a product of two such waves, and only the few along the line depend on the slopes.
        """
        along = _waves((row @ jnp.append(slopes, -1.0))[None], self.nodes[:, None])
        across = _waves(row, self.shift * np.eye(self._axes, self.p + 1))
        return Outer(along, jnp.outer(across, self._products(row)).ravel())

    def _at_points(self, means: Float[Array, "... along across*products"]) -> Complex[Array, "... points products"]:
        """Means of exp(i s′row) times the products, from means of `products`."""
        along, across = _exponentials(len(self.node_weights)), _exponentials(self._axes)
        near = np.concatenate([along[1:3], along[1:3].conj()])
        along = np.concatenate([*[along[:1]] * (1 + self._axes), along[1:], *[near] * self._axes])
        both = along[:, :, None] * np.concatenate([across, across[self._starts]])[:, None]
        means = means.reshape(*means.shape[:-2], both[0].size, self._factors.shape[1])
        return lax.complex(np.real(both).reshape(len(both), -1) @ means, np.imag(both).reshape(len(both), -1) @ means)

    def _tilted(self, moments: Complex[Array, "points products"]) -> tuple[Array, Array, Array]:
        """At each point: the characteristic function, the tilted means, and the tilted covariances."""
        first, second = np.triu_indices(self.p + 1, 1)
        mean, product = jnp.split(moments[:, 1:] / moments[:, :1], [self.p + 1], axis=1)
        return moments[:, 0], mean, product - mean[:, first] * mean[:, second]

    def _differences(self, moments: Complex[Array, "points products"]) -> Float[Array, "nodes 2*pairs"]:
        covariance = _real_parts(self._tilted(moments)[2])
        return covariance[self._starts] - covariance[1 + self._axes :]

    def conditions(self, means: Array) -> Float[Array, "nodes 2*pairs"]:
        """For each line and node, the real and then the imaginary parts of the conditions, from mean `products`."""
        return self._differences(self._at_points(means))

    def terms(self, slopes: Float[Array, "p"], means: Array) -> Callable[[Array], Float[Array, "nodes 2*pairs"]]:
        """A row's influence on `conditions`. For T of columns A and B it is (exp(i s′row)/φ)·((A−μ_A)(B−μ_B) − T)."""
        (first, second), points = np.triu_indices(self.p + 1, 1), self._points(slopes)
        cf, mean, covariance = self._tilted(self._at_points(means))
        unit = jnp.eye(self._factors.shape[1])[:, None]  # each product's coefficient, for each point and pair
        on_products = (
            unit[..., self.p + 2 :]
            - unit[..., 1 + first] * mean[:, second]
            - unit[..., 1 + second] * mean[:, first]
            + unit[..., :1] * (mean[:, first] * mean[:, second] - covariance)
        ) / cf[:, None]
        on_cosine, on_sine = _real_parts(on_products), _real_parts(1j * on_products)

        def at(row: Array, which: np.ndarray | slice) -> Array:
            cosine, sine = cos_sin(points[which] @ row)
            with_cosine, with_sine = (
                jnp.tensordot(self._products(row), on[:, which], 1) for on in (on_cosine, on_sine)
            )
            return cosine[:, None] * with_cosine + sine[:, None] * with_sine

        return lambda row: at(row, self._starts) - at(row, slice(1 + self._axes, None))

    def products_with(self, row: Array, slopes: Array, design: Float[Array, "k"]) -> Outer:
        """`products` times each entry of ``design``."""
        along, across = self.products(row, slopes)
        return Outer(jnp.outer(design, along).ravel(), across)

    def response(self, slopes: Array, means: Array, with_design: Array) -> Float[Array, "k p+1 nodes 2*pairs"]:
        """How `conditions` move when an entry of the design is added to a column, from mean `products_with`."""
        moments = self._at_points(with_design.reshape(-1, *means.shape))
        first, second = self._factors  # a product's derivative is a lower one, and those come first
        lowered = np.einsum("ma,ml->aml", first[:, 1:], second) + np.einsum("ma,ml->aml", second[:, 1:], first)
        moved = jnp.einsum("sa,ksm->kasm", 1j * self._points(slopes), moments)
        moved += jnp.einsum("aml,ksl->kasm", lowered, moments[..., : self.p + 2])
        return jax.vmap(jax.vmap(jax.linearize(self._differences, self._at_points(means))[1]))(moved)


def _waves(values: Float[Array, "d"], frequencies: Any) -> Float[Array, "1+2*m"]:
    """1, then the cosines, then the sines of ``frequencies @ values``, as one array of cosines, which is faster."""
    lag = np.repeat([0, np.pi / 2], [1 + len(frequencies), len(frequencies)])
    return cos_sin(jnp.concatenate([jnp.zeros((1, len(values))), frequencies, frequencies]) @ values - lag)[0]


def _exponentials(m: int) -> Complex[np.ndarray, "1+m 1+2*m"]:
    """The combinations of `_waves` that give 1, and exp(i·angle) for each of their ``m`` angles."""
    return np.eye(1 + m, 1 + 2 * m) + 1j * np.pad(np.eye(m), [(1, 0), (1 + m, 0)])


def _real_parts(values: Complex[Array, "... m"]) -> Float[Array, "... 2*m"]:
    return jnp.concatenate([values.real, values.imag], axis=-1)
