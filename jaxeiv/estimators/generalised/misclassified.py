"""A binary regressor that is sometimes recorded wrongly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeiv.engine.boundary.checks import as_array
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.primitives.index_equations import Scalar, Terms
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.row import FullRow
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.engine.wording import argument
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.linear import partial_out
from jaxeiv.estimators.generalised.advice import in_family
from jaxeiv.estimators.generalised.base import Corrected, Generalised
from jaxeiv.estimators.generalised.index_model import IndexModel, mean_of_main_rows
from jaxeiv.estimators.generalised.validated import Validated, check_probability, or_measured, relative_weight

_FEWEST_EACH = 15
_FEW = (
    "Fewer than 15 validated rows have one of the two true values{}, so an error rate is poorly known and the "
    "intervals may be too short. Validate more rows."
)
_WEAK = (
    "The error rates are within about three standard errors of chance, so the estimate is unstable and its interval "
    "unreliable. Validate more rows."
)
_RARE = (
    "After the correction, the share of one true value is within about three standard errors of 0, so the estimate is "
    "unstable and its interval unreliable. Check the error rates."
)


class Misclassified(Generalised):
    """A model with one 0/1 regressor whose errors depend on its true value alone, not on y or the controls.

    Give both rates, or ``truth`` to estimate them from, with ``probability`` if some rows were more likely to be
    validated than others. The estimate is consistent in every family.

    Args:
        family: ``"linear"``, ``"logit"``, ``"probit"`` or ``"poisson"``.
        sensitivity: The chance that a true 1 is recorded as 1.
        specificity: The chance that a true 0 is recorded as 0.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.misclassified(jax.random.key(0), 20000, "logit")
        >>> print(eiv.estimate(eiv.Misclassified("logit"), draw.y, draw.x, **draw.inputs).params.round(1), draw.truth)
        [ 0.9  0.5 -0.5] [ 1.   0.5 -0.5]
    """

    sensitivity: Any = None
    specificity: Any = None

    accepts: ClassVar[tuple[str, ...]] = ("controls", "truth", "validation", "probability", "offset")
    classical_errors: ClassVar[bool] = False
    linear: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleMethodOverride]
    citation: ClassVar[str] = papers.CARROLL_AND_OTHERS
    command_help: ClassVar[str | None] = "family=logit; needs sensitivity=0.9,specificity=0.8 or --truth"

    def __init__(self, family: str = "linear", sensitivity: Any = None, specificity: Any = None) -> None:
        super().__init__(family)
        if (sensitivity is None) != (specificity is None):
            raise InputError("give both sensitivity= and specificity=, or neither of them and " + argument("truth"))
        self.sensitivity, self.specificity = _rate("sensitivity", sensitivity), _rate("specificity", specificity)
        rates = self.sensitivity, self.specificity
        if all(isinstance(rate, np.ndarray) for rate in rates) and sum(rates) <= 1:
            raise InputError(Failure.NO_BETTER_THAN_CHANCE.message.format(*rates))

    def takes_input(self, name: str) -> bool:
        """With known rates there is no use for the truth, which the command then keeps for other methods."""
        known = self.sensitivity is not None
        return super().takes_input(name) and not (known and name in ("truth", "validation", "probability"))

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        if widths["x"] != 1:
            other = in_family("PredictionPowered", self.family)
            raise InputError(f"{self} corrects one regressor, not {widths['x']}; for several use " + other)
        if self.sensitivity is None and not widths.get("truth"):
            other = argument("truth") + " to estimate them from"
            raise InputError(f"{self} needs sensitivity= and specificity=, or " + other)
        if self.sensitivity is not None and widths.get("truth"):
            raise InputError(f"{self} would ignore truth, since it has the error rates; give only one of the two")
        check_probability(self, widths)

    def _corrected(self, sample: Sample) -> Corrected:
        partialled, status = partial_out(sample)
        measured = IndexModel.of(sample, self.outcome_family, partialled)
        rates, about_rates = (self.sensitivity, self.specificity), dict
        if self.sensitivity is None:
            rates, estimable, about_rates = _estimated_rates(measured)
            status &= estimable
        sensitivity, specificity = rates
        false_positives, gain = 1 - specificity, sensitivity + specificity - 1
        values = jnp.array([0.0, 1.0]) - measured.origin[0]

        def unbiased(recorded: Array) -> Array:
            """Its mean, given the true value, is that value."""
            return (recorded - false_positives) / gain

        def mixed_score(share: Scalar, slopes: Array, index: Scalar, row: FullRow) -> Terms:
            """The scores at both true values, mixed so as to correct for this ``share`` of the errors."""
            one = share * unbiased(row.x[0]) + (1 - share) * row.x[0]
            at_zero, at_one = (measured.family.score(index + slopes[0] * value, row.y) for value in values)
            at_zero, at_one = (1 - one) * at_zero, one * at_one
            return (values[0] * at_zero + values[1] * at_one)[None], at_zero + at_one

        def derivative(theta: Array, row: FullRow) -> Scalar:
            index, one = measured.index(theta, row._replace(x=jnp.zeros(1))), unbiased(row.x[0])
            at_zero, at_one = map(jax.grad(measured.family.mean), (index, index + theta[0]))
            return (1 - one) * at_zero + one * at_one

        model = replace(measured, regressors=lambda row: unbiased(row.x) - measured.origin)
        roots = measured.solve(mixed_score, [0.0, 1.0])
        recorded = mean_of_main_rows(sample, lambda row: row.x[0])
        prevalence = unbiased(recorded)

        others = sample.count(lambda row: _is_other(row.x[0]) | _is_other(or_measured(row.truth, row.x)[0]))
        status = Status.require(others == 0, Failure.NOT_BINARY, others) & status
        status &= Status.require(jnp.maximum(sensitivity, specificity) <= 1, Failure.BAD_OPTION)
        status &= Status.require(gain > 0, Failure.NO_BETTER_THAN_CHANCE, sensitivity, specificity)
        status &= Status.require((prevalence > 0) & (prevalence < 1), Failure.RATES_CONTRADICTED, recorded, prevalence)

        def diagnose() -> dict[str, Test | Concern]:
            variance = recorded * (1 - recorded) / gain**2 / sample.nobs
            rare = jnp.minimum(prevalence, 1 - prevalence) ** 2 < WEAK_F * variance
            return about_rates() | {"rare": Concern(rare, _RARE)}

        reliability = gain**2 * prevalence * (1 - prevalence) / (recorded * (1 - recorded))
        extras = {"reliability": reliability[None], "prevalence": prevalence}
        if self.sensitivity is None:
            extras |= {"sensitivity": sensitivity, "specificity": specificity}
        status &= Status.require(roots.status.code != Failure.NO_CORRECTED_ROOT, Failure.NO_MIXTURE) & roots.status
        return Corrected(model, roots, status, extras, diagnose, derivative_at_truth=derivative)


def _rate(name: str, value: Any) -> Any:
    if value is None:
        return None
    rate = as_array(name, value).astype(float)
    if rate.ndim or isinstance(rate, np.ndarray) and not 0 < rate <= 1:
        raise InputError(f"{name} must be one number above 0 and at most 1, not {value!r}")
    return rate


def _is_other(values: Array) -> Array:
    return (values != 0) & (values != 1)


def _estimated_rates(model: IndexModel) -> tuple[Array, Status, Callable[[], dict[str, Test | Concern]]]:
    """The sensitivity and specificity in the validated rows, with their status and their diagnostics."""
    sample, validated = model.sample, Validated.of(model.sample, 2)

    def classes(row: FullRow) -> Array:
        true = or_measured(row.truth, row.x)[0]
        return relative_weight(row) * jnp.stack([true, 1 - true])

    def terms(row: FullRow) -> tuple[Array, Array]:
        return classes(row) * jnp.stack([row.x[0], 1 - row.x[0]]), classes(row)

    def recorded(row: FullRow) -> Array:
        """Less what the outcome and the controls predict, since rows that were chosen by those have the same rates."""
        covariance = model.partialled.covariance
        slope = covariance[0, 1] / jnp.where(covariance[1, 1] > 0, covariance[1, 1], 1.0)
        return (jnp.array([1.0, -slope]) @ model.partialled.residual(row))[None]

    rates = jnp.divide(*sample.mean(terms))
    totals, squares = sample.count(lambda row: (classes(row), classes(row) ** 2))
    counts = totals**2 / squares  # the numbers of rows with equal probabilities that would tell as much

    def diagnose() -> dict[str, Test | Concern]:
        unequal = ", after allowing for their unequal probabilities" * len(sample.pivot.probability)
        weak = (rates.sum() - 1) ** 2 < WEAK_F * jnp.sum(rates * (1 - rates) / counts)
        findings: dict[str, Test | Concern] = {
            "weak": Concern(weak, _WEAK),
            "few_validated": Concern(counts.min() < _FEWEST_EACH, _FEW.format(unequal)),
        }
        findings |= validated.about_errors(model.partialled, model.family.name, controls_too=True)
        return findings | validated.about_sampling(recorded, "the recorded label")

    status = validated.status & Status.require(totals.min() > 0, Failure.COLLINEAR_WHEN_VALIDATED)
    return rates, status, diagnose
