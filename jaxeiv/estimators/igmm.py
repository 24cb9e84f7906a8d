"""Integrated GMM on the log characteristic function (Ben-Moshe 2020)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeiv.core.checks import as_array, require_search_options, require_whole
from jaxeiv.core.columns import Columnwise
from jaxeiv.core.diagnostics import criterion_test
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Solution
from jaxeiv.core.gmm import Problem, as_root, converged, enough_rows, settle
from jaxeiv.core.linalg import inverse, whitener
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.solver import Search, detached
from jaxeiv.estimators.cumulant import CumulantSystem
from jaxeiv.estimators.instrumented import SLOPE_NULL
from jaxeiv.estimators.latent import latent_shares, misfit
from jaxeiv.estimators.linear import all_coefficients, error_mix, partial_out
from jaxeiv.estimators.tilted_moments import TiltedMoments, search_problem, standardised
from jaxeiv.moments.characteristic import Rays

_MAX_REGRESSORS = 6
_MAX_CONDITIONS = 2000
_EXPLORED_ROWS = 2**16

_RIVAL = (
    "Different starting values end at different minima, and one of the others fits almost as well as the one "
    "reported. The standard errors describe only the reported one. Use conf_set, or plot the criterion."
)


class IGMM(Estimator):
    """Slopes from second derivatives of the log characteristic function of (x, y), with no side information.

    Its assumptions and ``extras`` are those of `Cumulant`, but it is far less at the mercy of outliers. At the true
    slopes β, each mixed second derivative is constant along every line in the direction (β, −1).

    Args:
        scale: How far to go along those lines, in units of 1/sd(least-squares residual); 0.45 by default.
        shift: Lines also start this far out on each regressor's axis, in units of 1/sd(regressor). With 0 they start
            only at the origin, as in the paper, and then the true regressors must be skewed.
        nodes: The number of positive Gauss-Hermite nodes along a line. Or the nodes themselves, in units of 1/y and
            with equal weights: 50 standard normal draws and ``shift=0`` give the paper's estimator.
        optimizer: An optax optimizer, in place of damped Gauss-Newton steps.
    """

    scale: Any
    shift: float
    nodes: Any
    optimizer: optax.GradientTransformation | None

    heavy_tailed: ClassVar[bool] = True

    def __init__(
        self,
        scale: float | None = None,
        shift: float = 0.5,
        nodes: int | ArrayLike = 4,
        optimizer: optax.GradientTransformation | None = None,
    ) -> None:
        require_search_options(optimizer)
        if np.ndim(nodes) == 0:  # pyright: ignore[reportArgumentType]
            require_whole("nodes", nodes, 1, 20)
            self.nodes, self.scale = int(nodes), 0.45 if scale is None else _distance("scale", scale)  # pyright: ignore
            if self.scale == 0:
                raise InputError("scale must be above 0")
        else:
            self.nodes, self.scale = as_array("nodes", nodes).astype(float), None
            if scale is not None:
                raise InputError("nodes that are given are used as they are, so scale would be ignored; give only one")
            if (
                self.nodes.ndim != 1
                or not self.nodes.size
                or isinstance(self.nodes, np.ndarray)
                and not np.all(np.isfinite(self.nodes) & (self.nodes != 0))
            ):
                raise InputError("nodes must be a count, or a list of finite numbers other than 0")
        self.shift, self.optimizer = _distance("shift", shift), optimizer

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        p, count = widths["x"], self.nodes if isinstance(self.nodes, int) else len(self.nodes)
        conditions = (count + 4 * p * (self.shift > 0)) * p * (p + 1)
        if p > _MAX_REGRESSORS or conditions > _MAX_CONDITIONS:
            raise InputError(
                f"IGMM takes at most {_MAX_REGRESSORS} mismeasured regressors and {_MAX_CONDITIONS:,} conditions; "
                f"{p} regressors and {count} nodes make {conditions:,}"
            )

    def _rays(self, scale: Float[Array, "p+1"], sd: Float[Array, "p+1"], error_sd: Array) -> Rays:
        """The nodes for (x, y) over ``scale``, given the standard deviations of (x, y) and of the error."""
        p = len(sd) - 1
        shifts = (self.shift * scale / sd)[: p if self.shift else 0]
        if isinstance(self.nodes, int):
            points, importance = (half[self.nodes :] for half in np.polynomial.hermite_e.hermegauss(2 * self.nodes))
            return Rays(p, self.scale * points * scale[-1] / error_sd, importance / importance.sum(), shifts)
        points = self.nodes[jnp.argsort(jnp.abs(self.nodes))] * scale[-1]
        return Rays(p, points, np.full(len(points), 1 / len(points)), shifts)

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)
        slopes, found = sample.stage(lambda partialled: self._slopes(sample, partialled), partialled)
        extras = latent_shares(sample, partialled, slopes)
        return replace(
            found,
            params=all_coefficients(partialled, slopes),
            extras=extras,
            status=status & found.status,
            diagnose=lambda: {**found.diagnose(), **misfit(extras)},
        )

    def _slopes(self, sample: Sample, partialled: Regression) -> tuple[Array, Solution]:
        cumulants, sd = CumulantSystem(sample, partialled, 4, pooled=False), jnp.sqrt(jnp.diag(partialled.covariance))
        correlation, p, scale = partialled.covariance / jnp.outer(sd, sd), len(sd) - 1, cumulants.features.scale
        least_squares = inverse(correlation[:p, :p])[0] @ correlation[:p, p]
        rays = self._rays(scale, sd, sd[-1] * jnp.sqrt(1 - least_squares @ correlation[:p, p]))
        z = standardised(partialled, scale)
        problem = Problem(
            sample,
            Columnwise(lambda slopes, rows: rays.products(slopes)(z(rows))),
            lambda _, means: rays.conditions(means),
        )

        start = sample.given(cumulants.iterated().params)
        weight = TiltedMoments(sample, partialled, scale, rays, start).weight()
        root = weight.root

        def explore() -> tuple[Search, Array, Array]:
            orthogonal = jnp.linalg.eigh(correlation)[1][:, 0]
            starts = jnp.stack([start, least_squares, -orthogonal[:p] / orthogonal[p]])
            return _explore(search_problem(sample, z, rays, self.optimizer), root, starts)

        found, minima, excess = sample.once(lambda: detached(explore))
        near = as_root(problem, found.theta, lambda _: weight)
        moments = TiltedMoments(sample, partialled, scale, rays, near, movable=True)
        local = Problem(sample, None, lambda slopes, _: rays.conditions(moments.means_at(slopes)))
        optimum = settle(local, near, lambda _: weight, converged(found))

        def diagnose() -> dict[str, Test | Concern]:
            findings = cumulants.strength(4 if self.shift else 3)
            if len(optimum.conditions) > p:
                findings["overid"] = criterion_test(optimum.conditions, optimum.jacobian, root, moments.covariance())
            # On a subsample even the best minimum is some standard errors from the estimate, so compare with that one.
            apart = jnp.sum(((minima - minima[jnp.argmin(excess)][None]) @ found.best.jacobian.T) ** 2, axis=1) > 4
            return findings | {"rival": Concern(jnp.any(apart & (excess < 4)), _RIVAL)}

        slopes, status = cumulants.in_units(optimum.params), enough_rows(sample, root.shape[-1]) & optimum.status
        own_part = sample.once(lambda: moments.leverage(optimum.sensitivity))
        details = {"minima": jax.vmap(cumulants.in_units)(minima)}
        return slopes, Solution(slopes, {}, status, diagnose, details=details, leverage=own_part)

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        """The criterion with its weights and nodes set at the tested slopes, so that it stays regular far out."""
        partialled, _ = partial_out(sample)
        sd = jnp.sqrt(jnp.diag(partialled.covariance))

        def test(slopes: Array) -> Test:
            mix, standard = error_mix(slopes), slopes * sd[:-1] / sd[-1]
            rays = self._rays(sd, sd, jnp.sqrt(mix @ partialled.covariance @ mix))
            moments = TiltedMoments(sample, partialled, sd, rays, standard)
            conditions, covariance = rays.conditions(moments.means), moments.covariance()
            own = jnp.einsum("iaib->iab", covariance.reshape(conditions.shape * 2))
            root = whitener(own)[0] * np.sqrt(rays.importance)[:, None, None]
            return criterion_test(conditions.ravel(), jnp.zeros((conditions.size, 0)), root, covariance, SLOPE_NULL)

        return test


def _distance(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")
    return float(value)


def _explore(problem: Problem, root: Array, starts: Float[Array, "s p"]) -> tuple[Search, Float[Array, "s p"], Array]:
    """The best search from several starts; where each ended (NaN if it failed), and its criterion above the best.

    A large sample is explored on a part of its rows, and only the best minimum is followed up on all of them.
    """
    stride = problem.sample.stride_for(_EXPLORED_ROWS)
    if stride == 1:
        searches, share = lax.map(lambda start: problem.search(start, lambda _: root), starts), 1.0
        criterion = jax.vmap(_criterion)(searches)
        best = jax.tree.map(lambda a: a[jnp.argmin(criterion)], searches)
    else:
        # The last search is the one on all rows. It shares the others' loop, so that the search is compiled once.
        def step(carry: tuple[Array, Array], given: tuple[Array, Array]) -> tuple:
            (lowest, leader), (start, last) = carry, given
            found, share = problem.search_part(jnp.where(last, leader, start), root, 1.0, jnp.where(last, 1, stride))
            value = _criterion(found)
            return (jnp.minimum(value, lowest), jnp.where(value < lowest, found.theta, leader)), (found, value, share)

        given = jnp.concatenate([starts, starts[:1]]), np.arange(len(starts) + 1) == len(starts)
        every = lax.scan(step, (jnp.array(jnp.inf), starts[0]), given)[1]
        best, (searches, criterion, share) = (
            jax.tree.map(lambda a: a[-1], every[0]),
            jax.tree.map(lambda a: a[:-1], every),
        )
    minima = jnp.where(jnp.isfinite(criterion)[:, None], searches.theta, jnp.nan)
    return best, minima, (criterion - criterion.min()) / share


def _criterion(found: Search) -> Array:
    return jnp.where(converged(found).code == 0, jnp.sum(found.best.residual**2), jnp.inf)
