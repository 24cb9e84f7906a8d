"""Identification through heteroskedasticity in a triangular system (Lewbel 2012)."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.boundary.checks import require_choice
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, pairs, repeated, scaled, shifted, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimum import Optimum
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.advice import robust_interval
from jaxeiv.estimators.common.instrumented import (
    K_CLASS,
    Instrumented,
    InstrumentMoments,
    Terms,
    k_class,
    outside_instruments,
)
from jaxeiv.estimators.common.linear import error_mix, partial_out
from jaxeiv.estimators.lewbel.heteroskedasticity import centred_drivers, drivers_of, koenker, variance_terms
from jaxeiv.estimators.lewbel.identified_set import SetEnd

_WEAK = (
    "The first-stage errors show too little heteroskedasticity in the drivers: the first-stage F statistic, robust "
    "or effective, is below 10. The estimate may be biased and its interval too short. "
)
_SEVERAL = "Each me() term needs a driver or an instrument of its own: see first_stage(), and add what is missing."


class Lewbel(Estimator):
    """Instruments (Z − EZ)·ε₂ made from heteroskedasticity: Z the drivers, ε₂ the residual of x on the controls.

    They are valid if Z is uncorrelated with the product of ε₂ and the equation's error, as classical measurement
    error implies. They are strong if the variance of ε₂ depends on Z. Outside instruments are used too, if given.

    Args:
        method: ``"2sls"``, equation (14) of Lewbel (2012); ``"gmm2s"``, two-step GMM on the same instruments;
            ``"gmm"``, his Corollary 4, which estimates ε₂ and EZ along with the coefficients; or ``"liml"`` or
            ``"fuller"``, as for `IV`.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.lewbel(jax.random.key(0), 1000)
        >>> print(eiv.estimate(eiv.Lewbel(), draw.y, draw.x, **draw.inputs).params.round(2), draw.truth)
        [1.   0.96 0.91] [1. 1. 1.]
    """

    method: str = eqx.field(static=True, default="2sls")

    accepts: ClassVar[tuple[str, ...]] = ("controls", "drivers", "instruments")
    heavy_tailed: ClassVar[bool] = True
    equivariant: ClassVar[bool] = True
    citation: ClassVar[str] = papers.LEWBEL_2012
    command_help: ClassVar[str | None] = "method=2sls|gmm2s|gmm|liml|fuller; takes --drivers and --instruments"

    def __check_init__(self) -> None:
        require_choice("method", self.method, ("2sls", "gmm2s", "gmm", "liml", "fuller"))

    @property
    def has_iid(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.method in K_CLASS

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        if not widths["controls"] and not widths["drivers"]:
            raise InputError("Lewbel needs controls or drivers: variables that predict the first-stage variance")

    def solve(self, sample: Sample) -> Solution:
        if self.method in K_CLASS:
            return k_class(sample, _model, self.method, _heteroskedasticity)
        return _joint_gmm(_model(sample)) if self.method == "gmm" else _model(sample).two_step(_heteroskedasticity)

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        return _model(sample).slope_test()

    def subset_test(self, sample: Sample, suspect: Array) -> Test:
        return _model(sample).subset_test(suspect)

    def generated_instruments(self, residuals: list[np.ndarray], drivers: list[np.ndarray]) -> list[np.ndarray]:
        return [driver * residual for residual in residuals for driver in drivers]

    def end_of_bounds(self, tau: float, upper: bool) -> Estimator:
        if not isinstance(tau, Real) or not 0 <= tau < 1:
            raise InputError(f"tau must be a number that is at least 0 and below 1, not {tau!r}")
        return SetEnd(Lewbel(), np.asarray(float(tau) if upper else -float(tau)))

    def __str__(self) -> str:
        return "Lewbel" if self.method == "2sls" else f"Lewbel({self.method})"


class _Ingredients(NamedTuple):
    """The estimates that the instruments are made from."""

    partialled: Regression
    driver_mean: Float[Array, "d"]  # that of the centred drivers: 0, with an influence

    def first_stage_errors(self, rows: Row) -> Float[Array, "p b"]:
        return self.partialled.residual(rows)[:-1]


def _model(sample: Sample) -> Instrumented:
    partialled, status = partial_out(sample)
    mean = sample.mean(Columnwise(partial(centred_drivers, sample)), known=jnp.zeros_like(drivers_of(sample.pivot)))
    return Instrumented(
        sample,
        partialled,
        partial(_instruments, sample),
        _Ingredients(partialled, mean),
        len(sample.pivot.x) * sample.width(drivers_of) + sample.width(lambda row: row.instruments),
        status,
        _WEAK + robust_interval(len(sample.pivot.x), _SEVERAL),
        generated=partial(_estimation_terms, sample, partialled),
        along=partial(_instruments_along, sample),
        side=partial(_side_terms, sample, partialled),
    )


def _instruments(sample: Sample, made_from: _Ingredients, rows: Row) -> Float[Array, "m b"]:
    """(Z − EZ)·ε₂, and then the outside instruments."""
    made = pairs(made_from.first_stage_errors(rows), shifted(centred_drivers(sample, rows), made_from.driver_mean))
    return jnp.concatenate([made, outside_instruments(sample, rows)])


def _instruments_along(sample: Sample, made_from: _Ingredients, rows: Row, directions: Float[Array, "m q"]) -> Array:
    """``directions.T @ _instruments(...)``, without forming the products."""
    p, d = len(rows.x), len(made_from.driver_mean)
    on_drivers = directions[: p * d].reshape(p, d, -1).mT
    combined = shifted(combine(on_drivers, centred_drivers(sample, rows)), on_drivers @ made_from.driver_mean)
    made = add_up(combined * repeated(made_from.first_stage_errors(rows), directions.shape[1], 1))
    return made + combine(directions[p * d :].T, outside_instruments(sample, rows))


class _Side(NamedTuple):
    """What the diagnostics need from the first stage's pass."""

    with_outcome: list  # the design times the drivers times the residual of y
    variances: tuple  # for `koenker`


def _side_terms(sample: Sample, partialled: Regression, rows: Row) -> _Side:
    with_outcome = partialled.times_design(rows, centred_drivers(sample, rows) * partialled.residual(rows)[-1:])
    return _Side(with_outcome, variance_terms(sample, partialled, slice(-1), _drivers_are_controls(sample), rows))


def _estimation_terms(sample: Sample, partialled: Regression, first: InstrumentMoments, mix: Array) -> Terms:
    """What estimating ε₂ and EZ adds to the influence function of the mean of (Z − EZ)·ε₂·ε₁."""
    p, d = len(sample.pivot.x), len(drivers_of(sample.pivot))
    with_residuals = jnp.concatenate([first.with_controls[: p * d], jnp.column_stack(first.side.with_outcome)])
    loading = jnp.tensordot(mix, with_residuals.reshape(p + 1, d, -1), 1) @ partialled.precision
    product = partialled.covariance[:-1] @ mix

    def added(rows: Row) -> Array:
        through_residual = pairs(partialled.residual(rows)[:-1], partialled.combine(rows, loading.T))
        through_centre = pairs(product[:, None] * jnp.ones_like(rows.x), centred_drivers(sample, rows))
        return jnp.concatenate([-through_residual - through_centre, jnp.zeros_like(rows.instruments)])

    return added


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
        centred = shifted(centred_drivers(sample, rows), shift)
        instruments = jnp.concatenate([design, outside_instruments(sample, rows), pairs(first_stage_error, centred)])
        structural = scaled(instruments, error) + jnp.pad(model.padded_part(offset), (0, len(first.cross)))[:, None]
        reduced = pairs(design, first_stage_error) + model.padded_part(first_stage_offset).reshape(-1, 1)
        return jnp.concatenate([structural, reduced, centred])

    k = len(partialled.coefficients)
    problem, start = Problem(sample, moments), (slopes, jnp.zeros(k), jnp.zeros((k, len(slopes))), shift)

    def tests(optimum: Optimum) -> dict[str, Test | Concern]:
        found = model.tests(first, efficient=True, overid=False) | _heteroskedasticity(model, first)
        if len(first.cross) > len(slopes):
            covariance = sample.covariance(problem.terms(start), optimum.covariance)
            test = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
            found["overid"] = test
        return found

    count = model.design_width * (1 + len(slopes)) + model.count + sample.width(drivers_of)
    return model.efficient(problem, start, first, count, tests)


def _drivers_are_controls(sample: Sample) -> bool:
    """Whether the drivers are the centred controls, whose covariance the regression on them has."""
    return sample.intercept and not len(sample.pivot.drivers)


def _heteroskedasticity(model: Instrumented, first: InstrumentMoments) -> dict[str, Test]:
    cross, total, own = first.side.variances
    own = model.partialled.moments[: len(cross), : len(cross)] if own is None else own
    return {"heteroskedasticity": koenker(model.sample, cross, total, own)}
