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

from jaxeiv.engine.linalg import general_inverse
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, shifted, stored
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.newton import find_root
from jaxeiv.engine.solving.optimum import implicit_root
from jaxeiv.engine.solving.regress import Regression
from jaxeiv.engine.solving.search import detached
from jaxeiv.engine.variance.influence import derivative_only
from jaxeiv.engine.variance.leverage import LinearForm, LinearRows
from jaxeiv.moments.scores import Family

_SUBSAMPLE_ROWS = 2**15  # enough for a start from which Newton's method needs two steps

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
    """

    thetas: Float[Array, "kept k"]
    response: Float[Array, "k k"]
    found: Bool[Array, "settings"]
    residual: Callable[[Array, Any], Array]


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
        self, kernel: Kernel, settings: Any = (0.0,), kept: int = 1, advance: Callable[[Array], Array] | None = None
    ) -> Roots:
        """A root at each setting in turn, and influences for the last ``kept`` of them.

        Each search starts from the root before it, or from ``advance`` of that. A validation table's rows are left out.
        """
        sample, kernel, settings = self.sample, partial(_in_main_rows, kernel), np.asarray(settings)
        own = settings[-kept:]

        def terms(thetas: Array, rows: Any) -> tuple[Array, Outer]:
            def at(setting: Array, theta: Array) -> tuple[Array, Array]:
                return kernel(setting, theta[: self.p], self.index_of_controls(theta, rows), rows)

            of_slopes, residuals = _each(at, own, thetas)
            return of_slopes, Outer(residuals, self.partialled.design(rows))

        def equations(thetas: Array, known: Array | None = None) -> Float[Array, "kept k"]:
            parts = None if known is None else (known[:, : self.p], known[:, self.p :])
            return jnp.hstack(sample.mean(Columnwise(partial(terms, thetas)), parts))

        def find() -> tuple[Array, ...]:
            thetas, found = detached(lambda: self._search(kernel, settings, kept, advance))
            flat = implicit_root(lambda flat: self._pinned(equations, flat.reshape(kept, -1)), thetas[-kept:].ravel())
            thetas = flat.reshape(kept, -1)
            values, jacobians = _each(partial(self._expand, sample, kernel), own, thetas)
            return thetas, values, -_each(general_inverse, jacobians), found

        thetas, values, responses, found = sample.once(find)
        moved = derivative_only(jnp.matvec(responses, equations(thetas, values) - values))
        polish = lax.stop_gradient(jnp.matvec(responses, values))

        def residual(index: Array, rows: Any) -> Array:
            return kernel(own[0], thetas[0, : self.p], index, rows)[1]

        return Roots(thetas + polish + moved, responses[0], found, residual)

    def leverage(self, roots: Roots, rows: Any) -> Float[Array, "b"]:
        """Each row's, times n."""
        return self._whitened(roots, rows).leverage

    def linear_form(self, roots: Roots) -> LinearForm:
        """That of the weighted least squares which a Newton step amounts to."""
        return LinearForm(jax.jacfwd(self.params)(roots.thetas[0]), partial(self._whitened, roots))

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

    def _pinned(self, equations: Callable[[Array], Array], thetas: Array) -> Array:
        """The flat equations, with one that holds each padded parameter at 0."""
        return (equations(thetas) - self.padding[None] * thetas).ravel()

    def _expand(self, sample: Sample, kernel: Kernel, setting: Any, theta: Array) -> tuple[Array, Array]:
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
        return jnp.concatenate([of_slopes[-1], value[:, 0]]), jacobian - jnp.diag(1.0 * self.padding)

    def _search(self, kernel: Kernel, settings: np.ndarray, kept: int, advance: Callable | None) -> tuple[Array, Array]:
        """The root at each setting, and whether it was found."""
        outcome_scale = self.partialled.moments[-1, -1] if self.family.highest is None else 1.0
        metric = self.gram / jnp.where(outcome_scale > 0, outcome_scale, 1.0)
        stride = self.sample.stride_for(_SUBSAMPLE_ROWS)

        def on_all_rows(setting: Array, start: Array, needed: Array, lead: Array) -> tuple[Array, Array, Array]:
            return *find_root(partial(self._expand, self.sample, kernel, setting), start, metric), lead

        def from_a_part(setting: Array, start: Array, needed: Array, lead: Array) -> tuple[Array, Array, Array]:
            """``lead`` is how far the last root was from the part's. One loop has both searches, to compile it once."""

            def search(state: tuple) -> tuple:
                whole, start, _, of_part = state
                rows = self.sample.thinned(jnp.where(whole, 1, stride))
                end, found = find_root(partial(self._expand, rows, kernel, setting), start, metric, costly=True)
                following = jnp.where(whole, end, jnp.where(found, end + lead, start))
                done = whole.astype(bool) | found & ~needed
                return (
                    jnp.where(done, 2, 1),
                    following,
                    found,
                    jnp.where(whole, of_part, jnp.where(found, end, jnp.nan)),
                )

            _, end, found, of_part = lax.while_loop(
                lambda state: state[0] < 2, search, (0, start, jnp.array(False), start)
            )
            return end, found, jnp.nan_to_num(end - of_part)

        def at_setting(state: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (start, lead), (setting, needed) = state, given
            end, found, lead = (from_a_part if stride >= 4 else on_all_rows)(setting, start, needed, lead)
            return (jnp.where(found, end if advance is None else advance(end), start), lead), (end, found)

        first, given = (self._start(), jnp.zeros(len(metric))), (settings, np.arange(len(settings))[::-1] < kept)
        if len(settings) == 1:
            return jax.tree.map(lambda a: a[None], at_setting(first, (settings[0], np.True_))[1])
        return lax.scan(at_setting, first, jax.tree.map(jnp.asarray, given))[1]

    def _start(self) -> Float[Array, "k"]:
        """The model with only an intercept."""
        pivot, highest, zeros = self.sample.pivot, self.family.highest, jnp.zeros(len(self.gram))
        if not self.sample.intercept:
            return zeros
        mean = pivot.y if highest is None else jnp.clip(pivot.y, 1e-100, highest * (1 - 1e-12))
        return jnp.append(zeros[1:], self.family.link(mean) - pivot.offset.sum())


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
