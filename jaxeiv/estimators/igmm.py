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
from jaxeiv.core.diagnostics import criterion_test
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Row, Solution
from jaxeiv.core.gmm import Problem, converged, enough_rows, leverage, settle
from jaxeiv.core.linalg import inverse, whitener
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.solver import Search, detached
from jaxeiv.core.weight import Weight
from jaxeiv.estimators.cumulant import CumulantSystem
from jaxeiv.estimators.instrumented import SLOPE_NULL
from jaxeiv.estimators.latent import latent_shares, misfit
from jaxeiv.estimators.linear import all_coefficients, error_mix, partial_out
from jaxeiv.moments.characteristic import Rays

_MAX_REGRESSORS = 6
_MAX_CONDITIONS = 2000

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

    def _rays(self, p: int, y_sd: Array, error_sd: Array) -> Rays:
        """The nodes for standardised (x, y), in which the error has standard deviation ``error_sd``."""
        if isinstance(self.nodes, int):
            points, importance = (half[self.nodes :] for half in np.polynomial.hermite_e.hermegauss(2 * self.nodes))
            return Rays(p, self.scale * points / error_sd, importance / importance.sum(), self.shift)
        points = self.nodes[jnp.argsort(jnp.abs(self.nodes))] * y_sd
        return Rays(p, points, np.full(len(points), 1 / len(points)), self.shift)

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
        sd = jnp.sqrt(jnp.diag(partialled.covariance))
        correlation, p, units = partialled.covariance / jnp.outer(sd, sd), len(sd) - 1, sd[-1] / sd[:-1]
        least_squares = inverse(correlation[:p, :p])[0] @ correlation[:p, p]
        rays = self._rays(p, sd[-1], jnp.sqrt(1 - least_squares @ correlation[:p, p]))
        problem = Problem(
            sample,
            lambda slopes, row: rays.products(partialled.residual(row) / sd, slopes),
            lambda _, means: rays.conditions(means),
            self.optimizer,
        )

        cumulants = CumulantSystem(sample, partialled, 4, pooled=False)
        start = sample.given(cumulants.in_units(cumulants.iterated().params) / units)
        terms = rays.terms(start, problem.means(start))
        inflation = jnp.asarray(rays.importance[:, None] ** -0.5)
        weight = Weight.from_terms(sample, lambda row: inflation * terms(partialled.residual(row) / sd), pooled=False)
        root = weight.root

        def explore() -> tuple[Search, Array, Array]:
            orthogonal = jnp.linalg.eigh(correlation)[1][:, 0]
            return _explore(problem, root, jnp.stack([start, least_squares, -orthogonal[:p] / orthogonal[p]]))

        found, minima, excess = sample.once(lambda: detached(explore))
        optimum = settle(problem, found.best.theta, lambda _: weight, converged(found))

        def diagnose() -> dict[str, Test | Concern]:
            findings = cumulants.strength(4 if self.shift else 3)
            if len(optimum.conditions) > p:
                covariance = _covariance(sample, partialled, sd, rays, optimum.params, optimum.means)
                findings["overid"] = criterion_test(optimum.conditions, optimum.jacobian, root, covariance)
            apart = jnp.sum(((minima - optimum.params) @ found.best.jacobian.T) ** 2, axis=1) > 4
            return findings | {"rival": Concern(jnp.any(apart & (excess < 4)), _RIVAL)}

        slopes, status = optimum.params * units, enough_rows(sample, root.shape[-1]) & optimum.status
        own_part = sample.once(lambda: leverage(problem, optimum))
        return slopes, Solution(slopes, {}, status, diagnose, details={"minima": minima * units}, leverage=own_part)

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        """The criterion with its weights and nodes set at the tested slopes, so that it stays regular far out."""
        partialled, _ = partial_out(sample)
        sd = jnp.sqrt(jnp.diag(partialled.covariance))

        def test(slopes: Array) -> Test:
            mix, standard = error_mix(slopes), slopes * sd[:-1] / sd[-1]
            rays = self._rays(len(slopes), sd[-1], jnp.sqrt(mix @ partialled.covariance @ mix) / sd[-1])
            means = sample.mean(lambda row: rays.products(partialled.residual(row) / sd, standard))
            conditions, covariance = (
                rays.conditions(means),
                _covariance(sample, partialled, sd, rays, standard, means),
            )
            own = jnp.einsum("iaib->iab", covariance.reshape(conditions.shape * 2))
            root = whitener(own)[0] * np.sqrt(rays.importance)[:, None, None]
            return criterion_test(conditions.ravel(), jnp.zeros((conditions.size, 0)), root, covariance, SLOPE_NULL)

        return test


def _distance(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")
    return float(value)


def _covariance(sample: Sample, partialled: Regression, sd: Array, rays: Rays, slopes: Array, means: list) -> Array:
    """The covariance of all the conditions, partialling included."""
    terms = rays.terms(slopes, means)
    with_design = sample.mean(
        lambda row: rays.products_with(partialled.residual(row) / sd, slopes, partialled.design(row))
    )
    response = jnp.tensordot(partialled.precision, rays.response(slopes, means, with_design), 1)
    response = response.reshape(len(response) * len(sd), response.shape[2] * response.shape[3])

    def term(row: Row) -> Array:
        standard = partialled.residual(row) / sd
        return terms(standard).ravel() - jnp.outer(partialled.design(row), standard).ravel() @ response

    return sample.covariance(term)


def _explore(problem: Problem, root: Array, starts: Float[Array, "s p"]) -> tuple[Search, Float[Array, "s p"], Array]:
    """The best search from several starts; where each ended (NaN if it failed), and its criterion above the best.

    A large sample is explored on a part of its rows, and only the best minimum is followed up on all of them.
    """
    scout = problem.sample.thinned()
    share = scout.nobs / problem.sample.nobs
    searches = lax.map(
        lambda start: replace(problem, sample=scout).search(start, lambda _: root * jnp.sqrt(share)), starts
    )
    ended = jax.vmap(converged)(searches).code == 0
    criterion = jnp.where(ended, jnp.sum(searches.best.residual**2, axis=1), jnp.inf)
    best = jax.tree.map(lambda a: a[jnp.argmin(criterion)], searches)
    if scout is not problem.sample:
        best = problem.search(jnp.where(ended.any(), best.best.theta, starts[0]), lambda _: root)
    return best, jnp.where(ended[:, None], searches.best.theta, jnp.nan), (criterion - criterion.min()) / share
