"""What the estimators of generalised linear models share: a family, and the way from a root to a `Solution`."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.boundary.snapshot import with_fields
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.estimators.common.linear import partial_out
from jaxeiv.estimators.generalised.index_model import IndexModel, OfBlock, Roots, main_rows
from jaxeiv.moments.scores import FAMILIES, Family


@dataclass(frozen=True)
class Corrected:
    """What an estimator has found.

    Attributes:
        status: That of everything but the outcome's range.
        theta: The estimate, if it is not the first of the ``roots``.
        derivative: From θ and a block, terms whose mean is the average derivative of the outcome's mean with respect
            to the index, at the true regressors. By default they are taken at the model's.
        leverage: That of earlier stages.
    """

    model: IndexModel
    roots: Roots
    status: Status
    extras: dict[str, Array] = field(default_factory=dict)
    diagnose: Callable[[], Mapping[str, Test | Concern]] = dict
    theta: Float[Array, "k"] | None = None
    derivative: Callable[[Array, Any], Array] | None = None
    leverage: OfBlock | None = None
    textbook: Callable[[bool], Array | None] | None = None
    details: dict[str, Array] = field(default_factory=dict)


class Generalised(Estimator):
    """A generalised linear model. With ``marginal`` set, its parameters are average marginal effects."""

    family: str = eqx.field(static=True)
    marginal: bool = eqx.field(static=True, repr=False)

    heavy_tailed: ClassVar[bool] = True

    @property
    def outcome_family(self) -> Family:  # pyright: ignore[reportIncompatibleVariableOverride]
        return FAMILIES[self.family]

    @property
    def linear(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.family == "linear"

    @abstractmethod
    def _corrected(self, sample: Sample) -> Corrected: ...

    def solve(self, sample: Sample) -> Solution:
        found = self._corrected(sample)
        model, roots = found.model, found.roots
        theta = roots.thetas[0] if found.theta is None else found.theta
        params = model.params(theta)
        if self.marginal and self.family != "linear":
            derivative = found.derivative or (
                lambda theta, rows: mean_derivative(model.family, model.index(theta, rows))
            )
            terms = Columnwise(lambda rows: (derivative(theta, rows) * main_rows(rows), main_rows(rows)))
            params *= jnp.divide(*sample.mean(terms))

        def leverage(rows: Any) -> Array:
            return model.leverage(roots, rows) + (found.leverage(rows) if found.leverage else 0.0)

        return Solution(
            params,
            found.extras,
            self._outcome_in_range(sample) & found.status,
            found.diagnose,
            found.textbook,
            found.details,
            Columnwise(leverage),
            lambda: model.linear_form(roots),
        )

    def _outcome_in_range(self, sample: Sample) -> Status:
        if (highest := self.outcome_family.highest) is None:
            return Status.success()

        def outside(rows: Any) -> Array:
            outcomes = jnp.concatenate([rows.y[None], rows.true_outcome])
            return jnp.any((outcomes < 0) | (outcomes > highest), axis=0)

        count = sample.count(outside)
        return Status.require(count == 0, Failure.NOT_A_SHARE if highest == 1 else Failure.NEGATIVE_COUNT, count)

    def for_marginal_effects(self) -> "Generalised":
        """The estimator whose parameters are this one's times the average derivative of the mean."""
        return with_fields(self, {"marginal": True})

    def uncorrected(self) -> "Generalised":
        """The estimator that fits this one's model to ``x`` as it was measured."""
        return Uncorrected(self.family, False)

    def predict(self, params: Array, x: Float[Array, "p"], controls: Float[Array, "k"], intercept: bool) -> Array:
        return self.outcome_family.mean(super().predict(params, x, controls, intercept))

    def identification_plot(self, given: Collection[str]) -> str | None:
        return "validation" if "truth" in given else "replicates" if "replicate" in given else None

    def __str__(self) -> str:
        return type(self).__name__ + f"({self.family})" * (self.family != "linear")


class Uncorrected(Generalised):
    """Maximum likelihood. It lets any replicates or true values be, gaps and all."""

    replicate_rule: ClassVar[str] = "any"

    def _corrected(self, sample: Sample) -> Corrected:
        partialled, status = partial_out(sample)
        model = IndexModel.of(sample, self.outcome_family, partialled)
        roots = model.solve(model.uncorrected)

        def from_information(iid: bool) -> Array | None:
            if not iid:
                return None
            squares = Columnwise(lambda rows: (rows.y - model.index(roots.thetas[0], rows)) ** 2)
            matrix, dispersion = model.linear_form(roots).matrix, sample.mean(squares) if self.linear else 1.0
            return dispersion * matrix @ roots.response @ matrix.T / sample.nobs

        return Corrected(model, roots, status & has_roots(roots), textbook=from_information)


def mean_derivative(family: Family, index: Array) -> Array:
    return jax.jvp(family.mean, (index,), (jnp.ones_like(index),))[1]


def has_roots(roots: Roots, otherwise: Failure = Failure.NO_CORRECTED_ROOT) -> Status:
    """For searches of which the first is that of an ordinary likelihood."""
    return (
        Status.require(~roots.separated, Failure.SEPARATION)
        & Status.require(roots.found[0] | ~roots.unlogged, Failure.OFFSET_NOT_LOGGED)
        & Status.require(roots.found[0], Failure.NO_MAXIMUM)
        & Status.require(jnp.all(roots.found), otherwise)
    )
