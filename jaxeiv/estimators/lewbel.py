"""Identification through heteroskedasticity in a triangular system (Lewbel 2012)."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.core.checks import require_choice
from jaxeiv.core.columns import Columnwise, add_up, combine, pairs, repeated, scaled, shifted, stored
from jaxeiv.core.diagnostics import distance_test
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Row, Solution
from jaxeiv.core.gmm import Optimum, Problem
from jaxeiv.core.linalg import whitener
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.terms import Outer
from jaxeiv.estimators.instrumented import FirstStage, Instrumented, Terms, outside_instruments, two_stage_least_squares
from jaxeiv.estimators.linear import error_mix, partial_out

_WEAK = (
    "The first-stage errors show too little heteroskedasticity in the drivers: the first-stage F statistic is below "
    "10. The estimate may be biased and its interval too short. Use conf_set for an interval that stays valid."
)


def drivers_of(row: Row) -> Float[Array, "d *b"]:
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


def _centred_drivers(sample: Sample, rows: Row) -> Float[Array, "d b"]:
    return stored(shifted(drivers_of(rows), drivers_of(sample.pivot)))


def _model(sample: Sample) -> Instrumented:
    partialled, status = partial_out(sample)
    drivers, p, d = partial(_centred_drivers, sample), len(sample.pivot.x), len(drivers_of(sample.pivot))
    shift = sample.mean(Columnwise(drivers), known=jnp.zeros(d))

    def instruments(earlier: tuple[Regression, Array], rows: Row) -> Array:
        made = pairs(earlier[0].residual(rows)[:-1], shifted(drivers(rows), earlier[1]))
        return jnp.concatenate([made, outside_instruments(sample, rows)])

    def along(earlier: tuple[Regression, Array], rows: Row, directions: Array) -> Array:
        on_drivers = directions[: p * d].reshape(p, d, -1).mT
        combined = shifted(combine(on_drivers, drivers(rows)), on_drivers @ earlier[1])
        made = add_up(combined * repeated(earlier[0].residual(rows)[:-1], directions.shape[1], 1))
        return made + combine(directions[p * d :].T, outside_instruments(sample, rows))

    def side(rows: Row) -> tuple:
        with_outcome = partialled.times_design(rows, drivers(rows) * partialled.residual(rows)[-1:])
        return with_outcome, _variance_terms(sample, partialled, slice(-1), _drivers_are_controls(sample), rows)

    def generated(first: FirstStage, mix: Array) -> Terms:
        """The last two terms of the influence function of the mean of (Z − EZ)·ε₂·ε₁."""
        with_residuals = jnp.concatenate([first.with_controls[: p * d], jnp.column_stack(first.side[0])])
        loading = jnp.tensordot(mix, with_residuals.reshape(p + 1, d, -1), 1) @ partialled.precision
        product = partialled.covariance[:-1] @ mix

        def added(rows: Row) -> Array:
            through_residual = pairs(partialled.residual(rows)[:-1], partialled.combine(rows, loading.T))
            through_centre = pairs(product[:, None] * jnp.ones_like(rows.x), drivers(rows))
            return jnp.concatenate([-through_residual - through_centre, jnp.zeros_like(rows.instruments)])

        return added

    return Instrumented(sample, partialled, instruments, (partialled, shift), status, _WEAK, generated, along, side)


def _joint_gmm(model: Instrumented) -> Solution:
    """Corollary 4. Its parameters are offsets from least squares and the drivers' mean, which scales them well."""
    sample, (partialled, shift) = model.sample, model.earlier
    slopes, first = model.two_stage()

    @Columnwise
    def moments(params: tuple[Array, ...], rows: Row) -> Array:
        slopes, offset, first_stage_offset, shift = params
        design, residual = partialled.design(rows), partialled.residual(rows)
        error = stored(combine(error_mix(slopes), residual) - partialled.combine(rows, offset))
        first_stage_error = stored(residual[:-1] - partialled.combine(rows, first_stage_offset))
        centred = shifted(_centred_drivers(sample, rows), shift)
        instruments = jnp.concatenate([design, outside_instruments(sample, rows), pairs(first_stage_error, centred)])
        return jnp.concatenate([scaled(instruments, error), pairs(design, first_stage_error), centred])

    k = len(partialled.coefficients)
    problem, start = Problem(sample, moments), (slopes, jnp.zeros(k), jnp.zeros((k, len(slopes))), shift)

    def tests(optimum: Optimum) -> dict[str, Test | Concern]:
        found = model.tests(first, overid=False) | _heteroskedasticity(model, first)
        if len(first.cross) > len(slopes):
            covariance = sample.covariance(problem.terms(start), optimum.covariance)
            found["overid"] = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
        return found

    return model.efficient(problem, start, first, tests)


def _drivers_are_controls(sample: Sample) -> bool:
    """Whether the drivers are the centred controls, whose covariance the regression on them has."""
    return sample.intercept and not len(sample.pivot.drivers)


def _heteroskedasticity(model: Instrumented, first: FirstStage) -> dict[str, Test]:
    cross, total, own = first.side[1]
    own = model.partialled.moments[: len(cross), : len(cross)] if own is None else own
    return {"heteroskedasticity": _koenker(model.sample, cross, total, own)}


def breusch_pagan(sample: Sample, regression: Regression, columns: slice) -> Test:
    """Koenker's n·R² of squared residuals on the drivers, for the regression's least heteroskedastic of ``columns``."""
    return _koenker(sample, *sample.mean(Columnwise(partial(_variance_terms, sample, regression, columns, False))))


def _variance_terms(sample: Sample, regression: Regression, columns: slice, known: bool, rows: Row) -> tuple:
    """The terms for `_koenker`, without those of the drivers' covariance if that is ``known``."""
    centred = _centred_drivers(sample, rows)
    excess = shifted(regression.residual(rows)[columns] ** 2, jnp.diag(regression.covariance)[columns])
    return Outer(centred, excess), excess**2, None if known else Outer(centred, centred)


def _koenker(sample: Sample, cross: Float[Array, "d e"], total: Float[Array, "e"], own: Float[Array, "d d"]) -> Test:
    """The test from the second moments of drivers and squared residuals. With sampling weights, n is Kish's."""
    root, _ = whitener(own)
    explained = jnp.sum((root @ cross) ** 2, axis=0)
    df = jax.lax.stop_gradient(jnp.round(jnp.sum((root @ own) * root)))
    return Test.chi_square(
        sample.effective_size * jnp.min(explained / total), df, "the first-stage errors are homoskedastic", len(own)
    )
