"""Two-stage least squares, LIML and two-step GMM, for outside and generated instruments alike."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.estimator import Solution
from jaxeiv.engine.linalg import diagonal, general_inverse, inverse, whitener
from jaxeiv.engine.primitives.instruments import Instruments
from jaxeiv.engine.primitives.linear_form import linear_form
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimum import Optimum
from jaxeiv.engine.solving.problem import enough_units
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import distance_test, effective_f, rank_test, weakest_direction
from jaxeiv.estimators.common.first_stage import USELESS_NULL, is_weak
from jaxeiv.estimators.common.linear import (
    all_coefficients,
    coefficient_covariance,
    error_mix,
    homoskedastic_covariance,
    linear_slope_test,
)
from jaxeiv.estimators.common.tolerances import REPRODUCED

K_CLASS = ("2sls", "liml", "fuller")
_UNTESTED = (
    "There are no more clusters than instruments, so neither the instruments' strength nor their validity can be "
    "tested. Use fewer instruments."
)


class Instrumented:
    """A linear model with the conditions E[z·e] = 0, for the instruments z and the error e, both net of the controls.

    Args:
        sample: The rows.
        partialled: The regression of ``(x, y)`` on the controls.
        z: The instruments.
        status: That of ``partialled``.
        weak: What to tell the user about a weak first stage.

    Attributes:
        slopes: Those of two-stage least squares. Influences ignore them.
    """

    def __init__(self, sample: Sample, partialled: Regression, z: Instruments, status: Status, weak: str) -> None:
        self.sample, self.partialled, self.instruments, self._weak = sample, partialled, z, weak
        explained = z.cross.T @ z.precision @ z.cross
        self._bread, identified = inverse(explained[:-1, :-1])
        self.slopes = self._bread @ explained[:-1, -1]
        self._weights = z.precision @ z.cross[:, :-1] @ self._bread  # the slopes' error is the mean of e·z times these
        unexplained = 1 - diagonal(explained)[:-1] / diagonal(self.partialled.covariance)[:-1]
        self._status = (
            status
            & Status.require(jnp.all(identified > 0), Failure.USELESS_INSTRUMENTS)
            & Status.require(jnp.all(unexplained > REPRODUCED), Failure.INSTRUMENT_IS_REGRESSOR)
        )

    def error(self, row: Row, slopes: Float[Array, "p"], offset: Float[Array, "k"]) -> Float[Array, ""]:
        """e, where the controls' coefficients differ by ``offset`` from those of least squares at these slopes."""
        return error_mix(slopes) @ self.partialled.residual(row) - self.partialled.combine(row, offset)

    def k_class(self, method: str) -> Solution:
        """A method in `K_CLASS`."""
        slopes, bread = self._k_class(method)
        return Solution(
            self.partialled.with_slopes(slopes),
            status=self._status,
            diagnose=self.tests,
            textbook=lambda iid: homoskedastic_covariance(self.sample, self.partialled, slopes, bread) if iid else None,
            leverage=self.instruments.leverage(self._weights),
            linear_form=lambda: linear_form(self.partialled, slopes, self.instruments.combination(self._weights)),
        )

    def _k_class(self, method: str) -> tuple[Float[Array, "p"], Float[Array, "p p"]]:
        """Least squares on (1 − κ) times the moments plus κ times their part that z explains; and the bread.

        The moments are those of x and the two-stage residual, which keeps more digits than y would.
        """
        sample, z = self.sample, self.instruments
        mixes = jnp.eye(len(self.slopes) + 1).at[-1].set(error_mix(self.slopes))
        moments = explained = z.explained(mixes)
        if method != "2sls":
            total = mixes @ self.partialled.covariance @ mixes.T
            least = sample.once(lambda: _least_explained(explained, total))
            kappa = 1 / (1 - least @ explained @ least / (least @ total @ least))
            if method == "fuller":  # with his constant 1
                kappa -= 1 / (sample.counted_rows() - sample.absorbed - self._first_stage_size)
            moments = total - kappa * (total - explained)
        bread = general_inverse(moments[:-1, :-1])
        slopes = self.slopes + bread @ moments[:-1, -1]
        if not sample.first_order:
            return slopes, bread

        # The textbook's formula takes all as known but the error in its product with the fitted regressors.
        slopes, bread, partialled = sample.given((slopes, bread, self.partialled))
        fitted = z.combination(z.precision @ z.cross[:, :-1])

        def score(row: Row) -> Float[Array, "p"]:
            return fitted(row) * (error_mix(slopes) @ partialled.residual(row))

        return slopes + bread @ sample.mean(score, known=jnp.zeros_like(slopes)), bread

    def two_step(self) -> Solution:
        """GMM on the controls and the instruments, weighted by the uncentred moments at the two-stage residuals."""

        def moments(params: tuple[Array, Array], row: Row) -> Float[Array, "k+m"]:
            return jnp.concatenate([self.partialled.design(row), self.instruments(row)]) * self.error(row, *params)

        optimum = self.sample.gmm_from(moments, self.start(), linear=True)
        return self.solution_at(optimum, lambda: self.tests(efficient=True))

    def start(self) -> tuple[Float[Array, "p"], Float[Array, "k"]]:
        """Two-stage least squares, with its influences, as the slopes and the offset that `error` takes."""
        return self._k_class("2sls")[0], jnp.zeros(len(self.partialled.coefficients))

    def solution_at(self, optimum: Optimum, diagnose: Callable[[], dict[str, Test | Concern]]) -> Solution:
        """For efficient GMM whose parameters begin with the slopes and the offset."""
        params = all_coefficients(self.partialled, *optimum.params[:2])
        return Solution(
            params,
            status=self._status & enough_units(self.sample, optimum.count) & optimum.status,
            diagnose=diagnose,
            textbook=lambda _: coefficient_covariance(self.partialled, optimum.bread[: len(params), : len(params)]),
            leverage=self.instruments.leverage(self._weights),
            linear_form=lambda: linear_form(
                self.partialled, optimum.params[0], self.instruments.combination(self._weights)
            ),
        )

    def tests(self, efficient: bool = False) -> dict[str, Test | Concern]:
        """The robust first-stage F for the combination of regressors that is predicted worst, and ``overid``.

        That is Hansen's J for weights taken at the two-stage residuals, or Sargan's test for homoskedastic errors.
        The warning also reads the effective F, for those weights if the method is ``efficient``.
        """
        sample, z, mix = self.sample, self.instruments, error_mix(self.slopes)
        cross, within = z.cross[:, :-1], self.partialled.covariance[:-1, :-1]
        stage, overidentified = (cross, z.covariance, within), len(cross) > len(within)
        of_first_stage, of_conditions = sample.covariance(
            (z.first_stage_influence(weakest_direction(*stage)), z.influence(mix))
        )
        if sample.homoskedastic:
            of_conditions = self._homoskedastic_conditions()
        # With absorbed effects and no clusters, F counts the first stage's coefficients along with them.
        fitted_share = self._first_stage_size / (sample.nobs * sample.kept)
        left = 1.0 if sample.clustered else jnp.where(sample.kept < 1, 1 - fitted_share, 1.0)
        test = rank_test(*stage, lambda _: of_first_stage / left, sample.units, USELESS_NULL)
        root = whitener(of_conditions if efficient and overidentified else z.covariance)[0]
        weak = is_weak(sample, test, effective_f(*stage, of_first_stage, root))
        found = {
            "strength": test,
            "weak": Concern((test.df > 0) & weak, self._weak),
            "untested": Concern(test.df == 0, _UNTESTED),
        }
        if overidentified:
            found["overid"] = distance_test(z.cross @ mix, cross, of_conditions, sample.units)
        return found

    def subset_test(self, suspect: Float[Array, "outside outside"]) -> Test:
        """The C test: how far Hansen's J falls when the conditions of some outside instruments are set free."""
        sample, z, mix = self.sample, self.instruments, error_mix(self.slopes)
        covariance = self._homoskedastic_conditions() if sample.homoskedastic else sample.covariance(z.influence(mix))
        cross, free = z.cross[:, :-1], jnp.pad(suspect, ((len(z.cross) - len(suspect), 0), (0, 0)))
        every = distance_test(z.cross @ mix, cross, covariance, sample.units)
        rest = distance_test(z.cross @ mix, jnp.hstack([cross, free]), covariance, sample.units)
        return Test.chi_square(every.statistic - rest.statistic, every.df - rest.df, "", len(cross))

    def slope_test(self) -> Callable[[Float[Array, "p"]], Test]:
        """The Anderson-Rubin test, robust as the covariance is."""
        m, t = self.instruments.cross.shape
        joint = self.sample.covariance(self.instruments.influence(*jnp.eye(t)))
        return linear_slope_test(
            self.instruments.cross, joint.reshape(t, m, t, m).transpose(1, 0, 3, 2), self.sample.units
        )

    @property
    def _first_stage_size(self) -> Array:
        return self.sample.number_of_controls + self.sample.intercept + self.instruments.count

    def _homoskedastic_conditions(self) -> Float[Array, "m m"]:
        variance = error_mix(self.slopes) @ self.partialled.covariance @ error_mix(self.slopes)
        return self.instruments.covariance * variance / (self.sample.nobs * self.sample.kept)


def _least_explained(explained: Float[Array, "t t"], total: Float[Array, "t t"]) -> Float[Array, "t"]:
    """The combination of the variables of which the instruments explain the smallest share."""
    root = whitener(total)[0]
    return root.T @ jnp.linalg.eigh(root @ explained @ root.T)[1][:, 0]
