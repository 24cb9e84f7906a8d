"""The regressions of ``y`` and ``xy`` on ``v`` at the nodes of a grid, and what they show."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.rows.columns import Columnwise, add_up, shifted, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Bins, contract
from jaxeiv.engine.sample import Sample
from jaxeiv.estimators.curves.predicted import FirstStage
from jaxeiv.moments.convolution import deconvolve
from jaxeiv.moments.smoothing import cell_shares, gaussian_smooth, local_linear, to_nodes

# The grid along each axis, by the number of regressors. Like all lengths here, it is in standard deviations of v.
_AXIS = {1: np.linspace(-6, 6, 256), 2: np.linspace(-4.5, 4.5, 48)}
# Nodes are trimmed where the density is below this times p n^(-1/3) of a normal density's peak. For one regressor that
# is 2.5 standard deviations out at n = 2,000, and 3.2 at 10⁶.
_TRIM_LEVEL, _TRIM_SHARPNESS = 0.6, 4
_WINDOW = 0.25  # the bandwidth of the local means that the checks use


class KernelFit(NamedTuple):
    """The binned data and the regressions on ``v``, at the nodes of the grid."""

    bins: Float[Array, "*grid 3"]  # the means of 1, y and y² times a row's share in each node
    density: Float[Array, "*grid"]  # the kernel estimate of the first of those
    kept: Float[Array, "*grid"]  # falls smoothly from 1 to 0 as the rows thin out
    m1: Float[Array, "*grid"]
    m2: Float[Array, "*grid p"]


def grid(p: int) -> tuple[np.ndarray, float]:
    """The nodes for ``p`` regressors, and the step between them."""
    return np.stack(np.meshgrid(*[_AXIS[p]] * p, indexing="ij"), axis=-1), _AXIS[p][1] - _AXIS[p][0]


def kernel_regressions(sample: Sample, first: FirstStage, bandwidth: Float[Array, "p"]) -> KernelFit:
    """Local linear estimates of ``E(y | v)`` and ``E(xy | v)``, trimmed. What they blur cancels from the conditions."""
    p = len(bandwidth)
    (nodes, step), size = grid(p), len(_AXIS[p])
    origin = sample.once(lambda: sample.pivot.x)

    def place(rows: Row) -> tuple[Array, Float[Array, "corners b"]]:
        return cell_shares((first.standardised(rows) - _AXIS[p][0]) / step, size)

    def values(rows: Row) -> Float[Array, "q b"]:
        x, y = shifted(rows.x, origin), rows.y[None]
        return stored(jnp.concatenate([jnp.ones_like(y), y, x, x * y, y * y]))

    def binned(rows: Row) -> Bins:
        """Each row goes to its cell alone, with a part for each corner, since finding a bin costs more than adding."""
        cell, shares = place(rows)
        return Bins(cell, stored(shares)[:, None] * values(rows)[None], size**p)

    def along(coefficients: Float[Array, "cells corners q"], rows: Row) -> Array:
        (cell, shares), by_corner = place(rows), jnp.unstack(coefficients, axis=1)
        return add_up(shares * jnp.stack([contract(Bins(cell, values(rows)[:-1], size**p), one) for one in by_corner]))

    by_cell = sample.once(lambda: sample.mean(Columnwise(binned)))
    sums, squares = to_nodes(sample.known_mean(by_cell[..., :-1], along), size), to_nodes(by_cell[..., -1:], size)
    fitted, density = local_linear(sums[..., 0], sums[..., 1:], bandwidth / step)
    y, x, xy = fitted[..., :1], fitted[..., 1 : 1 + p], fitted[..., 1 + p :]
    peak = step**p / jnp.sqrt((2 * np.pi) ** p * (1 - (p - 1) * first.correlation[0, -1] ** 2))
    kept = 1 - 1 / (1 + (density / (_TRIM_LEVEL * p * first.size ** (-1 / 3) * peak)) ** _TRIM_SHARPNESS)
    # E(xy | v) is the local covariance plus E(x | v) E(y | v), and E(x | v) is known to be v: that removes noise.
    m2 = kept[..., None] * ((xy - x * y) / first.scale[(None,) * p] + nodes * y)
    return KernelFit(jnp.concatenate([sums[..., :2], squares], axis=-1), density, kept, kept * y[..., 0], m2)


def _local_moments(smooth: KernelFit) -> tuple[Float[Array, "*grid"], Float[Array, "*grid"], Float[Array, "*grid"]]:
    """The share of the rows, and the mean and variance of ``y``, near each node."""
    p = smooth.m1.ndim
    mass, total, square = jnp.unstack(gaussian_smooth(smooth.bins, jnp.full(p, _WINDOW / grid(p)[1])), axis=-1)
    mass += 1e-30
    return mass, total / mass, square / mass - (total / mass) ** 2


def edge_level(smooth: KernelFit, size: Array) -> Array:
    """The size of ``E(y | v)`` where the trimming sets in, less two standard errors, as a share of its peak."""
    p = smooth.m1.ndim
    mass, mean, variance = _local_moments(smooth)
    rows = size * mass * (2 * np.sqrt(np.pi) * _WINDOW / grid(p)[1]) ** p
    edge = smooth.kept * (1 - smooth.kept)
    excess = jnp.sum(edge * (mean**2 - 4 * variance / rows)) / jnp.sum(edge)
    return jnp.sqrt(jnp.maximum(excess, 0.0)) / jnp.abs(smooth.kept * mean).max()


def distribution_of_u(
    values: Array, smooth: KernelFit, first: FirstStage, bandwidth: Float[Array, "p"]
) -> dict[str, Array]:
    """The characteristic function and density of ``u``, in the units of ``x``."""
    p = values.ndim
    step = grid(p)[1]
    spread = jnp.sqrt(jnp.diag(first.regression.covariance))[:, None]  # at least that of u
    scale, count = first.scale[:, None], {1: 161, 2: 61}[p]
    frequency, points = jnp.linspace(-12, 12, count)[None] / spread, jnp.linspace(-5, 5, count)[None] * spread
    # The standard error of the transform of m₁, which is about the same at all the frequencies that matter.
    noise = jnp.sqrt(jnp.sum(smooth.kept**2 * _local_moments(smooth)[2] / (smooth.density + 1e-30)) / first.size)
    blurred = gaussian_smooth(values[..., None], bandwidth / step)[..., 0]  # as m₁ is
    floor = 3 * noise * step**p * jnp.prod(first.scale)
    characteristic, damping, density = deconvolve(blurred, smooth.m1, scale * _AXIS[p][None], frequency, points, floor)
    return {
        "bandwidth": bandwidth * first.scale,
        "frequency": jnp.squeeze(frequency),
        "characteristic_function": characteristic,
        "damping": damping,
        "u": jnp.squeeze(points),
        "density": density,
    }
