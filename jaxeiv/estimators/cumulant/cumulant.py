"""Higher-order cumulants (Erickson, Jiang and Whited 2014)."""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxeiv.engine.boundary.checks import require_whole
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.primitives.linear_form import linear_form
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.problem import enough_units
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.latent import latent_shares, misfit
from jaxeiv.estimators.common.linear import error_mix, linear_slope_test, partial_out
from jaxeiv.estimators.cumulant.equations import CumulantSystem

MAX_MOMENTS = 500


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

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)

        def find_slopes(partialled: Regression) -> tuple[Array, tuple]:
            system = CumulantSystem(sample, partialled, self.order)
            optimum = system.iterated()
            return system.in_units(optimum.params), (system, optimum)

        slopes, (system, optimum) = find_slopes(partialled)
        params = partialled.with_slopes(slopes)
        slopes = params[: len(slopes)]
        extras, (m, p) = latent_shares(sample, partialled, slopes), optimum.jacobian.shape

        def diagnose() -> dict[str, Test | Concern]:
            found = system.strength() | misfit(extras)
            if m > p:
                covariance = system.covariance(error_mix(optimum.params))
                found["overid"] = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
            return found

        status &= enough_units(sample, m) & optimum.status if m > p else optimum.status
        return Solution(
            params,
            extras,
            status,
            diagnose,
            leverage=system.leverage(optimum),
            linear_form=lambda: linear_form(partialled, slopes),
        )

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        system = CumulantSystem(sample, partial_out(sample)[0], self.order)
        joint = jnp.einsum("iaf,fg,jbg->iajb", system.loadings, system.features.covariance(), system.loadings)
        test = linear_slope_test(system.cross, joint, sample.units)
        return lambda slopes: test(slopes / system.in_units(1.0))

    def __str__(self) -> str:
        return f"Cumulant({self.order})"
