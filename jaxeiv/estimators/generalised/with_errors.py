"""The base of the estimators that take ``error_cov`` or replicates."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeiv.engine.boundary.checks import as_array
from jaxeiv.engine.boundary.labels import is_labelled
from jaxeiv.engine.boundary.options import Labelled, Targets
from jaxeiv.engine.boundary.snapshot import with_fields
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.rows.row import FullRow
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.wording import argument, joined
from jaxeiv.estimators.common import error_covariance
from jaxeiv.estimators.generalised.advice import other_sources
from jaxeiv.estimators.generalised.base import Generalised
from jaxeiv.estimators.generalised.classical_errors import ClassicalErrors, known_errors, replicated_errors
from jaxeiv.estimators.generalised.index_model import IndexModel
from jaxeiv.moments.scores import normal_mean


class WithErrors(Generalised, error_covariance.TakesErrorCov):
    """A generalised linear model whose regressors have additive errors."""

    error_cov: Any
    labelled: Labelled | None = eqx.field(static=True, repr=False)

    accepts: ClassVar[tuple[str, ...]] = ("controls", "replicate", "offset")
    replicate_rule: ClassVar[str] = "any"

    def __init__(self, family: str = "linear", error_cov: Any = None) -> None:
        super().__init__(family)
        self.labelled = Labelled.of("error_cov", error_cov)
        unknown = error_cov is None or self.labelled and not is_labelled(error_cov)
        self.error_cov = (
            None if unknown else _checked(error_cov, self.labelled is None or getattr(error_cov, "ndim", 0) == 1)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "kept"})  # a field in format 2

    def matched(self, targets: Targets) -> Self:
        if self.labelled is None:
            return self
        values = _checked(error_covariance.from_labels(self.labelled, targets), True)
        return with_fields(self, {"error_cov": values, "labelled": None})

    def takes_input(self, name: str) -> bool:
        """With ``error_cov`` there is no use for another source, which the command then keeps for other methods."""
        known = self.error_cov is not None or self.labelled is not None
        return super().takes_input(name) and not (known and name in ("replicate", "truth", "validation", "probability"))

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        sources = {"error_cov": self.error_cov is not None, "replicate": widths["replicate"]}
        sources |= {"truth": widths.get("truth")} if "truth" in self.accepts else {}
        if not (given := [name for name, there in sources.items() if there]):
            names = joined(", ", [f"{name}=" if name == "error_cov" else argument(name) for name in sources])
            others = other_sources(self.family, *{"truth"} - set(sources))
            raise InputError(f"{self} needs one of " + names + " to learn the error's size" + others)
        if len(given) > 1:
            raise InputError(f"{self} would ignore one of {' and '.join(given)}; give only one")
        if self.error_cov is not None:
            error_covariance.check_shape(self.error_cov, widths["x"])

    def _errors(self, sample: Sample) -> tuple[ClassicalErrors, IndexModel]:
        """The errors, and the model in the mean measurements."""
        if self.error_cov is None:
            errors = replicated_errors(sample, own_means=self.replicate_rule == "centred")
        else:
            errors = known_errors(sample, self.error_cov)
        return errors, IndexModel.of(sample, self.outcome_family, errors.partialled, errors.measured)


def _checked(error_cov: Any, in_order: bool) -> Any:
    """A frame's columns may be in another order than its rows until it is matched."""
    values = as_array("error_cov", error_cov).astype(float)
    if in_order and isinstance(values, np.ndarray):
        error_covariance.check_values(values)
    return values


def derivative_at_truth(errors: ClassicalErrors, model: IndexModel, theta: Array, row: FullRow) -> Array:
    """`Corrected.derivative_at_truth`. Poisson's is the mean itself. Otherwise the true values are taken as normal."""
    if model.family.name == "poisson":
        return row.y
    slopes = theta[: model.p]
    centre = model.index(theta, row) + slopes @ (errors.expected(row) - errors.measured(row))
    variance = jnp.maximum(errors.unexplained(slopes, row), 0.0)
    return normal_mean(jax.grad(model.family.mean), centre, variance)
