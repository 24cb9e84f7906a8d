"""Two-stage least squares and two-step GMM, for outside and generated instruments alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxeiv.core.diagnostics import distance_test, rank_test
from jaxeiv.core.estimator import Row, Solution
from jaxeiv.core.gmm import Optimum, Problem, enough_units, minimise
from jaxeiv.core.linalg import inverse
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.status import Failure, Status
from jaxeiv.core.terms import Outer
from jaxeiv.core.weight import Weight
from jaxeiv.estimators.linear import (
    all_coefficients,
    coefficient_covariance,
    coefficients_after_stage,
    error_mix,
    homoskedastic_covariance,
)

# Makes a row's instruments from earlier estimates, which come as an argument so that influences can follow them.
Instruments = Callable[[PyTree, Row], Float[Array, "m"]]
Along = Callable[[PyTree, Row, Float[Array, "m ..."]], Array]

WEAK_F = 10.0  # Staiger and Stock's (1997) rule
_USELESS = "the instruments do not predict the regressors"
SLOPE_NULL = "the slopes have this value"


def outside_instruments(sample: Sample, row: Row) -> Float[Array, "m"]:
    """The row's outside instruments, shifted near to 0 where an intercept makes that harmless."""
    return row.instruments - sample.pivot.instruments if sample.intercept else row.instruments


class FirstStage(NamedTuple):
    """Second moments of the instruments, net of the controls. Influences ignore all of it."""

    on_controls: Float[Array, "k m"]
    covariance: Float[Array, "m m"]
    precision: Float[Array, "m m"]
    cross: Float[Array, "m p+1"]  # with (x, y)
    bread: Float[Array, "p p"]
    slopes: Float[Array, "p"]
    status: Status


Diagnose = Callable[["Instrumented"], dict[str, Test]]


@dataclass(frozen=True)
class Instrumented:
    """A linear model with instruments ``instruments(earlier, row)``.

    Attributes:
        weak: What to tell the user about a weak first stage.
        generated: For an error ``mix @ (x, y)``, what estimating ``earlier`` adds to each row's part in the conditions.
        along: A quicker way to the instruments times some directions, if there is one.
    """

    sample: Sample
    partialled: Regression
    instruments: Instruments
    earlier: PyTree
    status: Status
    weak: str
    generated: Callable[[Array], Callable[[Row], Array]] | None = None
    along: Along | None = None

    def first_stage(self) -> FirstStage:
        partialled = self.partialled

        def products(row: Row) -> list[Outer]:
            instruments = self.instruments(self.earlier, row)
            return [
                Outer(instruments, other) for other in (partialled.design(row), partialled.residual(row), instruments)
            ]

        with_controls, cross, own = self.sample.mean(products)
        on_controls = partialled.precision @ with_controls.T
        covariance = own - with_controls @ on_controls
        # What the controls explain in full is rounding error, which must not pass for an instrument.
        kept = jnp.diag(covariance) > 1e-13 * jnp.diag(own)
        covariance, cross = covariance * jnp.outer(kept, kept), cross * kept[:, None]
        precision = inverse(covariance)[0] * jnp.outer(kept, kept)
        explained = cross.T @ precision @ cross
        bread, identified = inverse(explained[:-1, :-1])
        left = 1 - jnp.diag(explained)[:-1] / jnp.diag(partialled.covariance)[:-1]
        status = Status.require(jnp.all(identified > 0), Failure.USELESS_INSTRUMENTS) & Status.require(
            jnp.all(left > 1e-9), Failure.INSTRUMENT_IS_REGRESSOR
        )
        return FirstStage(on_controls * kept, covariance, precision, cross, bread, bread @ explained[:-1, -1], status)

    def two_stage(self) -> tuple[Float[Array, "p"], FirstStage]:
        """The slopes solve A'W(b - A slopes) = 0: (A, b) are the instruments' cross moments, 1/W their covariance."""
        sample = self.sample
        first = sample.once(self.first_stage)
        mix = error_mix(first.slopes)
        loading, weighted = first.precision @ first.cross[:, :-1], first.precision @ first.cross @ mix
        fixed, earlier = sample.once(lambda: self), sample.given(self.earlier)

        def score(row: Row) -> Array:
            """The row's part in the equations, through A, b and W. The textbook's formula keeps only b - A slopes."""
            # Netting out the controls has no first-order effect here, as they are orthogonal to both sides.
            residual, fitted = fixed.partialled.residual(row), fixed._along(first, earlier, row, loading)
            if sample.first_order:
                return fitted * (residual @ mix)
            excess = fixed._along(first, earlier, row, weighted)
            return fitted * (residual @ mix - excess) + excess * residual[:-1]

        return first.slopes + first.bread @ sample.mean(score, known=jnp.zeros_like(first.slopes)), first

    def _along(self, first: FirstStage, earlier: PyTree, row: Row, directions: Float[Array, "m ..."]) -> Array:
        """``_net(...) @ directions``, at a cost that is linear in the number of controls."""
        gross = self.along(earlier, row, directions) if self.along else self.instruments(earlier, row) @ directions
        return gross - self.partialled.combine(row, first.on_controls @ directions)

    def _net(self, first: FirstStage, earlier: PyTree, row: Row) -> Float[Array, "m"]:
        net = self.instruments(earlier, row) - self.partialled.combine(row, first.on_controls)
        return jnp.where(jnp.diag(first.covariance) > 0, net, 0.0)

    def two_step(self, diagnose: Diagnose = lambda _: {}) -> Solution:
        """GMM on the instruments and controls, weighted by the uncentred moments at the two-stage residuals."""
        sample, partialled = self.sample, self.partialled
        slopes, first = self.two_stage()
        earlier, fixed = sample.given(self.earlier), sample.once(lambda: self)

        def moments(params: tuple[Array, Array], row: Row) -> Array:
            error = partialled.residual(row) @ error_mix(params[0]) - partialled.design(row) @ params[1]
            return jnp.concatenate([partialled.design(row), fixed._net(first, earlier, row)]) * error

        start = (slopes, jnp.zeros(len(partialled.coefficients)))
        return self.efficient(
            Problem(sample, moments, linear=True), start, first, lambda _: self.tests(first) | diagnose(self)
        )

    def efficient(
        self, problem: Problem, start: Any, first: FirstStage, diagnose: Callable[[Optimum], dict]
    ) -> Solution:
        """One efficient step from ``start``, a tuple that begins with the slopes and the controls' offset."""
        sample, partialled = self.sample, self.partialled
        optimum = minimise(problem, start, Weight.from_terms(sample, problem.terms(start)))
        params = all_coefficients(partialled, *optimum.params[:2])
        return Solution(
            params,
            status=self.status & first.status & enough_units(sample, len(optimum.conditions)) & optimum.status,
            diagnose=lambda: diagnose(optimum),
            textbook=lambda _: coefficient_covariance(partialled, optimum.bread[: len(params), : len(params)]),
            leverage=self.leverage(first),
        )

    def leverage(self, first: FirstStage) -> Callable[[Row], Array]:
        """Leverage on the slopes in two-stage least squares: the fitted regressors against the regressors."""
        loading = first.precision @ first.cross[:, :-1] @ first.bread
        return lambda row: self._along(first, self.earlier, row, loading) @ self.partialled.residual(row)[:-1]

    def _terms(self, first: FirstStage, mix: Float[Array, "p+1"]) -> Callable[[Row], Float[Array, "m"]]:
        """Each row's part in the conditions, for the error ``mix @ (x, y)``."""
        added = (lambda _: 0.0) if self.generated is None or self.sample.first_order else self.generated(mix)
        kept = jnp.diag(first.covariance) > 0
        return lambda row: (
            self._net(first, self.earlier, row) * (self.partialled.residual(row) @ mix) + kept * added(row)
        )

    def tests(self, first: FirstStage, overid: bool = True) -> dict[str, Test | Concern]:
        """The robust first-stage F for the combination of regressors that is predicted worst, and ``overid``.

        That is Hansen's J for weights taken at the two-stage residuals, or Sargan's test for homoskedastic errors.
        """
        sample, mix = self.sample, error_mix(first.slopes)
        cross, within = first.cross[:, :-1], self.partialled.covariance[:-1, :-1]
        overid &= len(cross) > len(within)
        terms = self._terms(first, mix) if overid else lambda _: None
        found = {}

        def covariance(direction: Array) -> Array:
            fitted = first.precision @ cross @ direction

            def both(row: Row) -> tuple:
                net = self._net(first, self.earlier, row)
                return net * (self.partialled.residual(row)[:-1] @ direction - net @ fitted), terms(row)

            of_first_stage, of_conditions = sample.covariance(both)
            if sample.homoskedastic:
                of_conditions = first.covariance * (mix @ self.partialled.covariance @ mix) / sample.nobs
            if overid:
                found["overid"] = distance_test(first.cross @ mix, cross, of_conditions, sample.units)
            return of_first_stage

        test = rank_test(cross, first.covariance, within, covariance, self.sample.units, _USELESS)
        return found | {
            "strength": test,
            "weak": Concern((test.df > 0) & ~(test.statistic >= WEAK_F), self.weak),
            "untested": Concern(
                test.df == 0,
                "There are no more clusters than instruments, so neither the instruments' strength nor their validity "
                "can be tested. Use fewer instruments.",
            ),
        }

    def slope_test(self) -> Callable[[Float[Array, "p"]], Test]:
        """The Anderson-Rubin test, robust as the covariance is."""
        first = self.first_stage()
        m, t = first.cross.shape
        by_target = [self._terms(first, mix) for mix in jnp.eye(t)]
        joint = self.sample.covariance(lambda row: jnp.stack([terms(row) for terms in by_target], axis=1).ravel())
        return linear_slope_test(first.cross, joint.reshape(m, t, m, t), self.sample.units)


def two_stage_least_squares(
    sample: Sample, build: Callable[[Sample], Instrumented], diagnose: Diagnose = lambda _: {}
) -> Solution:
    """Two-stage least squares. The whole model is built in one stage, so reverse passes carry the slopes alone."""

    def find_slopes() -> tuple[Array, tuple[Instrumented, FirstStage]]:
        model = build(sample)
        slopes, first = model.two_stage()
        return slopes, (model, first)

    slopes, (model, first) = sample.stage(find_slopes)
    return Solution(
        coefficients_after_stage(sample, model.partialled, slopes),
        status=model.status & first.status,
        diagnose=lambda: model.tests(first) | diagnose(model),
        textbook=lambda iid: homoskedastic_covariance(sample, model.partialled, slopes, first.bread) if iid else None,
        leverage=model.leverage(first),
    )


def first_stage_strength(sample: Sample, first: Regression) -> Test:
    """The robust F statistic of the outside instruments, for the combination of ``x`` that they predict worst.

    ``first`` regresses ``x`` on the instruments and then the controls.
    """
    m = len(sample.pivot.instruments)

    def covariance(direction: Array) -> Array:
        return sample.covariance(
            lambda row: first.precision[:m] @ first.design(row) * (first.residual(row) @ direction)
        )

    return rank_test(
        first.coefficients[:m], first.precision[:m, :m], first.covariance, covariance, sample.units, _USELESS
    )


def linear_slope_test(cross: Float[Array, "m p+1"], covariance: Array, units: Array) -> Callable[[Array], Test]:
    """Test the conditions ``cross @ (-slopes, 1) = 0``, given the covariance of ``cross``, shaped (m, p+1, m, p+1)."""

    def test(slopes: Array) -> Test:
        mix = error_mix(slopes)
        at_slopes = jnp.einsum("a,iajb,b->ij", mix, covariance, mix)
        return distance_test(cross @ mix, jnp.zeros((len(cross), 0)), at_slopes, units, SLOPE_NULL)

    return test
