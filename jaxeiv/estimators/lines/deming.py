"""Deming regression: a line through points whose errors' variances have a known ratio."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.engine.boundary.checks import as_array
from jaxeiv.engine.boundary.options import Labelled, TakesLabels, Targets
from jaxeiv.engine.boundary.snapshot import with_fields
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.linalg import general_inverse, whitener
from jaxeiv.engine.primitives.linear_form import linear_form
from jaxeiv.engine.result import Concern, Estimate
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.linear import error_mix, partial_out
from jaxeiv.estimators.common.signal import faint_signal, noisiest

_VERTICAL = 1e-12  # the share of a regressor's variance that is signal


class Deming(Estimator, TakesLabels):
    """Minimise the squared distances from the points to the line, with each axis in units of its error (Deming 1943).

    The errors must be independent of each other, and the true values must lie exactly on the line: any scatter around
    it counts as error in ``y``. The error variances are estimated, and are in ``extras``.

    Args:
        ratio: The variance of the error in ``y`` over that in ``x``: one number, or one for each mismeasured regressor.
            With 1 this is orthogonal regression, or total least squares.

    Examples:
        >>> import jaxeiv as eiv
        >>> assays = {"old": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0], "new": [1.1, 2.3, 2.9, 4.4, 5.3, 6.2]}
        >>> eiv.fit("new ~ me(old)", assays, eiv.Deming()).params.round(3).to_dict()
        {'old': 1.033, 'Intercept': 0.085}
    """

    ratio: Any
    labelled: Labelled | None = eqx.field(static=True, repr=False)

    citation: ClassVar[str] = papers.DEMING_1943
    command_help: ClassVar[str | None] = "ratio=1, the variance of the error in y over that in x"

    def __init__(self, ratio: Any = 1.0) -> None:
        self.labelled = Labelled.of("ratio", ratio)
        if self.labelled and self.labelled.columns:
            raise InputError(f"ratio takes numbers, not {ratio!r}; for variances that differ by row use York")
        self.ratio = None if self.labelled else as_array("ratio", ratio).astype(float)
        if isinstance(self.ratio, np.ndarray) and not np.all((self.ratio > 0) & np.isfinite(self.ratio)):
            raise InputError(f"ratio must be positive and finite, not {self.ratio.tolist()}")

    @property
    def option_columns(self) -> list[str]:
        return []

    def matched(self, targets: Targets) -> "Deming":
        if self.labelled is None:
            return self
        return with_fields(self, vars(Deming(as_array("ratio", self.labelled.for_terms(targets)))))

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        if self.ratio.shape not in ((), (widths["x"],)):
            raise InputError(
                f"ratio must be one number, or one for each of the {widths['x']} mismeasured regressors, not "
                f"{self.ratio.size}; for variances that differ by row use York"
            )

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)
        within, p = partialled.covariance[:-1, :-1], len(partialled.covariance) - 1
        relative = jnp.ones(p) / (self.ratio * jnp.ones(p))  # each regressor's error variance over the outcome's
        slopes, variance = _closest_line(partialled.covariance, jnp.append(relative, 1.0))
        error, mix = jnp.diag(variance * relative), error_mix(slopes)
        bread, own_variance = general_inverse(within - error), 1 + relative @ slopes**2

        def true_values(row: Row) -> Float[Array, "p"]:
            """The regressors less the part of their errors that the residual reveals."""
            residual = partialled.residual(row)
            return residual[:-1] + relative * slopes / own_variance * (mix @ residual)

        def errors(row: Row) -> Float[Array, "p p"]:
            """The row's part in their covariance."""
            return jnp.diag(relative) * (mix @ partialled.residual(row)) ** 2 / own_variance

        def diagnose() -> dict[str, Concern]:
            return {"weak": faint_signal(sample, noisiest(within, error), partialled.residual, errors, "estimated")}

        used = p + sample.number_of_controls + sample.intercept + sample.absorbed
        unbiased = variance * sample.nobs / (sample.nobs - used)
        finite = sample.once(lambda: jnp.all((jnp.diag(bread) > 0) & (_VERTICAL * jnp.diag(bread * within) < 1)))
        return Solution(
            partialled.with_slopes(slopes),
            {"error_variance": unbiased * relative, "outcome_variance": unbiased},
            Status.require(jnp.all(relative > 0), Failure.BAD_OPTION)
            & status
            & Status.require(finite, Failure.NO_BEST_LINE),
            diagnose,
            linear_form=lambda: linear_form(partialled, slopes, lambda row: bread @ true_values(row)),
        )

    def error_variances(self, estimate: Estimate) -> Float[np.ndarray, "1 p+1"]:
        """For error bars: those of ``x`` and then of ``y``."""
        return np.append(estimate.extras["error_variance"].value, estimate.extras["outcome_variance"].value)[None]

    def identification_plot(self, given: Any) -> str:
        return "error bars"

    def __str__(self) -> str:
        if not isinstance(self.ratio, np.ndarray) or np.all(self.ratio == 1):
            return "Deming"
        return f"Deming({', '.join(f'{value:g}' for value in self.ratio.ravel())})"


def _closest_line(covariance: Float[Array, "p+1 p+1"], relative: Float[Array, "p+1"]) -> tuple[Array, Array]:
    """The slopes, and the error variance of ``y``: the least eigenvalue of the covariance, relative to the errors'.

    Each further round squares the error of the eigenvalue, and so also gives it the right derivatives.
    """
    root = lax.stop_gradient(whitener(covariance)[0])
    variance = 1 / jnp.linalg.eigvalsh(root @ jnp.diag(lax.stop_gradient(relative)) @ root.T)[-1]

    def slopes_at(variance: Array) -> Array:
        return general_inverse(covariance[:-1, :-1] - jnp.diag(variance * relative[:-1])) @ covariance[:-1, -1]

    for _ in range(2):
        mix = error_mix(slopes_at(variance))
        variance = mix @ covariance @ mix / (relative @ mix**2)
    return slopes_at(variance), jnp.maximum(variance, 0.0)
