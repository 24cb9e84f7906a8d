"""Integrated GMM on the log characteristic function (Ben-Moshe 2020)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxeiv.engine.boundary.checks import as_array, require_search_options, require_whole
from jaxeiv.engine.compiling.traced import keyed_optimizer
from jaxeiv.engine.compiling.users_code import Functions, TakesFunctions
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.linalg import diagonal, inverse, whitener
from jaxeiv.engine.primitives.linear_form import linear_form
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.gauss_newton import converged
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.optimum import Optimum, differentiate_optimum, with_data_derivatives
from jaxeiv.engine.solving.problem import Problem, enough_rows
from jaxeiv.engine.solving.search import Search
from jaxeiv.engine.solving.subsample import Exploration
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.variance.diagnostics import criterion_test
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.advice import robust_interval
from jaxeiv.estimators.common.latent import latent_shares, misfit
from jaxeiv.estimators.common.linear import SLOPE_NULL, error_mix, partial_out
from jaxeiv.estimators.cumulant.equations import CumulantSystem
from jaxeiv.estimators.igmm.banded_rays import BandedRays
from jaxeiv.estimators.igmm.tilted_moments import TiltedMoments, search_problem, standardised
from jaxeiv.moments.characteristic import Rays

_MAX_REGRESSORS = 6
_MAX_CONDITIONS = 2000
_DEFAULT_SCALE = 0.45
_START_ORDER = 4  # of the cumulant estimator that gives the first start, and the weights
_DISTINCT = 4.0  # a chi-square statistic: two standard errors

_RIVAL = (
    "Different starting values end at different minima, and one of the others fits almost as well as the one "
    "reported. The standard errors describe only the reported one. "
)


class IGMM(Estimator, TakesFunctions):
    """Slopes from second derivatives of the log characteristic function of (x, y), with no outside information.

    Its assumptions and ``extras`` are those of `Cumulant`, but it is much less sensitive to outliers. At the true
    slopes β, each mixed second derivative is constant along every line in the direction (β, −1).

    Args:
        scale: How far to go along those lines, in units of 1/sd(least-squares residual); 0.45 by default.
        shift: Lines also start this far out on each regressor's axis, in units of 1/sd(regressor). With 0 they start
            only at the origin, as in the paper, and then the true regressors must be skewed.
        nodes: The number of positive Gauss-Hermite nodes along a line. Or the nodes themselves, in units of 1/y and
            with equal weights: 50 standard normal draws and ``shift=0`` give the paper's estimator.
        optimizer: An optax optimizer, in place of damped Gauss-Newton steps.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.ben_moshe(jax.random.key(0), 5000)
        >>> print(eiv.estimate(eiv.IGMM(), draw.y, draw.x, **draw.inputs).params.round(2), draw.truth)
        [ 1.02  1.01  1.    1.   -0.02] [1. 1. 1. 1. 0.]
    """

    scale: Any
    shift: float
    nodes: Any
    optimizer: Optimizer | None

    heavy_tailed: ClassVar[bool] = True
    identical_errors: ClassVar[bool] = True
    citation: ClassVar[str] = papers.BEN_MOSHE
    command_help: ClassVar[str | None] = "scale=, shift=, nodes="

    def __init__(
        self,
        scale: float | None = None,
        shift: float = 0.5,
        nodes: int | ArrayLike = 4,
        optimizer: Optimizer | None = None,
    ) -> None:
        require_search_options(optimizer)
        if np.ndim(nodes) == 0:  # pyright: ignore[reportArgumentType]
            require_whole("nodes", nodes, 1, 20)
            self.nodes, self.scale = int(nodes), _DEFAULT_SCALE if scale is None else _distance("scale", scale)  # pyright: ignore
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

    def traced_functions(self, row: Any) -> Functions:
        return {"optimizer": keyed_optimizer(self.optimizer, np.zeros(row.x.size))}

    def _rays(self, sample: Sample, scale: Float[Array, "p+1"], sd: Float[Array, "p+1"], error_sd: Array) -> Rays:
        """The nodes for (x, y) over ``scale``, given the standard deviations of (x, y) and of the error."""
        p, bands = len(sd) - 1, sample.pivot.extra
        kind = Rays if bands is None else partial(BandedRays, bands=len(bands))
        shifts = (self.shift * scale / sd)[: p if self.shift else 0]
        if isinstance(self.nodes, int):
            points, importance = (half[self.nodes :] for half in np.polynomial.hermite_e.hermegauss(2 * self.nodes))
            return kind(p, self.scale * points * scale[-1] / error_sd, importance / importance.sum(), shifts)
        points = self.nodes[jnp.argsort(jnp.abs(self.nodes))] * scale[-1]
        return kind(p, points, np.full(len(points), 1 / len(points)), shifts)

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)
        slopes, found = self._slopes(sample, partialled)
        params = partialled.with_slopes(slopes)
        slopes = params[: len(slopes)]
        extras = latent_shares(sample, partialled, slopes)
        return replace(
            found,
            params=params,
            extras=extras,
            status=status & found.status,
            diagnose=lambda: {**found.diagnose(), **misfit(extras)},
            linear_form=lambda: linear_form(partialled, slopes),
        )

    def _slopes(self, sample: Sample, partialled: Regression) -> tuple[Array, Solution]:
        cumulants = CumulantSystem(sample, partialled, _START_ORDER, pooled=False)
        naive, scale = _Naive.of(partialled), cumulants.features.scale
        criterion = _Criterion(sample, partialled, scale, self._rays(sample, scale, naive.sd, naive.error_sd))
        start = sample.given(cumulants.iterated().params)
        weight = criterion.moments_at(start).weight()
        explored = criterion.explore(weight, naive.starts(start), self.optimizer)
        optimum, moments = criterion.optimum(explored.best, weight)

        def diagnose() -> dict[str, Test | Concern]:
            findings = cumulants.strength(_START_ORDER if self.shift else 3)  # lines from the origin see only skewness
            if len(optimum.conditions) > len(start):
                findings["overid"] = criterion_test(
                    optimum.conditions, optimum.jacobian, optimum.root, moments.covariance()
                )
            return findings | {"rival": _rival(explored, criterion.rays.importance.sum())}

        slopes = cumulants.in_units(optimum.params)
        return slopes, Solution(
            slopes,
            status=enough_rows(sample, optimum.root.shape[-1]) & optimum.status,
            diagnose=diagnose,
            details={"minima": jax.vmap(cumulants.in_units)(explored.ends)},
            leverage=sample.once(lambda: moments.leverage(optimum.sensitivity)),
        )

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        """The criterion with its weights and nodes set at the tested slopes, so that it stays regular far out."""
        partialled, _ = partial_out(sample)
        sd = jnp.sqrt(diagonal(partialled.covariance))

        def test(slopes: Array) -> Test:
            mix, standard = error_mix(slopes), slopes * sd[:-1] / sd[-1]
            rays = self._rays(sample, sd, sd, jnp.sqrt(mix @ partialled.covariance @ mix))
            moments = TiltedMoments(sample, partialled, sd, rays, standard)
            conditions, covariance = rays.conditions(moments.means), moments.covariance()
            own = jnp.einsum("iaib->iab", covariance.reshape(conditions.shape * 2))
            root = whitener(own)[0] * np.sqrt(rays.importance)[:, None, None]
            return criterion_test(conditions.ravel(), jnp.zeros((conditions.size, 0)), root, covariance, SLOPE_NULL)

        return test


class _Naive(NamedTuple):
    """What the second moments of the partialled (x, y) say. Slopes are those of the standardised variables."""

    sd: Float[Array, "p+1"]
    correlation: Float[Array, "p+1 p+1"]
    least_squares: Float[Array, "p"]

    @classmethod
    def of(cls, partialled: Regression) -> "_Naive":
        sd = jnp.sqrt(diagonal(partialled.covariance))
        correlation = partialled.covariance / jnp.outer(sd, sd)
        return cls(sd, correlation, inverse(correlation[:-1, :-1])[0] @ correlation[:-1, -1])

    @property
    def error_sd(self) -> Array:
        return self.sd[-1] * jnp.sqrt(1 - self.least_squares @ self.correlation[:-1, -1])

    def starts(self, first: Float[Array, "p"]) -> Float[Array, "3 p"]:
        """``first``, least squares and orthogonal regression."""
        normal = jnp.linalg.eigh(self.correlation)[1][:, 0]
        return jnp.stack([first, self.least_squares, -normal[:-1] / normal[-1]])


@dataclass(frozen=True)
class _Criterion:
    """The integrated GMM criterion, in the partialled (x, y) over ``scale``."""

    sample: Sample
    partialled: Regression
    scale: Float[Array, "p+1"]
    rays: Rays

    def moments_at(self, slopes: Float[Array, "p"], movable: bool = False) -> TiltedMoments:
        return TiltedMoments(self.sample, self.partialled, self.scale, self.rays, slopes, movable)

    def explore(self, weight: WeightMatrix, starts: Float[Array, "s p"], optimizer: Any) -> Exploration:
        z = standardised(self.partialled, self.scale)
        problem = search_problem(self.sample, z, self.rays, optimizer)
        return self.sample.detached(lambda: problem.explore(list(starts), weight.root))

    def optimum(self, found: Search, weight: WeightMatrix) -> tuple[Optimum, TiltedMoments]:
        """The minimum that a search found, with its influences, and the moments there."""
        rays, z = self.rays, standardised(self.partialled, self.scale)
        products = Columnwise(lambda slopes, rows: rays.products(slopes)(z(rows), rows.extra))
        whole = Problem(self.sample, products, lambda _, means: rays.conditions(means))
        near = with_data_derivatives(whole, found.theta, lambda _: weight)
        moments = self.moments_at(near, movable=True)
        local = Problem(self.sample, None, lambda slopes, _: rays.conditions(moments.means_at(slopes)))
        return differentiate_optimum(local, near, lambda _: weight, converged(found)), moments


def _rival(explored: Exploration, weight: float) -> Concern:
    """Whether another minimum fits about as well as the best, so that another sample could well prefer it.

    The nodes' conditions are highly correlated, so the criterion counts one error up to their total ``weight``.
    """
    best, minima, criteria = explored
    # On a subsample even the best minimum is some standard errors from the estimate, so compare with that one.
    gaps = (minima - minima[jnp.argmin(criteria)][None]) @ best.at.jacobian.T
    raised = jnp.any((jnp.sum(gaps**2, axis=1) > _DISTINCT) & (criteria - criteria.min() < weight * _DISTINCT))
    return Concern(raised, _RIVAL + robust_interval(gaps.shape[1], "Compare the estimate with Cumulant's."))


def _distance(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")
    return float(value)
