"""The rows in which the true values are known."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, combine, pairs, shifted
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.generalised.index_model import OfBlock
from jaxeiv.estimators.generalised.sources.weighted_regression import weighted_regression

_FEWEST, _FEWEST_EACH = 30, 10
_CLEARLY = 0.001  # a p-value
_FEW = (
    "Few rows are validated (under 30, or under 10 for each parameter), so the correction is noisy and the intervals "
    "may be too short. Validate more rows, or use fewer terms."
)
_DIFFERENTIAL = (
    "In the validated rows the errors are clearly related to the outcome{}, given the true values. This estimator "
    "rules that out, so it may be biased. Use PredictionPowered, which assumes nothing about the errors."
)


def _truths(rows: Any) -> Float[Array, "t b"]:
    return jnp.concatenate([rows.truth, rows.true_outcome])


def _measures(rows: Any) -> Float[Array, "t *b"]:
    """What the true values stand for."""
    return jnp.concatenate([rows.x[: len(rows.truth)], rows.y[None][: len(rows.true_outcome)]])


def is_validated(rows: Any) -> Float[Array, "b"]:
    return 1.0 - jnp.isnan(_truths(rows)[0])


def or_measured(truth: Array, measured: Array) -> Array:
    """``truth`` where it is known, which keeps every function of it finite."""
    return jnp.where(jnp.isnan(truth), measured, truth) if len(truth) else measured


def _relative_weight(rows: Any) -> Array:
    return is_validated(rows) / rows.probability[0] if len(rows.probability) else is_validated(rows)


@dataclass(frozen=True)
class Validated:
    """The validated rows.

    Attributes:
        count: How many there are.
        total: The mean over all rows of 1 in these, divided by any probability.
        centre: The means of the true ``x``, and then of the true outcome, for those that were given.
        reliability: Their squared correlations with what was measured.
    """

    sample: Sample
    count: Array
    total: Array
    centre: Float[Array, "t"]
    reliability: Float[Array, "t"]
    status: Status

    @classmethod
    def of(cls, sample: Sample, parameters: Any) -> "Validated":
        """For a stage that has so many ``parameters``."""

        def faults(rows: Any) -> tuple[Array, ...]:
            known, chance = ~jnp.isnan(_truths(rows)), rows.probability
            every, impossible = jnp.all(known, 0), jnp.any((chance <= 0) | (chance > 1), 0)
            return every, jnp.any(known, 0) & ~every, impossible, jnp.any(chance == 1, 0) & ~every

        count, partly, impossible, certain = sample.count(faults)
        status = Status.require(partly == 0, Failure.PARTLY_VALIDATED, partly)
        status &= Status.require(impossible == 0, Failure.BAD_PROBABILITY, impossible)
        status &= Status.require(certain == 0, Failure.CERTAIN_BUT_NOT_VALIDATED, certain)
        status &= Status.require(count > parameters, Failure.TOO_FEW_VALIDATED, count, parameters)

        def both(rows: Any) -> Float[Array, "2 t b"]:
            return jnp.stack([or_measured(_truths(rows), _measures(rows)), _measures(rows)])

        def mean(fn: OfBlock) -> tuple[Array, Array]:
            def terms(rows: Any) -> tuple[Array, Array]:
                return fn(rows) * _relative_weight(rows)[None, None], _relative_weight(rows)

            values, total = sample.mean(Columnwise(terms))
            return values / total, total

        def squares(rows: Any) -> Array:
            true, measured = shifted(both(rows), centres)
            return jnp.stack([true**2, measured**2, true * measured])

        centres = sample.once(lambda: mean(both)[0])  # a variance has no first-order dependence on the mean
        (true, measured, cross), total = mean(squares)
        varies = true * measured > 0
        return cls(sample, count, total, centres[0], cross**2 / jnp.where(varies, true * measured, 1.0), status)

    def weight(self, rows: Any) -> Float[Array, "b"]:
        """One over the chance of being validated in these rows, and 0 in the others."""
        return _relative_weight(rows) / (1.0 if len(rows.probability) else self.total)

    def about_size(self, parameters: Any) -> dict[str, Test | Concern]:
        return {"few_validated": Concern(self.count < jnp.maximum(_FEWEST, _FEWEST_EACH * parameters), _FEW)}

    def about_sampling(self, columns: OfBlock, message: str) -> dict[str, Test | Concern]:
        """Whether the weighted validated rows have the means of all rows, in centred ``columns``."""

        def terms(rows: Any) -> Array:
            values = jnp.concatenate([columns(rows), jnp.ones_like(rows.probability)])
            return values * (self.weight(rows) - 1)[None]

        gaps = self.sample.mean(Columnwise(terms))
        covariance = self.sample.covariance(Columnwise(terms))
        null = "the validated rows represent all rows"
        test = distance_test(gaps, jnp.zeros((len(gaps), 0)), covariance, self.sample.units, null)
        return {"sampling": test, "not_random": Concern(test.pvalue < _CLEARLY, message)}

    def about_errors(self, controls: OfBlock, k: int, controls_too: bool) -> dict[str, Test | Concern]:
        """Whether the measurements are unrelated to y, given the true values and the ``k`` columns of ``controls``.

        With ``controls_too`` they must be unrelated to those as well. A validation table has no y to test with.
        """
        sample, p = self.sample, len(self.centre)
        if len(sample.pivot.validation):
            return {}

        def design(rows: Any) -> Array:
            true = shifted(or_measured(rows.truth, rows.x), self.centre)
            own = controls(rows)[: k - sample.intercept]
            return jnp.concatenate([rows.y[None] - sample.pivot.y, own, true, jnp.ones_like(rows.y)[None]])

        line = weighted_regression(
            sample, lambda rows: shifted(rows.x, sample.pivot.x), design, k - sample.intercept + p + 2, self.weight
        )
        tested = 1 + (k - sample.intercept) * controls_too
        terms = Columnwise(lambda rows: pairs(combine(line.precision[:tested], design(rows)), line.errors(rows)))
        null = f"the errors are unrelated to the outcome{' and the controls' * controls_too}"
        slopes = line.coefficients[:tested].ravel()
        test = distance_test(slopes, jnp.zeros((len(slopes), 0)), sample.covariance(terms), sample.units, null)
        flawed = jnp.any(self.reliability < 1 - 1e-9)  # without errors, the test would be of rounding
        message = _DIFFERENTIAL.format(" or the controls" * controls_too)
        return {"nondifferential": test, "differential": Concern(flawed & (test.pvalue < _CLEARLY), message)}


def independent_columns(gram: Float[Array, "m m"], padding: Array) -> Status:
    return Status.require(jnp.all((whitener(gram)[1] > 0) | padding), Failure.COLLINEAR_WHEN_VALIDATED)
