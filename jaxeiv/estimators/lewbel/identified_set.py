"""Bounds for when the drivers may be correlated with the product of the errors (Lewbel 2012, Theorem 3)."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.estimators.common.linear import error_mix, partial_out


class SetEnd(Estimator):
    """The coefficients at the upper root of equation (15), or at the lower one if ``tau`` is negative.

    With a the ``point`` estimate, and r and s the slope and the scaled residual s.d. of W₁W₂ regressed on W₂²,
    that equation is (γ − a)² = τ²((γ − r)² + s²). Drivers enter through a alone. If the assumption holds for all
    their combinations then all have the same a, and all give the smallest set. Searching a sample for the smallest one
    would always end at a = r, whatever the truth, on a combination that has next to no heteroskedasticity.
    """

    point: Estimator
    tau: Any

    heavy_tailed: ClassVar[bool] = True

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        if widths["x"] > 1:
            raise InputError("bounds are known for one mismeasured regressor only")
        if widths["instruments"]:
            raise InputError(
                "bounds rest on the drivers alone and would ignore the outside instruments; leave those out"
            )

    def solve(self, sample: Sample) -> Solution:
        point, (partialled, _) = self.point.solve(sample), partial_out(sample)
        slope, tau = point.params[:1], self.tau

        def products(row: Row) -> tuple[Array, Array]:
            residual = partialled.residual(row)
            pair = residual[0] * jnp.array([residual[0], residual @ error_mix(slope)])
            return pair, jnp.outer(pair, pair)

        first, second = sample.mean(products)
        covariance = second - jnp.outer(first, first)
        gap, spread = covariance[1] / covariance[0, 0]  # r − a, and (r − a)² + s²
        move = tau * (jnp.sqrt((1 - tau**2) * spread + (tau * gap) ** 2) - tau * gap) / (1 - tau**2)
        return Solution(
            partialled.with_slopes(slope + move),
            status=point.status,
            leverage=point.leverage,
            linear_form=point.linear_form,
        )
