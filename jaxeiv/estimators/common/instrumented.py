"""Two-stage least squares, LIML and two-step GMM, for outside and generated instruments alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.estimator import Solution
from jaxeiv.engine.linalg import diagonal, general_inverse, inverse, whitener
from jaxeiv.engine.primitives.linear_form import linear_form
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, combine, per_row, scaled, shifted, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimum import Optimum, solve_weighted
from jaxeiv.engine.solving.problem import Problem, enough_units
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import distance_test, effective_f, rank_test, weakest_direction
from jaxeiv.engine.variance.influence import derivative_only
from jaxeiv.estimators.common.first_stage import USELESS_NULL, is_weak
from jaxeiv.estimators.common.linear import (
    all_coefficients,
    coefficient_covariance,
    error_mix,
    homoskedastic_covariance,
    linear_slope_test,
)
from jaxeiv.estimators.common.tolerances import COLLINEAR, REPRODUCED

K_CLASS = ("2sls", "liml", "fuller")
_UNTESTED = (
    "There are no more clusters than instruments, so neither the instruments' strength nor their validity can be "
    "tested. Use fewer instruments."
)

# Makes a block's instruments from earlier estimates, which come as an argument so that influences can follow them.
Instruments = Callable[[PyTree, Row], Float[Array, "m b"]]
Along = Callable[[PyTree, Row, Float[Array, "m q"]], Float[Array, "q b"]]
Terms = Callable[[Row], Float[Array, "m b"]]


def outside_instruments(sample: Sample, rows: Row) -> Float[Array, "m b"]:
    """The outside instruments, shifted near to 0 where an intercept makes that harmless."""
    return shifted(rows.instruments, sample.pivot.instruments) if sample.intercept else rows.instruments


class InstrumentMoments(NamedTuple):
    """Second moments of the instruments, net of the controls. Influences ignore all of it."""

    with_controls: Float[Array, "m k"]
    on_controls: Float[Array, "k m"]
    covariance: Float[Array, "m m"]
    precision: Float[Array, "m m"]
    cross: Float[Array, "m p+1"]  # with (x, y)
    bread: Float[Array, "p p"]
    slopes: Float[Array, "p"]
    status: Status
    side: PyTree  # the means of `Instrumented.side`


Diagnose = Callable[["Instrumented", InstrumentMoments], dict[str, Test]]


@dataclass(frozen=True)
class Instrumented:
    """A linear model with instruments ``instruments(earlier, rows)``.

    Attributes:
        count: The number of instruments that are not padding.
        weak: What to tell the user about a weak first stage.
        generated: For an error ``mix @ (x, y)``, what estimating ``earlier`` adds to each row's part in the conditions.
        along: A quicker way to the instruments times some directions, if there is one.
        side: Terms whose means the diagnostics need, which share the first stage's pass.
    """

    sample: Sample
    partialled: Regression
    instruments: Instruments
    earlier: PyTree
    count: Any
    status: Status
    weak: str
    generated: Callable[[InstrumentMoments, Array], Terms] | None = None
    along: Along | None = None
    side: Callable[[Row], PyTree] | None = None

    def moments(self) -> InstrumentMoments:
        partialled = self.partialled

        @Columnwise
        def products(rows: Row) -> tuple:
            instruments = stored(self.instruments(self.earlier, rows))
            squares = [Outer(instruments, other) for other in (partialled.residual(rows), instruments)]
            return partialled.times_design(rows, instruments), *squares, self.side and self.side(rows)

        with_controls, cross, own, side = self.sample.mean(products)
        with_controls = jnp.column_stack(with_controls)
        on_controls = partialled.precision @ with_controls.T
        covariance = own - with_controls @ on_controls
        # What the controls explain in full is rounding error, which must not pass for an instrument.
        kept = diagonal(covariance) > COLLINEAR * diagonal(own)
        covariance, cross = covariance * jnp.outer(kept, kept), cross * kept[:, None]
        precision = inverse(covariance)[0] * jnp.outer(kept, kept)
        explained = cross.T @ precision @ cross
        bread, identified = inverse(explained[:-1, :-1])
        left = 1 - diagonal(explained)[:-1] / diagonal(partialled.covariance)[:-1]
        status = Status.require(jnp.all(identified > 0), Failure.USELESS_INSTRUMENTS) & Status.require(
            jnp.all(left > REPRODUCED), Failure.INSTRUMENT_IS_REGRESSOR
        )
        slopes, on_controls = bread @ explained[:-1, -1], on_controls * kept[None]
        return InstrumentMoments(with_controls, on_controls, covariance, precision, cross, bread, slopes, status, side)

    def two_stage(self) -> tuple[Float[Array, "p"], InstrumentMoments]:
        """The slopes solve A'W(b - A slopes) = 0: (A, b) are the instruments' cross moments, 1/W their covariance."""
        sample = self.sample
        first = sample.once(self.moments)
        mix = error_mix(first.slopes)
        directions = first.precision @ jnp.column_stack([first.cross[:, :-1], first.cross @ mix])
        fixed, earlier = sample.once(lambda: self), sample.given(self.earlier)

        @Columnwise
        def score(rows: Row) -> Array:
            """The rows' part in the equations, through A, b and W. The textbook's formula keeps only b - A slopes."""
            # Netting out the controls has no first-order effect here, as they are orthogonal to both sides.
            residual, along = fixed.partialled.residual(rows), fixed._along(first, earlier, rows, directions)
            fitted, excess, error = along[:-1], along[-1:], combine(mix, residual)[None]
            return fitted * error if sample.first_order else fitted * (error - excess) + excess * residual[:-1]

        return first.slopes + derivative_only(first.bread @ sample.mean(score, jnp.zeros_like(first.slopes))), first

    def k_class(self, fuller: float) -> tuple[Float[Array, "p"], InstrumentMoments, Float[Array, "p p"]]:
        """The slopes of limited-information maximum likelihood, with Fuller's (1977) constant; and their bread."""
        sample, total = self.sample, self.partialled.covariance
        first = sample.once(self.moments)
        directions, fixed, earlier = (
            first.precision @ first.cross,
            sample.once(lambda: self),
            sample.given(self.earlier),
        )

        def fitted_and_residual(rows: Row) -> tuple[Array, Array]:
            return stored(fixed._along(first, earlier, rows, directions)), fixed.partialled.residual(rows)

        @Columnwise
        def explained_terms(rows: Row) -> Outer:
            fitted, residual = fitted_and_residual(rows)
            return Outer(fitted, 2 * residual - fitted)

        half = sample.mean(explained_terms, known=first.cross.T @ directions)
        explained = (half + half.T) / 2
        least = sample.once(lambda: _least_explained(explained, total))
        spare = sample.counted_rows() - sample.absorbed - self.design_width - self.count
        kappa = 1 / (1 - least @ explained @ least / (least @ total @ least)) - fuller / spare
        moments = total - kappa * (total - explained)
        bread = general_inverse(moments[:-1, :-1])
        slopes = bread @ moments[:-1, -1]
        if not sample.first_order:
            return slopes, first, bread
        slopes, bread = sample.once(lambda: (slopes, bread))

        @Columnwise
        def score(rows: Row) -> Array:
            fitted, residual = fitted_and_residual(rows)
            return scaled(fitted[:-1], combine(error_mix(slopes), residual))

        return slopes + derivative_only(bread @ sample.mean(score, jnp.zeros_like(slopes))), first, bread

    def _along(self, first: InstrumentMoments, earlier: PyTree, rows: Row, directions: Float[Array, "m q"]) -> Array:
        """``directions.T @ _net(...)``, at a cost that is linear in the number of controls."""
        if self.along:
            gross = self.along(earlier, rows, directions)
        else:
            gross = combine(directions.T, self.instruments(earlier, rows))
        return gross - self.partialled.combine(rows, first.on_controls @ directions)

    def _net(self, first: InstrumentMoments, earlier: PyTree, rows: Row) -> Float[Array, "m b"]:
        net = self.instruments(earlier, rows) - self.partialled.combine(rows, first.on_controls)
        return jnp.where(per_row(diagonal(first.covariance) > 0, net), net, 0.0)

    def two_step(self, diagnose: Diagnose = lambda *_: {}) -> Solution:
        """GMM on the instruments and controls, weighted by the uncentred moments at the two-stage residuals."""
        sample, partialled = self.sample, self.partialled
        slopes, first = self.two_stage()
        earlier, fixed = sample.given(self.earlier), sample.once(lambda: self)

        @Columnwise
        def moments(params: tuple[Array, Array], rows: Row) -> Array:
            error = combine(error_mix(params[0]), partialled.residual(rows)) - partialled.combine(rows, params[1])
            instruments = stored(jnp.concatenate([partialled.design(rows), fixed._net(first, earlier, rows)]))
            return scaled(instruments, error) + jnp.pad(self.padded_part(params[1]), (0, len(first.cross)))[:, None]

        start, problem = (slopes, jnp.zeros(len(partialled.coefficients))), Problem(sample, moments, linear=True)
        count = self.design_width + self.count
        return self.efficient(problem, start, first, count, lambda _: self.tests(first, True) | diagnose(self, first))

    @property
    def design_width(self) -> Any:
        """The number of controls that are not padding, with the intercept."""
        return self.sample.width(lambda row: row.controls) + self.sample.intercept

    def padded_part(self, coefficients: Float[Array, "k ..."]) -> Float[Array, "k ..."]:
        """The coefficients on columns that pad the design, and 0 for others. As conditions, they hold those at 0."""
        padding = jnp.pad(self.sample.is_padding(lambda row: row.controls), (0, int(self.sample.intercept)))
        return jnp.where(per_row(padding, coefficients), coefficients, 0.0)

    def efficient(
        self, problem: Problem, start: Any, first: InstrumentMoments, count: Any, diagnose: Callable[[Optimum], dict]
    ) -> Solution:
        """One efficient step on ``count`` conditions from ``start``, which begins with the slopes and the offset."""
        sample, partialled = self.sample, self.partialled
        optimum = solve_weighted(problem, start, WeightMatrix.from_terms(sample, problem.terms(start)))
        params = all_coefficients(partialled, *optimum.params[:2])
        return Solution(
            params,
            status=self.status & first.status & enough_units(sample, count) & optimum.status,
            diagnose=lambda: diagnose(optimum),
            textbook=lambda _: coefficient_covariance(partialled, optimum.bread[: len(params), : len(params)]),
            leverage=self.leverage(first),
            linear_form=lambda: linear_form(partialled, optimum.params[0], self.slope_weights(first)),
        )

    def slope_weights(self, first: InstrumentMoments) -> Terms:
        """What multiplies a row's error in the slopes of two-stage least squares."""
        loading = first.precision @ first.cross[:, :-1] @ first.bread
        return lambda rows: self._along(first, self.earlier, rows, loading)

    def leverage(self, first: InstrumentMoments) -> Columnwise:
        """Leverage on the slopes in two-stage least squares: the fitted regressors against the regressors."""
        weights = self.slope_weights(first)
        return lambda rows: weights(rows) @ self.partialled.residual(rows)[:-1]

    def _terms(self, first: InstrumentMoments, mix: Float[Array, "p+1"]) -> Terms:
        """Each row's part in the conditions, for the error ``mix @ (x, y)``."""
        added = None if self.generated is None or self.sample.first_order else self.generated(first, mix)
        kept = diagonal(first.covariance) > 0

        def terms(rows: Row) -> Array:
            own = self._net(first, self.earlier, rows) * combine(mix, self.partialled.residual(rows))[None]
            return own if added is None else own + kept[:, None] * added(rows)

        return terms

    def tests(
        self, first: InstrumentMoments, efficient: bool = False, overid: bool = True
    ) -> dict[str, Test | Concern]:
        """The robust first-stage F for the combination of regressors that is predicted worst, and ``overid``.

        That is Hansen's J for weights taken at the two-stage residuals, or Sargan's test for homoskedastic errors.
        The warning also reads the effective F, for those weights if the method is ``efficient``.
        """
        sample, mix = self.sample, error_mix(first.slopes)
        cross, within = first.cross[:, :-1], self.partialled.covariance[:-1, :-1]
        stage, overidentified = (cross, first.covariance, within), len(cross) > len(within)
        direction = weakest_direction(*stage)
        fitted = first.precision @ cross @ direction
        terms = self._terms(first, mix) if overidentified else lambda _: None

        @Columnwise
        def both(rows: Row) -> tuple:
            predicted = self._along(first, self.earlier, rows, fitted[:, None])
            error = stored(combine(direction, self.partialled.residual(rows)[:-1])[None] - predicted)
            return self._net(first, self.earlier, rows) * error, terms(rows)

        of_first_stage, of_conditions = sample.covariance(both)
        if sample.homoskedastic:
            of_conditions = self._homoskedastic_conditions(first, mix)
        # With absorbed effects and no clusters, F counts the first stage's coefficients along with them.
        fitted_share = (self.design_width + self.count) / (sample.nobs * sample.kept)
        left = 1.0 if sample.clustered else jnp.where(sample.kept < 1, 1 - fitted_share, 1.0)
        test = rank_test(*stage, lambda _: of_first_stage / left, sample.units, USELESS_NULL)
        root = whitener(of_conditions if efficient and overidentified else first.covariance)[0]
        weak = is_weak(sample, test, effective_f(*stage, of_first_stage, root))
        found = {
            "strength": test,
            "weak": Concern((test.df > 0) & weak, self.weak),
            "untested": Concern(test.df == 0, _UNTESTED),
        }
        if overid and overidentified:
            hansen = distance_test(first.cross @ mix, cross, of_conditions, sample.units)
            found["overid"] = hansen
        return found

    def _homoskedastic_conditions(self, first: InstrumentMoments, mix: Float[Array, "p+1"]) -> Float[Array, "m m"]:
        return first.covariance * (mix @ self.partialled.covariance @ mix) / (self.sample.nobs * self.sample.kept)

    def subset_test(self, suspect: Float[Array, "outside outside"]) -> Test:
        """The C test: how far Hansen's J falls when the conditions of some outside instruments are set free."""
        sample, first = self.sample, self.moments()
        mix, cross = error_mix(first.slopes), first.cross[:, :-1]
        if sample.homoskedastic:
            covariance = self._homoskedastic_conditions(first, mix)
        else:
            covariance = sample.covariance(Columnwise(self._terms(first, mix)))
        free = jnp.pad(suspect, ((len(cross) - len(suspect), 0), (0, 0)))
        every, rest = (
            distance_test(first.cross @ mix, one, covariance, sample.units)
            for one in (cross, jnp.hstack([cross, free]))
        )
        return Test.chi_square(every.statistic - rest.statistic, every.df - rest.df, "", len(cross))

    def slope_test(self) -> Callable[[Float[Array, "p"]], Test]:
        """The Anderson-Rubin test, robust as the covariance is."""
        first = self.moments()
        m, t = first.cross.shape
        by_target = [self._terms(first, mix) for mix in jnp.eye(t)]
        joint = self.sample.covariance(Columnwise(lambda rows: jnp.concatenate([terms(rows) for terms in by_target])))
        return linear_slope_test(first.cross, joint.reshape(t, m, t, m).transpose(1, 0, 3, 2), self.sample.units)


def _least_explained(explained: Float[Array, "t t"], total: Float[Array, "t t"]) -> Float[Array, "t"]:
    """The combination of (x, y) of which the instruments explain the smallest share."""
    root = whitener(total)[0]
    return root.T @ jnp.linalg.eigh(root @ explained @ root.T)[1][:, 0]


def k_class(
    sample: Sample, build: Callable[[Sample], Instrumented], method: str, diagnose: Diagnose = lambda *_: {}
) -> Solution:
    """A method in `K_CLASS`. The whole model is built in one stage, so reverse passes carry the slopes alone."""

    def find_slopes() -> tuple[Array, tuple[Instrumented, InstrumentMoments, Array]]:
        model = build(sample)
        if method == "2sls":
            slopes, first = model.two_stage()
            return slopes, (model, first, first.bread)
        slopes, first, bread = model.k_class(fuller=float(method == "fuller"))
        return slopes, (model, first, bread)

    slopes, (model, first, bread) = find_slopes()
    return Solution(
        model.partialled.with_slopes(slopes),
        status=model.status & first.status,
        diagnose=lambda: model.tests(first) | diagnose(model, first),
        textbook=lambda iid: homoskedastic_covariance(sample, model.partialled, slopes, bread) if iid else None,
        leverage=model.leverage(first),
        linear_form=lambda: linear_form(model.partialled, slopes, model.slope_weights(first)),
    )
