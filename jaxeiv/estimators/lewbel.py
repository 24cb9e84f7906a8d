"""Identification through heteroskedasticity in a triangular system (Lewbel 2012)."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.core.checks import require_choice
from jaxeiv.core.diagnostics import distance_test
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Row, Solution
from jaxeiv.core.gmm import Optimum, Problem
from jaxeiv.core.linalg import whitener
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.terms import Outer
from jaxeiv.estimators.instrumented import Instrumented, outside_instruments, two_stage_least_squares
from jaxeiv.estimators.linear import error_mix, partial_out
from jaxeiv.moments.heteroskedasticity import generated_instruments

_WEAK = (
    "The first-stage errors show too little heteroskedasticity in the drivers: the first-stage F statistic is below "
    "10. The estimate may be biased and its interval too short. Use conf_set for an interval that stays valid."
)


def drivers_of(row: Row) -> Float[Array, "d"]:
    """The drivers that were given, or else all the controls."""
    return row.drivers if len(row.drivers) else row.controls


class Lewbel(Estimator):
    """Instruments (Z − EZ)·ε₂ made from heteroskedasticity: Z the drivers, ε₂ the residual of x on the controls.

    They are valid if Z is uncorrelated with the product of ε₂ and the equation's error, as classical measurement
    error implies. They are strong if the variance of ε₂ moves with Z. Outside instruments are used too, if given.

    Args:
        method: ``"2sls"``, equation (14) of Lewbel (2012); ``"gmm2s"``, two-step GMM on the same instruments; or
            ``"gmm"``, his Corollary 4, which estimates ε₂ and EZ along with the coefficients.
    """

    method: str = eqx.field(static=True, default="2sls")

    accepts: ClassVar[tuple[str, ...]] = ("controls", "drivers", "instruments")
    heavy_tailed: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_choice("method", self.method, ("2sls", "gmm2s", "gmm"))

    @property
    def has_iid(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.method == "2sls"

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        if not widths["controls"] and not widths["drivers"]:
            raise InputError("Lewbel needs controls or drivers: variables with which the first-stage variance moves")

    def solve(self, sample: Sample) -> Solution:
        if self.method == "2sls":
            return two_stage_least_squares(sample, _model, _heteroskedasticity)
        return _joint_gmm(_model(sample)) if self.method == "gmm" else _model(sample).two_step(_heteroskedasticity)

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        return _model(sample).slope_test()

    def __str__(self) -> str:
        return "Lewbel" if self.method == "2sls" else f"Lewbel({self.method})"


def _model(sample: Sample) -> Instrumented:
    partialled, status = partial_out(sample)
    pivot = drivers_of(sample.pivot)
    shift = sample.mean(lambda row: drivers_of(row) - pivot, known=jnp.zeros_like(pivot))

    def instruments(earlier: tuple[Regression, Array], row: Row) -> Array:
        made = generated_instruments(drivers_of(row) - pivot - earlier[1], earlier[0].residual(row)[:-1])
        return jnp.concatenate([made, outside_instruments(sample, row)])

    def along(earlier: tuple[Regression, Array], row: Row, directions: Array) -> Array:
        d, residual = len(pivot), earlier[0].residual(row)
        *made, outside = jnp.split(directions, [d * (j + 1) for j in range(len(row.x))])
        parts = (residual[j] * ((drivers_of(row) - pivot) @ part - earlier[1] @ part) for j, part in enumerate(made))
        return sum(parts, start=outside_instruments(sample, row) @ outside)

    def generated(mix: Array) -> Callable[[Row], Array]:
        """The last two terms of the influence function of the mean of (Z − EZ)·ε₂·ε₁."""
        loading = sample.mean(
            lambda row: Outer((drivers_of(row) - pivot) * (partialled.residual(row) @ mix), partialled.design(row))
        )
        loading, product = loading @ partialled.precision, partialled.covariance[:-1] @ mix

        def added(row: Row) -> Array:
            through_residual = generated_instruments(partialled.combine(row, loading.T), partialled.residual(row)[:-1])
            through_centre = generated_instruments(drivers_of(row) - pivot, product)
            return jnp.concatenate([-through_residual - through_centre, jnp.zeros_like(row.instruments)])

        return added

    return Instrumented(sample, partialled, instruments, (partialled, shift), status, _WEAK, generated, along)


def _joint_gmm(model: Instrumented) -> Solution:
    """Corollary 4. Its parameters are offsets from least squares and the drivers' mean, which scales them well."""
    sample, (partialled, shift) = model.sample, model.earlier
    slopes, first = model.two_stage()

    def moments(params: tuple[Array, ...], row: Row) -> Array:
        slopes, offset, first_stage_offset, shift = params
        design, residual = partialled.design(row), partialled.residual(row)
        error = residual @ error_mix(slopes) - design @ offset
        first_stage_error = residual[:-1] - design @ first_stage_offset
        centred = drivers_of(row) - drivers_of(sample.pivot) - shift
        instruments = [design, outside_instruments(sample, row), generated_instruments(centred, first_stage_error)]
        return jnp.concatenate(
            [jnp.concatenate(instruments) * error, jnp.outer(design, first_stage_error).ravel(), centred]
        )

    k = len(partialled.coefficients)
    problem, start = Problem(sample, moments), (slopes, jnp.zeros(k), jnp.zeros((k, len(slopes))), shift)

    def tests(optimum: Optimum) -> dict[str, Test | Concern]:
        found = model.tests(first, overid=False) | _heteroskedasticity(model)
        if len(first.cross) > len(slopes):
            covariance = sample.covariance(problem.terms(start), optimum.covariance)
            found["overid"] = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
        return found

    return model.efficient(problem, start, first, tests)


def _heteroskedasticity(model: Instrumented) -> dict[str, Test]:
    sample, k = model.sample, len(model.sample.pivot.controls)
    known = model.partialled.moments[:k, :k] if sample.intercept and not len(sample.pivot.drivers) else None
    return {"heteroskedasticity": breusch_pagan(sample, model.partialled, slice(-1), known)}


def breusch_pagan(sample: Sample, regression: Regression, columns: slice, known: Array | None = None) -> Test:
    """Koenker's n·R² of squared residuals on the drivers, for the regression's least heteroskedastic of ``columns``.

    With sampling weights, n is Kish's effective sample size. The drivers' covariance may be ``known``.
    """
    variance = jnp.diag(regression.covariance)[columns]

    def products(row: Row) -> tuple[Outer, Array, Outer | None]:
        centred, excess = drivers_of(row) - drivers_of(sample.pivot), regression.residual(row)[columns] ** 2 - variance
        return Outer(centred, excess), excess**2, Outer(centred, centred) if known is None else None

    cross, total, own = sample.mean(products)
    own = own if known is None else known
    root, _ = whitener(own)
    explained = jnp.sum((root @ cross) ** 2, axis=0)
    df = jax.lax.stop_gradient(jnp.round(jnp.sum((root @ own) * root)))
    return Test.chi_square(
        sample.effective_size * jnp.min(explained / total), df, "the first-stage errors are homoskedastic"
    )
