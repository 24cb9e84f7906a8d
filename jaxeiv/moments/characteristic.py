"""Second derivatives of the empirical log characteristic function (Ben-Moshe 2020).

At a point s they are minus the covariances of the data under the complex weights exp(i s′data)/φ(s).
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxeiv.core.terms import Outer
from jaxeiv.moments.trigonometry import Waves, cos_sin, known_cos_sin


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

    def _waves(self, row: Float[Array, "p+1"], slopes: Float[Array, "p"]) -> Waves:
        """exp(i s′row) at every point, as the product of a wave along the line and one along an axis."""
        angles = self.nodes * (row @ jnp.append(slopes, -1.0)), self.shift * row[: self._axes]
        return known_cos_sin(self._points(slopes) @ row, *_combined(*lax.stop_gradient(angles)))

    def products(self, row: Float[Array, "p+1"], slopes: Float[Array, "p"]) -> list[Outer]:
        """The two parts of exp(i s′row) at each point, times 1, the columns and their pairwise products."""
        return [Outer(wave, self._products(row)) for wave in self._waves(row, slopes)]

    def _tilted(self, moments: Complex[Array, "points products"]) -> tuple[Array, Array, Array]:
        """At each point: the characteristic function, the tilted means, and the tilted covariances."""
        first, second = np.triu_indices(self.p + 1, 1)
        mean, product = jnp.split(moments[:, 1:] / moments[:, :1], [self.p + 1], axis=1)
        return moments[:, 0], mean, product - mean[:, first] * mean[:, second]

    def _differences(self, at_points: Float[Array, "points m"]) -> Float[Array, "nodes m"]:
        """Each condition's start less its end."""
        origin, axes, ends = jnp.split(at_points, [1, 1 + self._axes])
        count = len(self.node_weights)
        return jnp.concatenate([jnp.repeat(origin, count, axis=0), jnp.repeat(axes, 2 * min(count, 2), axis=0)]) - ends

    def _conditions(self, moments: Complex[Array, "points products"]) -> Float[Array, "nodes 2*pairs"]:
        covariance = self._tilted(moments)[2]
        return self._differences(jnp.hstack([covariance.real, covariance.imag]))

    def conditions(self, means: list[Array]) -> Float[Array, "nodes 2*pairs"]:
        """For each line and node, the real and then the imaginary parts of the conditions, from mean `products`."""
        return self._conditions(lax.complex(*means))

    def terms(self, slopes: Float[Array, "p"], means: list[Array]) -> Callable[[Array], Float[Array, "nodes 2*pairs"]]:
        """A row's influence on `conditions`. For T of columns A and B it is (exp(i s′row)/φ)·((A−μ_A)(B−μ_B) − T)."""
        first, second = np.triu_indices(self.p + 1, 1)
        cf, mean, covariance = self._tilted(lax.complex(*means))
        unit = jnp.eye(self._factors.shape[1])[:, None]  # each product's coefficient, for each point and pair
        on_products = (
            unit[..., self.p + 2 :]
            - unit[..., 1 + first] * mean[:, second]
            - unit[..., 1 + second] * mean[:, first]
            + unit[..., :1] * (mean[:, first] * mean[:, second] - covariance)
        ) / cf[:, None]
        parts = on_products.real, on_products.imag

        def term(row: Array) -> Array:
            cosine, sine = (wave[:, None] for wave in self._waves(row, slopes))
            real, imaginary = (jnp.tensordot(self._products(row), part, 1) for part in parts)
            return self._differences(jnp.hstack([cosine * real - sine * imaginary, sine * real + cosine * imaginary]))

        return term

    def products_with(self, row: Array, slopes: Array, design: Float[Array, "k"]) -> list[Outer]:
        """`products` times each entry of ``design``."""
        return [Outer(wave, jnp.outer(design, right).ravel()) for wave, right in self.products(row, slopes)]

    def response(self, slopes: Array, means: list[Array], with_design: list[Array]) -> Float[Array, "k p+1 nodes m"]:
        """How `conditions` move when an entry of the design is added to a column, from mean `products_with`."""
        points, products = means[0].shape
        moments = lax.complex(*with_design).reshape(points, with_design[0].shape[1] // products, products)
        first, second = self._factors  # a product's derivative is a lower one, and those come first
        lowered = np.einsum("ma,ml->aml", first[:, 1:], second) + np.einsum("ma,ml->aml", second[:, 1:], first)
        moved = jnp.einsum("sa,skm->kasm", 1j * self._points(slopes), moments)
        moved += jnp.einsum("aml,skl->kasm", lowered, moments[..., : self.p + 2])
        return jax.vmap(jax.vmap(jax.linearize(self._conditions, lax.complex(*means))[1]))(moved)


@jax.jit
def _combined(on_line: Float[Array, "v"], on_axes: Float[Array, "axes"]) -> Waves:
    """The waves at `Rays`' points, from the angles along the line and along each axis."""
    along, across = cos_sin(on_line), cos_sin(on_axes[:, None])
    near = [jnp.concatenate([wave[:2], sign * wave[:2]]) for wave, sign in zip(along, (1, -1), strict=True)]
    both = across[0] * near[0] - across[1] * near[1], across[1] * near[0] + across[0] * near[1]
    parts = zip((jnp.ones(1), jnp.zeros(1)), across, along, both, strict=True)
    cosine, sine = (jnp.concatenate([wave.ravel() for wave in part]) for part in parts)
    return cosine, sine
