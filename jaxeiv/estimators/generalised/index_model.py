"""Estimating equations that depend on the controls only through a linear index, and their roots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxeiv.engine.means import Means
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, shifted, stored
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.roots import differentiate_root, find_root
from jaxeiv.engine.variance.leverage import LinearForm, LinearRows
from jaxeiv.moments.scores import Family

_WIDE_OFFSET = 10.0  # the logarithm of the mean of exp(offset), less the mean offset
_FAR = 100.0  # an index at which a mean is at the end of its range
_NO_MOVE = 1e-6  # of a row's index along a direction, relative to the typical move
_NEXT, _RETRY, _PROBE = range(3)  # the kinds of search; the last two are made only after a failure

# From a setting, the slopes on x, the rest of the index and a block: the terms of the slopes' equations, and the
# residual that multiplies the controls in theirs.
Kernel = Callable[[Any, Float[Array, "p"], Float[Array, "b"], Any], tuple[Float[Array, "p b"], Float[Array, "b"]]]
OfBlock = Callable[[Any], Array]


class Roots(NamedTuple):
    """Solutions at several settings, for the centred regressors.

    Attributes:
        thetas: Those that were kept, with their influences.
        response: Minus the inverse Jacobian at the first of those.
        found: Whether each search found a root, kept or not.
        residual: From the index of the controls and a block, the residual at that first one.
        separated: Whether the data show that the first setting has no root.
        unlogged: Whether the offset looks like an exposure in place of its logarithm.
        fell_back: Whether the root is that of the fallback.
    """

    thetas: Float[Array, "kept k"]
    response: Float[Array, "k k"]
    found: Bool[Array, "settings"]
    residual: Callable[[Array, Any], Array]
    separated: Bool[Array, ""]
    unlogged: Bool[Array, ""]
    fell_back: Bool[Array, ""]


class _Search(NamedTuple):
    """Where the search at each setting ended, and the rest as in `Roots`."""

    thetas: Float[Array, "settings k"]
    found: Bool[Array, "settings"]
    separated: Bool[Array, ""]
    unlogged: Bool[Array, ""]
    fell_back: Bool[Array, ""]


@dataclass(frozen=True)
class IndexModel:
    """A family's regression on ``regressors`` and the controls. Its parameters θ are for centred variables.

    Attributes:
        partialled: The regression of (x, y) on the controls.
        regressors: A block's values for ``x``, less ``origin``.
        gram: The second moments of those, then of the design.
    """

    sample: Sample
    family: Family
    partialled: Regression
    regressors: OfBlock
    origin: Float[Array, "p"]
    gram: Float[Array, "k k"]

    @classmethod
    def of(
        cls, sample: Sample, family: Family, partialled: Regression, measured: OfBlock | None = None
    ) -> "IndexModel":
        """For the regressors that ``partialled`` has, which by default are ``x``."""
        origin, k = sample.pivot.x * sample.intercept, len(partialled.coefficients)
        order = np.roll(np.arange(k + len(origin)), -k)

        def regressors(rows: Any) -> Array:
            return shifted(rows.x if measured is None else measured(rows), origin)

        return cls(sample, family, partialled, regressors, origin, partialled.moments[np.ix_(order, order)])

    @property
    def p(self) -> int:
        return len(self.origin)

    @property
    def padding(self) -> Bool[Array, "k"]:
        """Which parameters belong to columns of zeros."""
        return jnp.pad(self.sample.is_padding(lambda row: row.controls), (self.p, int(self.sample.intercept)))

    @property
    def size(self) -> Any:
        """The number of the others."""
        return self.p + self.sample.width(lambda row: row.controls) + self.sample.intercept

    def design(self, rows: Any) -> Float[Array, "k b"]:
        """What multiplies θ."""
        return jnp.concatenate([self.regressors(rows), self.partialled.design(rows)])

    def index_of_controls(self, theta: Float[Array, "k"], rows: Any) -> Float[Array, "b"]:
        index = self.partialled.combine(rows, theta[self.p :])
        return index + rows.offset[0] if len(rows.offset) else index

    def index(self, theta: Float[Array, "k"], rows: Any) -> Float[Array, "b"]:
        return combine(theta[: self.p], self.regressors(rows)) + self.index_of_controls(theta, rows)

    def uncorrected(self, _: Any, slopes: Array, index: Array, rows: Any) -> tuple[Array, Array]:
        """The `Kernel` of maximum likelihood."""
        x = self.regressors(rows)
        residual = self.family.score(index + combine(slopes, x), rows.y)
        return x * residual[None], residual

    def params(self, theta: Float[Array, "k"]) -> Float[Array, "k"]:
        """The coefficients of the variables as they were given."""
        if not self.sample.intercept:
            return theta
        return jnp.append(theta[:-1], theta[-1] - theta[:-1] @ self._centre)

    def solve(
        self,
        kernel: Kernel,
        settings: Any = (0.0,),
        kept: int = 1,
        advance: Callable[[Array], Array] | None = None,
        fallback: float | None = None,
    ) -> Roots:
        """A root at each setting in turn, and influences for the last ``kept`` of them.

        Each search starts from the root before it, or from ``advance`` of that. A validation table's rows are left out.
        Outside the linear family, the first setting must give an ordinary likelihood. A lone setting need not, if it
        has a ``fallback`` that does, which takes its place when it has no root.
        """
        sample, kernel, settings = self.sample, partial(_in_main_rows, kernel), np.asarray(settings)
        search = sample.detached(lambda: self._search(kernel, settings, kept, advance, fallback))
        own = settings[-kept:] if fallback is None else jnp.where(search.fell_back, fallback, settings)

        def terms(thetas: Array, rows: Any) -> tuple[Array, Outer]:
            def at(setting: Array, theta: Array) -> tuple[Array, Array]:
                return kernel(setting, theta[: self.p], self.index_of_controls(theta, rows), rows)

            of_slopes, residuals = _each(at, own, thetas)
            return of_slopes, Outer(residuals, self.partialled.design(rows))

        def equations(thetas: Array, known: Array | None = None) -> Float[Array, "kept k"]:
            parts = None if known is None else (known[:, : self.p], known[:, self.p :])
            return jnp.hstack(sample.mean(Columnwise(partial(terms, thetas)), parts))

        linearise = partial(_each, partial(self._expand, sample, kernel), own)
        thetas, inverses = differentiate_root(sample, equations, linearise, search.thetas[-kept:])
        slopes = sample.once(lambda: thetas[0, : self.p])

        def residual(index: Array, rows: Any) -> Array:
            return kernel(own[0], slopes, index, rows)[1]

        verdicts = search.separated, search.unlogged, search.fell_back
        return Roots(thetas, -inverses[0], search.found, residual, *verdicts)

    def leverage(self, roots: Roots, rows: Any) -> Float[Array, "b"]:
        """Each row's, times n."""
        return self._whitened(roots, rows).leverage

    def linear_form(self, roots: Roots) -> LinearForm:
        """That of the weighted least squares which a Newton step amounts to."""
        return LinearForm(jax.jacfwd(self.params)(roots.thetas[0]), Columnwise(partial(self._whitened, roots)))

    def model_variances(self, roots: Roots) -> Float[Array, "p"]:
        """The slopes' variances if the family's own variance holds, as a yardstick for a bias."""
        dispersion = self.partialled.covariance[-1, -1] if self.family.highest is None else 1.0
        return dispersion * jnp.abs(jnp.diag(roots.response)[: self.p]) / self.sample.nobs

    @property
    def _centre(self) -> Array:
        return jnp.concatenate([self.origin, self.sample.pivot.controls]) * self.sample.intercept

    def _whitened(self, roots: Roots, rows: Any) -> LinearRows:
        index = self.index_of_controls(roots.thetas[0], rows)
        residual, slope = jax.jvp(lambda index: roots.residual(index, rows), (index,), (jnp.ones_like(index),))
        root = jnp.sqrt(jnp.abs(slope) + 1e-100)
        design = stored(self.design(rows) * root[None])
        basis, centre = combine(roots.response, design), jnp.pad(self._centre, (0, int(self.sample.intercept)))
        return LinearRows(basis, residual / root, add_up(basis * design), design + jnp.outer(centre, root))

    def _expand(self, sample: Means, kernel: Kernel, setting: Any, theta: Array) -> tuple[Array, Array]:
        """The equations and their Jacobian. A row's terms need only p + 1 derivatives, however many the controls."""
        p = self.p

        def terms(rows: Any) -> tuple[Array, Outer]:
            index, design = self.index_of_controls(theta, rows), stored(self.partialled.design(rows))

            def moved(change: Array) -> Array:
                of_slopes, residual = kernel(setting, theta[:p] + change[:p], index + change[p], rows)
                return jnp.concatenate([of_slopes, residual[None]])

            values, linear = jax.linearize(moved, jnp.zeros(p + 1))
            local = stored(jnp.concatenate([jax.vmap(linear)(np.eye(p + 1)), values[None]]))
            return local[:, :p], Outer(design, jnp.concatenate([local[:, p], local[p, :p], design * local[p, p][None]]))

        of_slopes, of_controls = sample.mean(Columnwise(terms))
        by_slopes, _, value, across, square = jnp.split(of_controls, [p, p + 1, p + 2, 2 * p + 2], axis=1)
        jacobian = jnp.block([[of_slopes[:p].T, across.T], [by_slopes, square]])
        return jnp.concatenate([of_slopes[-1], value[:, 0]]), jacobian

    def _search(
        self, kernel: Kernel, settings: np.ndarray, kept: int, advance: Callable | None, fallback: float | None
    ) -> _Search:
        """One loop has every search, so that Newton's method is compiled once.

        If the first fails, it is repeated from a safer start. If that fails too, one more step is taken, which under
        separation points along the direction in which the likelihood rises for ever.
        """
        linear = self.family.highest is None
        outcome_scale = self.partialled.moments[-1, -1] if linear else 1.0
        metric = self.gram / jnp.where(outcome_scale > 0, outcome_scale, 1.0)
        retried = [settings[0]] * (not linear) + [fallback] * (fallback is not None)
        stages = [(settings[0], _NEXT), *((one, _RETRY) for one in retried)]
        stages += [(stages[-1][0], _PROBE)] * (not linear)
        needed = [kept == len(settings)] * len(stages) + list(np.arange(len(settings) - 1)[::-1] < kept)
        stages += [(one, _NEXT) for one in settings[1:]]
        no = jnp.array(False)
        safe, unlogged = (self._start(), no) if linear else self._safe_start()

        def at_stage(state: tuple, stage: tuple) -> tuple[tuple, tuple[Array, Array]]:
            (start, last), (setting, kind, is_needed) = state, stage

            def linearise(rows: Means, theta: Array) -> tuple[Array, Array]:
                return self._expand(rows, kernel, setting, theta)

            def search() -> tuple[Array, Array, Array]:
                begin = jnp.where(kind == _NEXT, start, jnp.where(kind == _RETRY, safe, last[0]))
                own_metric = metric * (kind != _PROBE)  # in a metric of 0 the first step is short enough to be the last
                return find_root(self.sample, linearise, begin, own_metric, is_needed, last[2])

            end, found, lead = lax.cond((kind != _NEXT) & last[1], lambda: last, search) if retried else search()
            following = jnp.where(found, end if advance is None else advance(end), start)
            return (following, (end, found, lead)), (end, found)

        first = self._start(), (safe, no, jnp.zeros(len(metric)))
        if len(stages) == 1:
            ends, found = (one[None] for one in at_stage(first, (*stages[0], True))[1])
        else:
            ends, found = lax.scan(at_stage, first, (*map(jnp.array, zip(*stages, strict=True)), jnp.array(needed)))[1]
        last, separated = len(retried), no
        if not linear:
            directions = jnp.stack([ends[last], ends[last + 1] - ends[last]])
            likelihood = partial(kernel, retried[-1])
            separated = lax.cond(found[last], lambda: no, lambda: self._separates(likelihood, directions))
        own = np.r_[last, len(stages) - len(settings) + 1 : len(stages)]
        fell_back = no if fallback is None else found[last] & ~found[last - 1]
        return _Search(ends[own], found[own], separated, unlogged, fell_back)

    def _start(self) -> Float[Array, "k"]:
        """The model with only an intercept."""
        zeros = jnp.zeros(len(self.gram))
        return jnp.append(zeros[1:], self._level - self.sample.pivot.offset.sum()) if self.sample.intercept else zeros

    @property
    def _level(self) -> Array:
        """The index at the outcome's mean."""
        mean, highest = self.sample.pivot.y, self.family.highest
        return self.family.link(mean if highest is None else jnp.clip(mean, 1e-100, highest * (1 - 1e-12)))

    def _safe_start(self) -> tuple[Float[Array, "k"], Array]:
        """A start from which Newton's method does not leap to where the likelihood is flat; and `Roots.unlogged`.

        For a probability that is an index of 0. For a count it is the index that gives the outcome's total.
        """
        pivot, excess = self.sample.pivot, 0.0
        if len(pivot.offset):
            excess = jnp.log(self.sample.mean(Columnwise(lambda rows: jnp.exp(rows.offset[0] - pivot.offset[0]))))
        unlogged = (pivot.offset.sum() > 0) & (excess > _WIDE_OFFSET)
        level = 0.0 if self.family.highest == 1 else self._level - jnp.where(unlogged, 0.0, excess)
        constant = self.partialled.precision @ self.partialled.design(pivot)
        return jnp.pad(constant * (level - pivot.offset.sum()), (self.p, 0)), unlogged

    def _separates(self, likelihood: Callable[..., tuple[Array, Array]], directions: Float[Array, "d k"]) -> Array:
        """Whether no row's likelihood ever falls along one of the ``directions`` (Albert and Anderson 1984)."""
        lengths = jnp.sqrt(jnp.sum(directions @ self.gram * directions, axis=1))

        def contradicts(rows: Any) -> Array:
            moves = (directions / lengths[:, None]) @ self.design(rows)
            high, low = (likelihood(jnp.zeros(self.p), jnp.full_like(rows.y, end), rows)[1] for end in (_FAR, -_FAR))
            return (moves > _NO_MOVE) & (high < 0)[None] | (moves < -_NO_MOVE) & (low > 0)[None]

        return jnp.any((self.sample.count(Columnwise(contradicts)) == 0) & (lengths > 0) & jnp.isfinite(lengths))


def main_rows(rows: Any) -> Any:
    """1 in a row of the main table, and 0 in one of a validation table."""
    return 1 - rows.validation[0] if len(rows.validation) else jnp.ones_like(rows.y)


def _in_main_rows(kernel: Kernel, setting: Any, slopes: Array, index: Array, rows: Any) -> tuple[Array, Array]:
    of_slopes, residual = kernel(setting, slopes, index, rows)
    return of_slopes * main_rows(rows)[None], residual * main_rows(rows)


def _each(fn: Callable[..., PyTree], *stacked: Any) -> PyTree:
    """``vmap(fn)``, spared where there is only one."""
    if len(stacked[0]) > 1:
        return jax.vmap(fn)(*stacked)
    return jax.tree.map(lambda a: a[None], fn(*(a[0] for a in stacked)))
