"""York's criterion: the mean squared residual, each divided by the variance that its row's errors give it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, cross, scaled, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.table import Block
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.expansion import Expansion
from jaxeiv.estimators.common.linear import error_mix
from jaxeiv.estimators.lines.stated_errors import StatedErrors

# Times the reference slopes. The angles are even, and 45 degrees is among them.
_FAN = np.tan(np.pi * np.arange(-9, 10) / 20)


class Points(NamedTuple):
    """A block, seen from one line."""

    residual: Float[Array, "b"]
    variance: Float[Array, "b"]
    regressors: Float[Array, "k b"]
    lean: Float[Array, "p b"]  # half the derivative of the variance by the slopes

    def moved(self, times: float = 1.0) -> Float[Array, "k b"]:
        """The regressors of the closest points on the line, or of points so many ``times`` as far."""
        p, shift = len(self.lean), self.lean * (times * self.residual / self.variance)[None]
        return stored(jnp.concatenate([self.regressors[:p] + shift, self.regressors[p:]]))


@dataclass(frozen=True)
class Distances:
    """Half of the criterion. Its parameters are the slopes, and then the other coefficients less those of ``basis``.

    Attributes:
        basis: The regression of (x, y) on the controls. It only saves digits, so influences take it as constant.
        errors: Those stated for a block.
    """

    sample: Sample
    basis: Regression
    errors: Callable[[Row], StatedErrors]

    @property
    def slopes(self) -> int:
        return len(self.basis.covariance) - 1

    @property
    def padding(self) -> Float[Array, "k"]:
        """1 for each control that is only zeros."""
        own = self.sample.is_padding(lambda row: row.controls)
        return jnp.pad(1.0 * own, (self.slopes, int(self.sample.intercept)))

    def points(self, theta: Array, rows: Row) -> Points:
        slopes, partialled = theta[: self.slopes], self.basis.residual(rows)
        residual = combine(error_mix(slopes), partialled) - self.basis.combine(rows, theta[self.slopes :])
        variance, lean = self.errors(rows).of_residual(slopes)
        regressors = jnp.concatenate([partialled[:-1], self.basis.design(rows)])
        return Points(stored(residual), jnp.broadcast_to(variance, residual.shape), regressors, lean)

    def squares(self, theta: Array, rows: Row) -> Float[Array, "b"]:
        return (points := self.points(theta, rows)).residual ** 2 / points.variance

    def chi_square(self, theta: Array, known: Array | None = None) -> Array:
        """The criterion."""
        return self.sample.mean(Columnwise(partial(self.squares, theta)), known)

    def gradient(self, theta: Array, known: Array | None = None) -> Float[Array, "k"]:
        def terms(rows: Row) -> Array:
            return -scaled((points := self.points(theta, rows)).moved(), points.residual / points.variance)

        return self.sample.mean(Columnwise(terms), known)

    def products(self, theta: Array, times: float) -> tuple[Array, Array, Array, Array]:
        """From one pass: the value, the gradient, the weighted moments of `Points.moved`, and their errors' part."""

        def of_block(block: Block) -> tuple[Array, Array, Array, Array]:
            points, weight = self.points(theta, block.rows), block.count * block.share
            pull, moved = points.residual / points.variance, points.moved(times)
            noise = jnp.sum(self.errors(block.rows).error_cov * (weight * pull**2)[None, None], axis=-1)
            moments = cross(moved, moved, weight / points.variance)
            return (points.residual * pull) @ weight / 2, -points.moved() @ (weight * pull), moments, noise

        value, gradient, moments, noise = self.sample.sum_of_blocks(of_block)
        return value, gradient, moments, jnp.pad(noise, (0, len(theta) - self.slopes))

    def expand(self, theta: Array) -> Expansion:
        value, gradient, moments, noise = self.products(theta, 2.0)
        return Expansion(value, gradient, moments - noise, 2 * value * moments / self.sample.nobs)

    def signal(self, theta: Array, direction: Array, rows: Row) -> Float[Array, "b"]:
        """Each row's part in the difference of the last two `products`, with no move, along a direction."""
        points, own = self.points(theta, rows), direction[: self.slopes]
        noise = add_up(add_up(self.errors(rows).error_cov * own[:, None, None]) * own[:, None])
        return (
            combine(direction, points.regressors) ** 2 - noise * points.residual**2 / points.variance
        ) / points.variance

    def best_start(self, reference: Float[Array, "p"]) -> Float[Array, "k"]:
        """The best of a fan of lines, each with its own best intercept, since the criterion can have several minima."""
        others = len(self.basis.coefficients)

        def of_block(block: Block) -> Array:
            partialled, errors = self.basis.residual(block.rows), self.errors(block.rows)
            at_0, at_1, at_minus_1 = (errors.of_residual(times * reference)[0][None] for times in (0.0, 1.0, -1.0))
            fan = _FAN[:, None]
            variance = at_0 + fan * (at_1 - at_minus_1) / 2 + fan**2 * ((at_1 + at_minus_1) / 2 - at_0)
            precision = stored(jnp.broadcast_to(1 / variance, (len(fan), len(block.count))))
            y, fitted = partialled[-1], combine(reference, partialled[:-1])
            terms = jnp.stack([jnp.ones_like(y), y, fitted, y**2, y * fitted, fitted**2])
            return cross(precision, terms, block.count * block.share)

        total, y, fitted, yy, both, square = self.sample.sum_of_blocks(of_block).T
        level = self.sample.intercept * (y - _FAN * fitted) / total
        values = yy - 2 * _FAN * both + _FAN**2 * square - level**2 * total
        best = jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))
        return jnp.concatenate([jnp.asarray(_FAN)[best] * reference, level[best] * (np.arange(others) == others - 1)])
