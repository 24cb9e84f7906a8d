"""Prediction-powered inference (Angelopoulos and others 2023; Egami and others 2023)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.boundary.checks import require_choice
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Names
from jaxeiv.engine.linalg import cholesky, inverse
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, shifted, stored
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.rows.table import Block
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.influence import derivative_only
from jaxeiv.engine.variance.least_variance import LEAST_VARIANCE, UNSEEN
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.linear import partial_out, regressors_and_outcome
from jaxeiv.estimators.generalised.advice import other_sources
from jaxeiv.estimators.generalised.base import Corrected, Generalised, has_roots, mean_derivative
from jaxeiv.estimators.generalised.index_model import IndexModel, OfBlock, Roots
from jaxeiv.estimators.generalised.validated import (
    Validated,
    independent_columns,
    is_validated,
    location_and_spread,
    or_measured,
)
from jaxeiv.estimators.generalised.weighted_regression import weighted_gram
from jaxeiv.moments.scores import FAMILIES

_LEAST_WEIGHT = 0.001  # the share of its weight that any part of the validated rows must keep
_UNPOWERED = (
    "The predictions were not used: with them the equations have no single solution, as can happen when a label is "
    "rare. This is the estimate from the validated rows alone. Validate more rows."
)
_UNSEEN = (
    "For some coefficient the validated rows show almost no variation in the outcome or no error in its prediction, as "
    "when a group has no positive label. Its standard error is the change that one more wrong label would make, and "
    "its interval is only a rough guide. Validate more rows."
)


class PredictionPowered(Generalised):
    """A model in variables that are predicted for all rows, and checked against the truth in a random part of them.

    It is consistent whatever the predictions' errors are. They serve to make the validated rows' estimate more
    precise. It needs ``truth``, and ``probability`` if some rows were more likely to be validated than others.

    Args:
        family: ``"linear"``, ``"logit"``, ``"probit"`` or ``"poisson"``.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.predicted_regressor(jax.random.key(0), 20000)
        >>> print(eiv.estimate(eiv.PredictionPowered(), draw.y, draw.x, **draw.inputs).params.round(1), draw.truth)
        [ 1.   0.5 -0.5] [ 1.   0.5 -0.5]
    """

    accepts: ClassVar[tuple[str, ...]] = ("controls", "truth", "true_outcome", "probability", "offset")
    classical_errors: ClassVar[bool] = False
    linear: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleMethodOverride]
    citation: ClassVar[str] = papers.ANGELOPOULOS_EGAMI
    command_help: ClassVar[str | None] = "family=logit; needs --truth, takes --probability"

    def __init__(self, family: str = "linear") -> None:
        require_choice("family", family, tuple(FAMILIES))
        self.family, self.marginal = family, False

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        if not (widths.get("truth") or widths.get("true_outcome")):
            raise InputError(f"{self} needs truth" + other_sources(self.family, "replicate"))

    def extra_labels(self, name: str, size: int, names: Names) -> list[str]:
        return [f"{name}[{term}]" for term in ([names.y] if name == "outcome_reliability" else names.x)]

    def _corrected(self, sample: Sample) -> Corrected:
        """Taking Λ s̃ off the validated rows' score s, with Λ from regressing s on s̃, only changes their weights."""
        partialled, status = partial_out(sample)
        predicted = IndexModel.of(sample, self.outcome_family, partialled)
        validated, naive = Validated.of(sample, predicted.size), predicted.solve(predicted.uncorrected)
        p = len(sample.pivot.truth)

        def naive_residual(rows: Any) -> Array:
            return stored(predicted.family.score(predicted.index(naive.thetas[0], rows), rows.y))

        weight, leverage = _balancing_weights(validated, lambda rows: stored(predicted.design(rows)), naive_residual)
        origin = validated.centre[:p] * sample.intercept if p else predicted.origin
        model = replace(
            predicted, regressors=lambda rows: shifted(or_measured(rows.truth, rows.x), origin), origin=origin
        )
        model = replace(model, gram=weighted_gram(sample, model.design, validated.weight))
        # Predictions that are constant in a group's validated rows take all of that group's weight away.
        left = weighted_gram(sample, model.design, partial(weight, 1.0)) - _LEAST_WEIGHT * model.gram
        usable = sample.once(lambda: jnp.isfinite(cholesky(left + jnp.diag(1.0 * model.padding)).sum()))

        def true_score(power: Array, slopes: Array, index: Array, rows: Any) -> tuple[Array, Array]:
            x, y = model.regressors(rows), or_measured(rows.true_outcome, rows.y[None])[0]
            residual = weight(power * usable, rows) * model.family.score(
                is_validated(rows) * (index + combine(slopes, x)), y
            )
            return x * residual[None], residual

        def derivative(theta: Array, rows: Any) -> Array:
            index = is_validated(rows) * model.index(theta, rows)
            return weight(1.0 * powered, rows) * mean_derivative(model.family, index)

        def diagnose() -> dict[str, Test | Concern]:
            centre, variances = regressors_and_outcome(sample.pivot), jnp.diag(partialled.moments)[-predicted.p - 1 :]
            variances -= centre**2 * (not sample.intercept)
            findings = validated.about_sampling(
                lambda rows: location_and_spread(shifted(regressors_and_outcome(rows), centre), variances),
                "the outcome or a prediction",
            )
            findings |= validated.about_size(model.size) | validated.about_rare_labels(outcome_too=True)
            return findings | {
                UNSEEN: Concern(jnp.array(False), _UNSEEN),
                "unpowered": Concern(~powered, _UNPOWERED),
            }

        roots = model.solve(true_score, [1.0], fallback=0.0)
        powered = usable & ~roots.fell_back
        status &= validated.status & independent_columns(model.gram, model.padding) & has_roots(naive)
        status &= Status.require(~roots.separated, Failure.SEPARATION_WHEN_VALIDATED, validated.count) & has_roots(
            roots
        )
        extras = {"reliability": validated.reliability[:p], "outcome_reliability": validated.reliability[p:]}
        extras = {name: value for name, value in extras.items() if value.size}
        details = {LEAST_VARIANCE: _least_variances(validated, model, roots)} if self.family == "linear" else {}
        return Corrected(
            model, roots, status, extras, diagnose, derivative=derivative, leverage=leverage, details=details
        )


def _least_variances(validated: Validated, model: IndexModel, roots: Roots) -> Float[Array, "k"]:
    """For an outcome of 0 and 1, the squared change in each coefficient if one typical validated label were changed.

    A sample with no positive label, or no wrong one, would otherwise be taken to show that there are none at all.
    """
    sample = validated.sample

    def sizes(block: Block) -> tuple[Array, Array]:
        effects = model.linear_form(roots).matrix @ roots.response
        changes = combine(effects, model.design(block.rows)) * (validated.weight(block.rows) * block.share)[None]
        return changes**2 @ block.count, jnp.abs(changes) @ block.count

    squares, absolute = sample.sum_of_blocks(sizes)
    not_zero, not_one = validated.unusual[:, -1]
    binary = (not_zero + not_one <= validated.count * (1 + 1e-12)) & (validated.count < sample.nobs)
    return binary * (squares / jnp.where(absolute > 0, absolute, 1.0)) ** 2


def _balancing_weights(
    validated: Validated, design: OfBlock, residual: OfBlock
) -> tuple[Callable[[Array | float, Any], Array], OfBlock]:
    """Weights that give the validated rows the mean of ``design * residual`` over all rows; and their leverage.

    Some may be negative. With a ``power`` of 0 in place of 1, they are only the inverse probabilities.
    """
    sample = validated.sample

    def importance(rows: Any) -> Array:
        """A validated row's part in the variance. Where that is the same for all, its size cancels."""
        weight = validated.weight(rows)
        return weight * (weight - 1) if len(rows.probability) else is_validated(rows)

    def squares(rows: Any) -> Array:
        return importance(rows) * residual(rows) ** 2

    def along_design(factor: OfBlock, known: Array | None = None) -> Array:
        terms = Columnwise(lambda rows: Outer(design(rows), factor(rows)[None]))
        return sample.mean(terms, None if known is None else known[:, None])[:, 0]

    def gap(rows: Any) -> Array:
        return residual(rows) * (validated.weight(rows) - 1)

    gram = weighted_gram(sample, design, squares)
    precision = sample.once(lambda: inverse(gram)[0])
    fixed = sample.once(lambda: precision @ along_design(gap))
    left = along_design(lambda rows: gap(rows) - squares(rows) * combine(fixed, design(rows)), jnp.zeros_like(fixed))
    tilt = fixed + derivative_only(precision @ left)

    def weight(power: Array | float, rows: Any) -> Array:
        return stored(validated.weight(rows) - power * importance(rows) * residual(rows) * combine(tilt, design(rows)))

    return weight, lambda rows: squares(rows) * add_up(design(rows) * combine(precision, design(rows)))
