"""`York`'s three options, each of which may be the same for all rows or have a value for each."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeiv.engine.boundary.checks import as_array
from jaxeiv.engine.boundary.options import Labelled, Targets
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.linalg import diagonal


def from_labels(option: Labelled, targets: Targets) -> Any:
    """The option's values in the order of the terms and of the rows."""
    if option.name == "outcome_variance":
        if isinstance(option.value, Mapping):
            raise InputError("outcome_variance must be a number, or have one for each row; it cannot be a dict")
        targets = targets._replace(width=1, terms=None)
    by_row = option.for_rows(targets)
    return as_array(option.name, option.for_terms(targets) if by_row is None else by_row).astype(float)


def in_standard_shape(name: str, value: Any, p: int) -> tuple[Any, bool]:
    """The option with the shape of one row's, after an axis for the rows if it has one; and whether it has.

    One row's ``error_cov`` is ``(p, p)``, or ``(p,)`` for independent errors.
    """
    own = () if name == "outcome_variance" else (p,)
    shapes = [own, (p, p)] if name == "error_cov" else [own]
    if value.size == 1:
        return value.reshape(()) * np.ones(own), False
    if value.shape in shapes:
        return value, False
    if value.size == len(value) and math.prod(own) == 1:
        return value.reshape(len(value), *own), True
    if value.shape[1:] in shapes:
        return value, True
    choices = [*(str(shape) for shape in shapes if shape), *(str(("n", *shape)).replace("'", "") for shape in shapes)]
    raise InputError(
        f"with {p} mismeasured regressor{'s' * (p > 1)}, {name} must be a number or have one of the shapes "
        f"{', '.join(choices)}, not {value.shape}"
    )


class StatedErrors(NamedTuple):
    """The variances and covariances of one row's errors."""

    error_cov: Float[Array, "p p"]
    outcome_variance: Float[Array, ""]
    cross_cov: Float[Array, "p"]

    @classmethod
    def of(cls, error_cov: Array, outcome_variance: Array, cross_cov: Array) -> "StatedErrors":
        return cls(
            error_cov if error_cov.ndim == 2 else error_cov[None] * np.eye(len(error_cov)), outcome_variance, cross_cov
        )

    def of_residual(self, slopes: Float[Array, "p"]) -> Float[Array, ""]:
        """The variance that they give the residual."""
        return self.outcome_variance + (self.error_cov @ slopes - 2 * self.cross_cov) @ slopes

    def with_residual(self, slopes: Float[Array, "p"]) -> Float[Array, "p"]:
        """The covariance of the regressors' errors with the residual."""
        return self.cross_cov - self.error_cov @ slopes

    @property
    def variances(self) -> Float[Array, "p"]:
        """Those of the regressors' errors."""
        return diagonal(self.error_cov)

    @property
    def impossible(self) -> Bool[Array, ""]:
        """Whether a variance is negative, or a correlation exceeds 1."""
        own, outcome, slack = self.variances, self.outcome_variance, 1 + 1e-9
        pairs = self.error_cov**2 > slack * jnp.outer(own, own)
        return pairs.any() | jnp.any((own < 0) | (outcome < 0) | (self.cross_cov**2 > slack * own * outcome))

    @property
    def exact(self) -> Bool[Array, ""]:
        """Whether all variances are 0."""
        return self.variances.sum() + self.outcome_variance == 0
