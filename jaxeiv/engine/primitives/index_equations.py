"""Estimating equations that depend on the controls only through a linear index: their roots, and the influences.

The parameters θ are p slopes, and then the coefficients of ``controls.design``. The plain definition is the mean of

    of_slopes, residual = score(theta[:p], controls.design(row) @ theta[p:], row)
    jnp.concatenate([of_slopes, residual * controls.design(row)])

Its Jacobian needs only p + 1 derivatives of each row's score, however many the controls are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxeiv.engine.means import Means
from jaxeiv.engine.primitives.regress import OfRow, Regression
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, on_columns, stored
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.solving.expansion import Curvature, Expansion
from jaxeiv.engine.solving.minimum import Minimum, find_minimum
from jaxeiv.engine.solving.roots import Linearised, Root, differentiate_root, find_root

Scalar = Float[Array, ""]
Terms = tuple[Float[Array, "p"], Scalar]  # those of the slopes' equations, and what multiplies the controls in theirs
Score = Callable[[Scalar, Float[Array, "p"], Scalar, Any], Terms]  # of a setting, the slopes, the index and a row


class Path(NamedTuple):
    """The roots at several settings.

    Attributes:
        settings: Those that were kept.
        thetas: The roots at those, with their influences.
        inverses: The inverse Jacobians there.
        first: The search at the first setting: that of the attempt which succeeded, or else of the last.
        complete: Whether there is a root at every setting.
    """

    settings: Float[Array, "kept"]
    thetas: Float[Array, "kept k"]
    inverses: Float[Array, "kept k k"]
    first: Root
    complete: Bool[Array, ""]


def index_roots(
    sample: Means,
    controls: Regression,
    score: Score,
    metric: Float[Array, "k k"],
    attempts: Sequence[tuple[float, Float[Array, "k"]]],
    further: Sequence[float] = (),
    kept: int = 1,
    advance: Callable[[Array], Array] | None = None,
) -> Path:
    """Solve the equations by Newton's method, at one setting after another.

    Args:
        sample: The rows.
        controls: A regression on the variables of the index.
        score: ``score(setting, slopes, index, row)``.
        metric: A step's squared length is ``step @ metric @ step``, on a scale where 1 is a large step.
        attempts: Pairs of a first setting and a start, which are tried until one has a root.
        further: The other settings. Each search starts from the root before it.
        kept: How many of the last roots are wanted. The others serve as starts, so a subsample's will do.
        advance: Turns a root into a better start for the next search.
    """

    def at(setting: Scalar) -> _Equations:
        return _Equations(controls, partial(score, setting))

    def search(before: tuple[Scalar, Root], stage: tuple) -> tuple[tuple[Scalar, Root], tuple[Scalar, Root]]:
        (setting, start, follows, needed), last = stage, before[1]

        def run() -> tuple[Scalar, Root]:
            begin = jnp.where(follows, last.theta if advance is None else advance(last.theta), start)
            return setting, find_root(sample, at(setting).linearise, begin, metric, needed, last.lead)

        after = lax.cond(follows == last.found, run, lambda: before)
        return after, after

    def searches() -> tuple[Array, Root]:
        """One loop has them all, so that Newton's method is compiled once."""
        zeros, place = jnp.zeros(len(metric)), np.append([0] * len(attempts), np.arange(len(further)) + 1)
        settings, starts = zip(*attempts, *((setting, zeros) for setting in further), strict=True)
        stages = jnp.array(settings), jnp.stack(starts), place > 0, place > len(further) - kept
        return lax.scan(search, (jnp.zeros(()), Root(zeros, jnp.array(False), zeros, zeros)), stages)[1]

    settings, roots = sample.detached(searches)
    settings = settings[-kept:]

    def equations(thetas: Float[Array, "kept k"], known: Array | None = None) -> Float[Array, "kept k"]:
        def scores(rows: Any) -> tuple[Array, Array]:
            return _each(lambda setting, theta: at(setting).scores(theta, rows), settings, thetas)

        return _means(sample, controls, scores, known)

    linearise = partial(_each, lambda setting, theta: at(setting).linearise(sample, theta), settings)
    thetas, inverses = differentiate_root(sample, equations, linearise, roots.theta[-kept:])
    return Path(settings, thetas, inverses, jax.tree.map(lambda a: a[len(attempts) - 1], roots), roots.found[-1])


def index_least_squares(
    sample: Means,
    controls: Regression,
    square: Callable[[Float[Array, "p"], Scalar, Any], Scalar],
    start: Float[Array, "k"],
    max_steps: int,
) -> Minimum:
    """`Sample.minimize` for half of ``square(slopes, index, row)``, a squared residual. Its gradient is the score."""

    def loss(slopes: Array, index: Array, row: Any) -> Scalar:
        return square(slopes, index, row) / 2

    equations = _Equations(controls, jax.grad(loss, argnums=(0, 1)))

    def gradient(theta: Array, known: Array | None = None) -> Float[Array, "k"]:
        def scores(rows: Any) -> tuple[Array, Array]:
            return _each(lambda theta: equations.scores(theta, rows), theta[None])

        return _means(sample, controls, scores, None if known is None else known[None])[0]

    def expand(theta: Array) -> Expansion:
        losses = _Equations(controls, loss)
        value, means = sample.mean(Columnwise(lambda rows: (losses.scores(theta, rows), equations.local(theta, rows))))
        slope, hessian = _assembled(*means)
        # The search measures its precision in standard errors, for which those of homoskedastic residuals will do.
        curvature = Curvature.of(Expansion(value, slope, hessian, hessian))
        axes = curvature.scale[:, None] * curvature.vectors * jnp.sqrt(jnp.abs(curvature.values))[None]
        return Expansion(value, slope, hessian, 2 * value * axes @ axes.T / sample.nobs)

    return find_minimum(sample, expand, gradient, start, max_steps)


class WeightedDesign(NamedTuple):
    """Regressors ``x`` beside the controls, a row's weight, and the inverse of their weighted second moments."""

    x: OfRow
    weight: Callable[[Any], Scalar]
    inverse: Float[Array, "k k"]


def index_leverage(controls: Regression, stages: Sequence[WeightedDesign]) -> Columnwise:
    """For `Solution.leverage`: the sum over the stages of ``weight(row) * design @ inverse @ design``."""

    def of_stage(stage: WeightedDesign, rows: Any) -> Float[Array, "b"]:
        design = stored(jnp.concatenate([on_columns(stage.x)(rows), controls.design(rows)]))
        return on_columns(stage.weight)(rows) * add_up(design * combine(stage.inverse, design))

    return Columnwise(lambda rows: sum(of_stage(stage, rows) for stage in stages))


@dataclass(frozen=True)
class _Equations:
    """The equations at one setting. The methods take a block."""

    controls: Regression
    score: Callable[[Array, Array, Any], PyTree]

    def scores(self, theta: Float[Array, "k"], rows: Any) -> PyTree:
        return self._scores(*self._split(theta, rows), rows)

    def local(self, theta: Float[Array, "k"], rows: Any) -> tuple[Array, Outer]:
        """Terms for the equations and their Jacobian, from the scores' derivatives by the slopes and the index."""
        (slopes, index), design = self._split(theta, rows), stored(self.controls.design(rows))
        p = len(slopes)

        def moved(change: Float[Array, "p+1"]) -> Float[Array, "p+1 b"]:
            of_slopes, residual = self._scores(slopes + change[:p], index + change[p], rows)
            return jnp.concatenate([of_slopes, residual[None]])

        values, linear = jax.linearize(moved, jnp.zeros(p + 1))
        local = stored(jnp.stack([*map(linear, np.eye(p + 1)), values]))
        return local[:, :p], Outer(design, jnp.concatenate([local[:, p], local[p, :p], design * local[p, p][None]]))

    def linearise(self, sample: Means, theta: Float[Array, "k"]) -> Linearised:
        return _assembled(*sample.mean(Columnwise(partial(self.local, theta))))

    def _split(self, theta: Array, rows: Any) -> tuple[Float[Array, "p"], Float[Array, "b"]]:
        p = len(theta) - len(self.controls.precision)
        return theta[:p], self.controls.combine(rows, theta[p:])

    def _scores(self, slopes: Array, index: Array, rows: Any) -> PyTree:
        return on_columns(lambda both: self.score(slopes, *both))((index, rows))


def _means(sample: Means, controls: Regression, scores: Callable, known: Array | None) -> Float[Array, "s k"]:
    """Several systems' equations, from a block's ``scores`` in each."""

    def terms(rows: Any) -> tuple[Array, Outer]:
        of_slopes, residuals = scores(rows)
        return of_slopes, Outer(residuals, controls.design(rows))

    parts = None if known is None else tuple(jnp.split(known, [known.shape[1] - len(controls.precision)], axis=1))
    return jnp.hstack(sample.mean(Columnwise(terms), parts))


def _assembled(of_slopes: Float[Array, "p+2 p"], of_controls: Array) -> Linearised:
    """From the means of `_Equations.local`."""
    p = of_slopes.shape[1]
    by_slopes, _, value, across, square = jnp.split(of_controls, [p, p + 1, p + 2, 2 * p + 2], axis=1)
    return jnp.concatenate([of_slopes[-1], value[:, 0]]), jnp.block([[of_slopes[:p].T, across.T], [by_slopes, square]])


def _each(fn: Callable[..., PyTree], *stacked: Array) -> PyTree:
    """``vmap(fn)``, spared where there is only one."""
    if len(stacked[0]) > 1:
        return jax.vmap(fn)(*stacked)
    return jax.tree.map(lambda a: a[None], fn(*(a[0] for a in stacked)))
