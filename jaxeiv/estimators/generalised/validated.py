"""The rows in which the true values are known."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.linalg import has_variance, inverse, whitener
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, combine, cross, pairs, scaled, shifted, stored
from jaxeiv.engine.rows.table import Block
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.generalised.advice import in_family
from jaxeiv.estimators.generalised.index_model import OfBlock
from jaxeiv.estimators.generalised.weighted_regression import weighted_regression

_FEWEST, _FEWEST_EACH = 30, 10
_FEWEST_RARE, _FEWEST_RARE_OUTCOMES = 10, 5
_FURTHEST = 3.0  # in standard deviations
_CLEARLY = 0.001  # a p-value
_FEW = (
    "Few rows are validated (under 30, or under 10 for each parameter{}), so the correction is noisy and the intervals "
    "may be too short. Validate more rows, or use fewer terms."
)
_RARE = (
    "A label is rare in the validated rows: under 10 of them differ from its usual value, or under 5 for an outcome. "
    "The intervals may then miss the true value far too often. Validate more rows; to find rare ones, choose them with "
    "unequal chances, and give those as probability=."
)
_NOT_RANDOM = (
    "The validated rows{} clearly differ from the whole table in {}. If they were chosen by that value, or by anything "
    "related to it, the estimate may be biased: give each row's true chance of being validated as probability=."
)
_DIFFERENTIAL = (
    "In the validated rows the errors are clearly related to the outcome{}, given the true values. This estimator "
    "rules that out, so it may be biased. Use {}, which assumes nothing about the errors."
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


def relative_weight(rows: Any) -> Array:
    """`Validated.weight`, up to a factor."""
    return is_validated(rows) / rows.probability[0] if len(rows.probability) else is_validated(rows)


@dataclass(frozen=True)
class Validated:
    """The validated rows.

    Attributes:
        count: How many there are.
        effective: How many rows with equal probabilities would tell as much (Kish 1965).
        unusual: For each true regressor, and then for the outcome, how many differ from 0 and how many from 1.
        total: The mean over all rows of 1 in these, divided by any probability.
        centre: The means of the true ``x``, and then of the true outcome, for those that were given.
        reliability: Their squared correlations with what was measured.
    """

    sample: Sample
    count: Array
    effective: Array
    unusual: Float[Array, "2 _"]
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

        def sizes(rows: Any) -> tuple[Array, ...]:
            true = jnp.concatenate([rows.truth, or_measured(rows.true_outcome, rows.y[None])])
            unusual = jnp.stack([true != 0, true != 1]) * is_validated(rows)[None, None]
            return relative_weight(rows), relative_weight(rows) ** 2, unusual

        count, partly, impossible, certain, weights, squared, unusual = sample.count(
            Columnwise(lambda b: faults(b) + sizes(b))
        )
        status = Status.require(partly == 0, Failure.PARTLY_VALIDATED, partly)
        status &= Status.require(impossible == 0, Failure.BAD_PROBABILITY, impossible)
        status &= Status.require(certain == 0, Failure.CERTAIN_BUT_NOT_VALIDATED, certain)
        status &= Status.require(count > parameters, Failure.TOO_FEW_VALIDATED, count, parameters)

        def both(rows: Any) -> Float[Array, "2 t b"]:
            return jnp.stack([or_measured(_truths(rows), _measures(rows)), _measures(rows)])

        def mean(fn: OfBlock) -> tuple[Array, Array]:
            def terms(rows: Any) -> tuple[Array, Array]:
                return fn(rows) * relative_weight(rows)[None, None], relative_weight(rows)

            values, total = sample.mean(Columnwise(terms))
            return values / total, total

        def squares(rows: Any) -> Array:
            true, measured = shifted(both(rows), centres)
            return jnp.stack([true**2, measured**2, true * measured])

        centres = sample.once(lambda: mean(both)[0])  # a variance has no first-order dependence on the mean
        (true, measured, product), total = mean(squares)
        reliability = product**2 / jnp.where(true * measured > 0, true * measured, 1.0)
        return cls(sample, count, weights**2 / squared, unusual, total, centres[0], reliability, status)

    def weight(self, rows: Any) -> Float[Array, "b"]:
        """One over the chance of being validated in these rows, and 0 in the others."""
        return relative_weight(rows) / (1.0 if len(rows.probability) else self.total)

    def about_size(self, parameters: Any) -> dict[str, Test | Concern]:
        few = self.effective < jnp.maximum(_FEWEST, _FEWEST_EACH * parameters)
        unequal = ", after allowing for their unequal probabilities" * len(self.sample.pivot.probability)
        return {"few_validated": Concern(few, _FEW.format(unequal))}

    def about_rare_labels(self, outcome_too: bool) -> dict[str, Test | Concern]:
        """Whether a true value is nearly always 0, or nearly always 1. With very few rows, that says nothing more."""
        unusual = self.unusual.min(0)
        fewest = jnp.array([*[_FEWEST_RARE] * (len(unusual) - 1), _FEWEST_RARE_OUTCOMES * outcome_too])
        rare = jnp.any(unusual < jnp.minimum(fewest, self.count / 2)) & (self.count < self.sample.nobs)
        return {"rare_label": Concern(rare, _RARE)}

    def about_sampling(self, columns: OfBlock, subject: str) -> dict[str, Test | Concern]:
        """Whether the weighted validated rows have the means of all rows, in ``columns`` that are near to centred.

        A validation table is a sample of its own, which need not resemble the main one.
        """
        sample, given = self.sample, len(self.sample.pivot.probability)
        if len(sample.pivot.validation):
            return {}

        def moments(block: Block) -> tuple[Array, Array, Array]:
            rows, mass = block.rows, block.count * block.share
            values = stored(jnp.concatenate([columns(rows), jnp.ones_like(rows.y)[None]]))
            odds = jnp.maximum(1 / (rows.probability[0] if given else self.total) - 1, 0.0)
            gaps = values @ (mass * (self.weight(rows) - 1))
            return values @ mass, gaps, cross(values, values, mass * block.share * odds)

        means, gaps, expected = sample.sum_of_blocks(moments)
        # The constant tests the probabilities' level, which is fitted exactly unless they were given.
        centring = (jnp.eye(len(means)).at[:-1, -1].set(-means[:-1]))[: None if given else -1]

        def terms(rows: Any) -> Array:
            values = jnp.concatenate([shifted(columns(rows), means[:-1]), jnp.ones_like(rows.probability)])
            return values * (self.weight(rows) - 1)[None]

        observed, null = sample.covariance(Columnwise(terms)), "the validated rows represent all rows"
        # For independent rows a third of the excess allows for skewness, as in Bernstein's inequality.
        trust = 1 / 3 if sample.spread_is_covariance and not sample.clustered else 1.0
        test = _cautious_test(centring @ gaps, observed, centring @ expected @ centring.T, trust, null)
        message = _NOT_RANDOM.format(", weighted by their probabilities," * given, subject)
        return {"sampling": test, "not_random": Concern(test.pvalue < _CLEARLY, message)}

    def about_errors(self, controls: OfBlock, k: int, family: str, controls_too: bool) -> dict[str, Test | Concern]:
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
        slopes, precision = line.coefficients[:tested], line.precision[:tested, :tested]

        def terms(rows: Any) -> tuple[Array, Array]:
            """With the errors of the fitted regression, and with those of the one that the null leaves."""
            own, errors = stored(combine(line.precision[:tested], design(rows))), line.errors(rows)
            explained = combine(slopes.T @ inverse(precision)[0], own) * self.weight(rows)[None]
            return pairs(own, errors), pairs(own, errors + explained)

        null = f"the errors are unrelated to the outcome{' and the controls' * controls_too}"
        robust, restricted = sample.covariance(Columnwise(terms))
        test = distance_test(slopes.ravel(), jnp.zeros((slopes.size, 0)), robust, sample.units, null)
        # That test rejects too often when a value or an error is rare, so a warning needs a cautious one to agree.
        variance, real = line.gram[-p:, -p:] - line.gram[-p:, :-p] @ line.coefficients, has_variance(robust)
        homoskedastic = jnp.kron(precision, variance) * jnp.outer(real, real) / self.effective
        pvalue = jnp.maximum(test.pvalue, _cautious_test(slopes.ravel(), restricted, homoskedastic, 1.0, null).pvalue)
        flawed = jnp.any(self.reliability < 1 - 1e-9)  # without errors, the test would be of rounding
        message = _DIFFERENTIAL.format(" or the controls" * controls_too, in_family("PredictionPowered", family))
        return {"nondifferential": test, "differential": Concern(flawed & (pvalue < _CLEARLY), message)}


def location_and_spread(columns: Float[Array, "p+1 b"], variances: Float[Array, "p+1"]) -> Float[Array, "3p+2 b"]:
    """For `Validated.about_sampling`: the centred regressors and outcome, their squares, and products with the last.

    Rows that were chosen for being extreme on both sides differ from the others only in the last two. Each variable is
    first squeezed to within three standard deviations, or a few outliers would hide everything else.
    """
    limits = _FURTHEST**2 * jnp.where(variances > 0, variances, 1.0)
    squeezed = stored(columns * lax.rsqrt(limits[:, None] + columns**2))
    return jnp.concatenate([squeezed, squeezed**2, scaled(squeezed[:-1], squeezed[-1])])


def _cautious_test(
    gaps: Float[Array, "m"], observed: Float[Array, "m m"], expected: Float[Array, "m m"], trust: float, null: str
) -> Test:
    """That ``gaps`` have mean 0. Their covariance is ``expected``, plus ``trust`` times any excess of ``observed``.

    The validated rows' own covariance is too small when they happen to hold none of a rare value. The one that the null
    implies is too small when they hold a few too many, or when they were drawn in clusters.
    """
    root = whitener(observed + expected)[0]
    excess, directions = jnp.linalg.eigh(lax.stop_gradient(root @ (observed - expected) @ root.T))
    variances = (1 - excess) / 2 + trust * jnp.maximum(excess, 0.0)
    df = jnp.round(jnp.sum(root @ (observed + expected) * root))
    return Test.chi_square(jnp.sum((root @ gaps @ directions) ** 2 / variances), df, null, len(gaps))


def check_probability(estimator: Estimator, widths: dict[str, int]) -> None:
    """A chance of being validated is that of a row of the main table."""
    if widths.get("probability") and (widths.get("validation") or not widths.get("truth")):
        raise InputError(
            f"{estimator} would ignore probability, which is for true values in the main table; leave that out"
        )


def independent_columns(gram: Float[Array, "m m"], padding: Array) -> Status:
    return Status.require(jnp.all((whitener(gram)[1] > 0) | padding), Failure.COLLINEAR_WHEN_VALIDATED)
