"""Higher-order cumulants (Erickson, Jiang and Whited 2014)."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.boundary.checks import require_whole
from jaxeiv.engine.conditions import Conditions
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.primitives.linear_form import linear_form
from jaxeiv.engine.primitives.monomial_means import MonomialMeans
from jaxeiv.engine.primitives.standardised import Standardised
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimum import Optimum
from jaxeiv.engine.solving.problem import enough_units
from jaxeiv.engine.variance.diagnostics import distance_test, rank_test
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.advice import robust_interval
from jaxeiv.estimators.common.latent import latent_shares, misfit
from jaxeiv.estimators.common.linear import error_mix, linear_slope_test, partial_out
from jaxeiv.moments import cumulant_equations, cumulants_from_moments, monomials, multi_indices

MAX_MOMENTS = 500
_WEAK_LEVEL = 0.01

_WEAK = (
    "The data show little sign that the true regressors are skewed or have non-normal kurtosis, or that "
    "they affect the outcome, and without both their slopes cannot be identified. The estimate and its interval may "
    "be far off. "
)
_SEVERAL = "Each me() term needs both, so give the terms instruments or second measurements, and use IV."


class Cumulant(Estimator):
    """Slopes from the joint cumulants of (x, y), with no outside information (Stata's ``xtewreg``).

    The true regressors, the errors in each of them and the equation's error must be independent, and the true
    regressors must not be normal. ``extras`` holds ``rho2``, the R² in the true regressors, ``tau2``, the share of
    each proxy's variance that is signal, and the errors' variances.

    Args:
        order: The highest order of cumulant, from 3 to 8. Order 3 needs skewed regressors.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.ben_moshe(jax.random.key(0), 5000)
        >>> print(eiv.estimate(eiv.Cumulant(4), draw.y, draw.x, **draw.inputs).params.round(2), draw.truth)
        [ 1.03  1.01  1.    1.   -0.02] [1. 1. 1. 1. 0.]
    """

    order: int = eqx.field(static=True, default=4)

    heavy_tailed: ClassVar[bool] = True
    identical_errors: ClassVar[bool] = True
    citation: ClassVar[str] = papers.ERICKSON_JIANG_WHITED
    command_help: ClassVar[str | None] = "order=3 to 8"

    def __check_init__(self) -> None:
        require_whole("order", self.order, 3, 8)

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        moments = math.comb(widths["x"] + 1 + self.order, self.order)
        if moments > MAX_MOMENTS:
            raise InputError(
                f"order {self.order} with {widths['x']} mismeasured regressors takes {moments:,} moments, and the "
                f"limit is {MAX_MOMENTS}: order 8 with up to 3 regressors, 6 with 4, 5 with 5, 4 with 7, or 3 with 11"
            )

    @property
    def conditions(self) -> Conditions:
        """For `GMM`: the equations between the cumulants of (x, y), up to ``order``."""
        order = self.order

        def equations(slopes: Float[Array, "p"], means: Float[Array, "monomials"]) -> Float[Array, "m"]:
            cumulants = cumulants_from_moments(means, len(slopes) + 1, order)
            return cumulants[cumulant_equations(len(slopes) + 1, order)] @ error_mix(slopes)

        return Conditions(lambda _, row: monomials(jnp.append(row.x, row.y), order), equations, str(self))

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)
        z = Standardised(sample, partialled)
        equations = CumulantEquations(z, self.order)
        optimum = equations.solve()
        m, p = optimum.jacobian.shape
        params = partialled.with_slopes(z.in_units(optimum.params))
        extras = latent_shares(sample, partialled, params[:p])

        def diagnose() -> dict[str, Test | Concern]:
            found = equations.strength() | misfit(extras)
            if m > p:
                covariance = equations.cumulants.covariance(partial(equations.conditions, optimum.params))
                found["overid"] = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
            return found

        status &= enough_units(sample, m) & optimum.status if m > p else optimum.status
        return Solution(
            params,
            extras,
            status,
            diagnose,
            leverage=sample.once(lambda: equations.cumulants.leverage(equations.conditions, optimum)),
            linear_form=lambda: linear_form(partialled, params[:p]),
        )

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        z = Standardised(sample, partial_out(sample)[0])
        equations = CumulantEquations(z, self.order)
        matrix = equations.matrix(equations.cumulants.value)
        covariance = equations.cumulants.covariance(lambda cumulants: equations.matrix(cumulants).ravel())
        test = linear_slope_test(matrix, covariance.reshape(matrix.shape * 2), sample.units)
        return lambda slopes: test(slopes / z.in_units(1.0))

    def __str__(self) -> str:
        return f"Cumulant({self.order})"


class CumulantEquations:
    """κ(r + e_y) = Σⱼ βⱼ κ(r + eⱼ), where κ are the joint cumulants of z, the standardised and partialled (x, y).

    There is an equation for each multi-index r of `cumulant_equations`. With ``pooled=False`` the weight matrix
    ignores clusters.

    Attributes:
        cumulants: Those that appear in the equations.
    """

    def __init__(self, z: Standardised, order: int, pooled: bool = True) -> None:
        self._z, self._order, variables = z, order, len(z.scale)
        equations = cumulant_equations(variables, order)
        used = np.unique(equations)
        self._positions = np.searchsorted(used, equations)

        def transform(moments: Float[Array, "monomials"]) -> Float[Array, "used"]:
            return cumulants_from_moments(moments, variables, order)[used]

        self.cumulants = MonomialMeans(z, multi_indices(variables, order), transform, pooled)

    def matrix(self, cumulants: Float[Array, "used"]) -> Float[Array, "m p+1"]:
        """A row for each r: κ(r + eⱼ) for each regressor j, and then κ(r + e_y)."""
        return cumulants[self._positions]

    def conditions(self, slopes: Float[Array, "p"], cumulants: Float[Array, "used"]) -> Float[Array, "m"]:
        """κ(r + e_y) − Σⱼ βⱼ κ(r + eⱼ)."""
        return self.matrix(cumulants) @ error_mix(slopes)

    def solve(self) -> Optimum:
        """Minimum distance, with the efficient weight iterated from slopes of 0."""
        return self._z.sample.minimum_distance(
            lambda slopes: self.conditions(slopes, self.cumulants.value),
            jnp.zeros(len(self._z.scale) - 1),
            lambda slopes: self.cumulants.weight(partial(self.conditions, slopes)),
            linear=True,
        )

    def strength(self, order: int = 4) -> dict[str, Test | Concern]:
        """Whether the equations up to ``order`` have full rank. Higher orders are too noisy to add to the evidence."""
        z, p = self._z, len(self._z.scale) - 1
        m = len(cumulant_equations(p + 1, min(order, self._order)))

        def covariance(direction: Float[Array, "p"]) -> Float[Array, "m m"]:
            return self.cumulants.covariance(lambda cumulants: self.matrix(cumulants)[:m, :p] @ direction)

        test = rank_test(
            self.matrix(self.cumulants.value)[:m, :p],
            jnp.stack([covariance(axis) for axis in jnp.eye(p)]).sum(0),
            z.partialled.covariance[:p, :p] / jnp.outer(z.scale[:p], z.scale[:p]),
            covariance,
            z.sample.units,
            "the true regressors are normal, or have no effect",
        )
        return {"strength": test, "weak": Concern(~(test.pvalue < _WEAK_LEVEL), _WEAK + robust_interval(p, _SEVERAL))}
