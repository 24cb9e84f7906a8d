"""Curves that die out, with no assumption on the law of any error (Wang and Hsiao 1995)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxeiv.core.checks import as_array
from jaxeiv.core.columns import Columnwise, add_up, shifted, stored
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Row, Solution
from jaxeiv.core.gmm import Problem, minimise
from jaxeiv.core.result import Concern
from jaxeiv.core.sample import Sample
from jaxeiv.core.solver import detached, search
from jaxeiv.core.status import Failure, Status
from jaxeiv.core.terms import Bins, contract
from jaxeiv.core.weight import Weight
from jaxeiv.estimators.curve import CurveEstimator, FirstStage, curve_status, first_stage
from jaxeiv.moments.convolution import convolution_condition, deconvolve
from jaxeiv.moments.smoothing import cell_shares, gaussian_smooth, local_linear, to_nodes

# The grid along each axis, by the number of regressors. Like all lengths here, it is in standard deviations of v.
_AXIS = {1: np.linspace(-6, 6, 256), 2: np.linspace(-4.5, 4.5, 48)}

_ALIVE = (
    "The curve does not die out within the range that the instruments cover densely, which WangHsiao needs, so the "
    "estimate is biased however large the sample. Use Sieve, which takes any curve."
)
_NARROW = (
    "The curve is too narrow, next to the range that the instruments cover, for WangHsiao's grid and bandwidth, so the "
    "estimate may be biased. Leave out the rows whose instruments put x far from the peak, or use Sieve."
)


class _Smooth(NamedTuple):
    """The binned data and the regressions on ``v``, at the nodes of the grid."""

    bins: Float[Array, "*grid 3"]  # the means of 1, y and y² times a row's share in each node
    density: Float[Array, "*grid"]  # the kernel estimate of the first of those
    kept: Float[Array, "*grid"]  # falls smoothly from 1 to 0 as the rows thin out
    m1: Float[Array, "*grid"]
    m2: Float[Array, "*grid p"]


def _nodes(p: int) -> tuple[np.ndarray, float]:
    return np.stack(np.meshgrid(*[_AXIS[p]] * p, indexing="ij"), axis=-1), _AXIS[p][1] - _AXIS[p][0]


def _smooth(sample: Sample, first: FirstStage, bandwidth: Float[Array, "p"]) -> _Smooth:
    """Local linear estimates of ``E(y | v)`` and ``E(xy | v)``, trimmed. What they blur cancels from the conditions."""
    p = len(bandwidth)
    (nodes, step), size = _nodes(p), len(_AXIS[p])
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
    # The cut is a share of the peak of a normal density: for one regressor, 2.5 spreads out at n = 2,000, 3.2 at 10⁶.
    peak = step**p / jnp.sqrt((2 * np.pi) ** p * (1 - (p - 1) * first.correlation[0, -1] ** 2))
    kept = 1 - 1 / (1 + (density / (0.6 * p * first.size ** (-1 / 3) * peak)) ** 4)
    # E(xy | v) is the local covariance plus E(x | v) E(y | v), and E(x | v) is known to be v: that removes noise.
    m2 = kept[..., None] * ((xy - x * y) / first.scale + nodes * y)
    return _Smooth(jnp.concatenate([sums[..., :2], squares], axis=-1), density, kept, kept * y[..., 0], m2)


def _conditions(values: Float[Array, "*grid"], smooth: _Smooth, bandwidth: Float[Array, "p"], reach: Array) -> Array:
    """``G`` over a norm of the curve, then ``∫g - ∫m₁`` and ``∫xg - ∫m₂``, which fix the height that ``G`` cannot see.

    ``reach`` is the typical size of ``x`` where ``m₂`` is noisy, so the ratio of its noise to that of ``m₁``.
    """
    p = values.ndim
    nodes, step = _nodes(p)
    both = values[..., None] * np.insert(nodes, 0, 1.0, axis=-1)
    # The norm follows the noise in G, so that no curve wins by being flat, or too narrow for the smoothed data to see.
    blurred = gaussian_smooth(both, bandwidth / step) * jnp.append(reach, np.ones(p))
    shape = convolution_condition(values, jnp.asarray(nodes), smooth.m1, smooth.m2, step**p)[
        (slice(None, None, 2),) * p
    ]
    height = (both - jnp.concatenate([smooth.m1[..., None], smooth.m2], axis=-1)).reshape(-1, 1 + p).sum(0) * step**p
    # The integral of xg is noisy, and only matters for a curve whose own integral is 0.
    return jnp.concatenate(
        [shape.ravel() * jnp.sqrt(2.5 * 2**p / jnp.sum(blurred**2)), height[:1], height[1:] / (2 * reach)]
    )


class WangHsiao(CurveEstimator):
    """A curve ``E(y | true x) = g(true x, params)`` that dies out within the data, such as a peak or a resonance.

    The true regressor is ``v + u``, where ``v`` is linear in the instruments and ``u`` is independent of them, with
    any law. Convolving ``g`` with kernel regressions of ``y`` and ``xy`` on ``v`` cancels that law. ``details`` has it:
    ``characteristic_function`` and its ``damping`` at ``frequency``, and ``density`` at ``u``; and the ``bandwidth``.

    Args:
        g: ``g(x, params)`` for one row. ``x`` is a number, or a pair for two regressors.
        init: Starting values: a number, an array or any pytree of them, such as a ``dict`` by name.
        bandwidth: The normal kernel's standard deviation in the units of ``x``, for all regressors or for each. By
            default half the spread of ``v`` times ``n ** (-1 / (4 + p))``. It is kept above the grid's resolution.
        optimizer: An optax optimizer; damped Gauss-Newton steps by default.
    """

    bandwidth: Any = None

    accepts: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, g: Any, init: PyTree, bandwidth: ArrayLike | list[float] | None = None, *, optimizer: Any = None
    ) -> None:
        self.g, self.init, self.optimizer = g, init, optimizer
        self.bandwidth = None if bandwidth is None else as_array("bandwidth", bandwidth, "iuf").astype(float)

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        super().check(widths, intercept)
        given = self.bandwidth
        if given is not None and given.shape not in ((), (widths["x"],)):
            raise InputError(f"bandwidth must be one number, or one for each column of x, not of shape {given.shape}")

    def __check_init__(self) -> None:
        given = 1.0 if self.bandwidth is None or isinstance(self.bandwidth, Tracer) else self.bandwidth
        if not np.all(np.isfinite(given) & (given > 0)):
            raise InputError(f"bandwidth must be positive and finite, not {given}")

    def solve(self, sample: Sample) -> Solution:
        first = first_stage(sample)
        p = len(first.scale)
        curve, (nodes, step) = self._curve(p, 0), _nodes(p)
        asked = 0.5 * first.size ** (-1 / (4 + p)) * first.scale if self.bandwidth is None else self.bandwidth
        bandwidth = jnp.hypot(asked / first.scale, 0.7 * step)
        smooth = _smooth(sample, first, bandwidth)
        reach = jnp.sqrt(4 + jnp.mean(jnp.diag(first.regression.covariance) / first.scale**2))

        def on_grid(params: PyTree) -> Float[Array, "*grid"]:
            points = first.centre + first.scale * nodes.reshape(-1, p)
            return jax.vmap(curve, (0, None, None))(points, params, jnp.zeros(0)).reshape(nodes.shape[:-1])

        def conditions(params: PyTree, _: None) -> Array:
            return jnp.append(_conditions(on_grid(params), smooth, bandwidth, reach), tether(params))[:, None]

        def start() -> PyTree:
            """The curve nearest ``m₁``. It is too wide, but from a narrow or far one the search ends in a spike."""
            theta, unravel = ravel_pytree(self.init)
            root = jnp.sqrt(smooth.density / variance)
            found = search(
                lambda theta: jnp.ravel(root * (on_grid(unravel(theta)) - smooth.m1)), theta, None, 25, 1.0, 1.0
            )
            return unravel(jnp.where(pull > 0, theta, found.theta))

        edge = sample.once(lambda: _edge_level(smooth, first.size))
        alive = edge > 0.05
        pull = 5 * jnp.maximum(alive * edge, first.weakness) ** 2
        tether = self._tether(sample, first, pull)
        # The conditions count equally. The weight's size only tells the solver how much precision is worth having.
        variance = sample.once(lambda: smooth.bins[..., 2].sum() / first.size)
        weight = Weight.from_covariance(sample, variance.reshape(1, 1))
        optimum = minimise(
            Problem(sample, None, conditions, self.optimizer), sample.once(lambda: detached(start)), weight
        )
        values = sample.once(lambda: on_grid(optimum.params))
        status = curve_status(optimum.status)
        stuck = Status.require(~alive | (optimum.status.code != Failure.NOT_CONVERGED), Failure.CURVE_ALIVE)

        def diagnose() -> dict[str, Any]:
            lost = jnp.sum((1 - smooth.kept) * jnp.abs(values)) > 0.02 * jnp.sum(jnp.abs(values))
            blurred = gaussian_smooth(values[..., None], bandwidth / step)
            narrow = jnp.sum(blurred**2) < 0.5**p * jnp.sum(values**2)
            concerns = {"does_not_die_out": Concern(alive | lost, _ALIVE), "narrow": Concern(narrow, _NARROW)}
            return first.findings() | concerns

        return Solution(
            optimum.params,
            status=first.status & Status.require(jnp.all(asked > 0), Failure.BAD_OPTION) & stuck & status,
            diagnose=diagnose,
            details=sample.once(lambda: _law_of_u(values, smooth, first, bandwidth)),
        )


def _local_moments(smooth: _Smooth) -> tuple[Float[Array, "*grid"], Float[Array, "*grid"], Float[Array, "*grid"]]:
    """The share of the rows, and the mean and variance of ``y``, within about a quarter of a spread of each node."""
    p = smooth.m1.ndim
    mass, total, square = jnp.unstack(gaussian_smooth(smooth.bins, jnp.full(p, 0.25 / _nodes(p)[1])), axis=-1)
    mass += 1e-30
    return mass, total / mass, square / mass - (total / mass) ** 2


def _edge_level(smooth: _Smooth, size: Array) -> Array:
    """The size of ``E(y | v)`` where the trimming sets in, less two standard errors, as a share of its peak."""
    p = smooth.m1.ndim
    mass, mean, variance = _local_moments(smooth)
    rows = size * mass * (2 * np.sqrt(np.pi) * 0.25 / _nodes(p)[1]) ** p
    edge = smooth.kept * (1 - smooth.kept)
    excess = jnp.sum(edge * (mean**2 - 4 * variance / rows)) / jnp.sum(edge)
    return jnp.sqrt(jnp.maximum(excess, 0.0)) / jnp.abs(smooth.kept * mean).max()


def _law_of_u(values: Array, smooth: _Smooth, first: FirstStage, bandwidth: Float[Array, "p"]) -> dict[str, Array]:
    """The characteristic function and density of ``u``, in the units of ``x``."""
    p = values.ndim
    step = _nodes(p)[1]
    spread = jnp.sqrt(jnp.diag(first.regression.covariance))[:, None]  # at least that of u
    scale, count = first.scale[:, None], {1: 161, 2: 61}[p]
    frequency, points = jnp.linspace(-12, 12, count) / spread, jnp.linspace(-5, 5, count) * spread
    # The standard error of the transform of m₁, which is about the same at all the frequencies that matter.
    noise = jnp.sqrt(jnp.sum(smooth.kept**2 * _local_moments(smooth)[2] / (smooth.density + 1e-30)) / first.size)
    blurred = gaussian_smooth(values[..., None], bandwidth / step)[..., 0]  # as m₁ is
    floor = 3 * noise * step**p * jnp.prod(first.scale)
    characteristic, damping, density = deconvolve(blurred, smooth.m1, scale * _AXIS[p], frequency, points, floor)
    return {
        "bandwidth": bandwidth * first.scale,
        "frequency": jnp.squeeze(frequency),
        "characteristic_function": characteristic,
        "damping": damping,
        "u": jnp.squeeze(points),
        "density": density,
    }
