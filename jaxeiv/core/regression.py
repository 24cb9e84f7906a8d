"""Least squares as a first stage: partialling out, centring and fitted values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.core.linalg import inverse
from jaxeiv.core.sample import Sample
from jaxeiv.core.status import Failure, Status
from jaxeiv.core.terms import Outer

Columns = Callable[[Any], Float[Array, "_"]]


@dataclass(frozen=True, eq=False)
class _Fixed:
    """What influences take as constant, out of sight of pytree functions."""

    regressors: Columns
    intercept: bool
    targets: Columns
    regressor_shift: Array
    target_shift: Array
    moments: Array
    precision: Array


def _design(regressors: Array, intercept: bool) -> Array:
    return jnp.concatenate([regressors, jnp.ones(int(intercept))])


def _combine(regressors: Array, coefficients: Array) -> Array:
    k = len(regressors)
    if coefficients.shape[1:] == (2,):  # two matrix-vector products are faster, and an unused one is dropped
        return jnp.stack([_combine(regressors, coefficients[:, 0]), _combine(regressors, coefficients[:, 1])])
    return regressors @ coefficients[:k] + (coefficients[k] if len(coefficients) > k else 0.0)


class Regression(eqx.Module):
    """A regression of several targets on the same regressors. With an intercept, both are shifted near to 0.

    Attributes:
        coefficients: Those of the shifted targets on `design`.
        covariance: The mean outer product of the residuals.
        moments: The mean outer product of (`design`, shifted targets). Influences ignore it.
        precision: The inverse of the design's part of ``moments``. Influences ignore it.
    """

    coefficients: Float[Array, "k t"]
    covariance: Float[Array, "t t"]
    status: Status
    _fixed: _Fixed = eqx.field(static=True)

    @property
    def moments(self) -> Float[Array, "k+t k+t"]:
        return self._fixed.moments

    @property
    def precision(self) -> Float[Array, "k k"]:
        return self._fixed.precision

    def design(self, row: Any) -> Float[Array, "k"]:
        """The shifted regressors, then 1 if there is an intercept."""
        return _design(self._fixed.regressors(row), self._fixed.intercept)

    def combine(self, row: Any, coefficients: Float[Array, "k ..."]) -> Float[Array, "..."]:
        """``design(row) @ coefficients``, which is faster without the constant column."""
        return _combine(self._fixed.regressors(row), coefficients)

    def residual(self, row: Any) -> Float[Array, "t"]:
        """The targets less their fitted values."""
        return self._fixed.targets(row) - self.combine(row, self.coefficients)

    def fitted(self, row: Any) -> Float[Array, "t"]:
        """The fitted values, in the targets' own origin."""
        return self._fixed.target_shift + self.combine(row, self.coefficients)

    def unshifted(self, mix: Float[Array, "t"], offset: Float[Array, "k"] | float = 0.0) -> Float[Array, "k"]:
        """The usual coefficients, intercept last, of the target ``mix @ targets + offset @ design``."""
        coefficients, shift = self.coefficients @ mix + offset, self._fixed.regressor_shift
        if len(coefficients) == len(shift):
            return coefficients
        return coefficients.at[-1].add(self._fixed.target_shift @ mix - shift @ coefficients[:-1])

    def solve(self, sample: Sample, right: Float[Array, "k r"]) -> Float[Array, "k r"]:
        """``precision @ right``, with influences going through both."""
        k = len(self.precision)
        moments = sample.mean(lambda row: Outer(self.design(row), self.design(row)), known=self.moments[:k, :k])
        solution = sample.once(lambda: self.precision @ right)
        return solution + self.precision @ (right - moments @ solution)

    def mean(self, sample: Sample, fn: Callable[[Any, Array], Float[Array, "m"]]) -> tuple[Float[Array, "m"], Columns]:
        """The mean of ``fn(row, residual)``, and each row's centred term in it with this regression's share added.

        Influences go through both, so the terms can make a weight matrix.
        """

        def with_slopes(row: Any) -> tuple[Array, Outer]:
            residual = self.residual(row)
            return fn(row, residual), Outer(self.design(row), jax.jacfwd(fn, 1)(row, residual).ravel())

        mean, slopes = sample.mean(with_slopes)
        response = self.solve(sample, slopes).reshape(len(slopes), len(mean), len(self.covariance))

        def term(row: Any) -> Array:
            residual = self.residual(row)
            return (
                fn(row, residual)
                - mean
                - jnp.tensordot(jnp.outer(self.design(row), residual), response, ((0, 1), (0, 2)))
            )

        return mean, term


def regress(sample: Sample, targets: Columns, regressors: Columns, intercept: bool = True) -> Regression:
    """Regress ``targets(row)`` on ``regressors(row)``. There may be no regressors."""
    target_shift, regressor_shift = sample.once(
        lambda: tuple(
            fn(sample.pivot) if intercept else jnp.zeros_like(fn(sample.pivot)) for fn in (targets, regressors)
        )
    )
    k = len(regressor_shift) + intercept

    def centred(row: Any) -> Array:
        return regressors(row) - regressor_shift

    def design(row: Any) -> Array:
        return _design(centred(row), intercept)

    def shifted(row: Any) -> Array:
        return targets(row) - target_shift

    def least_squares() -> tuple[Array, Array, Array, Array, Status]:
        moments = sample.mean(lambda row: Outer(*[jnp.concatenate([design(row), shifted(row)])] * 2))
        precision, own = inverse(moments[:k, :k])
        coefficients = precision @ moments[:k, k:]
        status = Status.require(jnp.all(own > 0), Failure.COLLINEAR, jnp.argmin(own)) if k else Status.success()
        return moments, precision, coefficients, moments[k:, k:] - moments[k:, :k] @ coefficients, status

    moments, precision, coefficients, covariance, status = sample.once(least_squares)

    def normal_equations(row: Any) -> tuple[Outer, Outer]:
        residual = shifted(row) - _combine(centred(row), coefficients)
        return Outer(design(row), residual), Outer(residual, residual)

    # Influences come from the normal equations, whose terms are far smaller than those of the moment matrix.
    score, covariance = sample.mean(normal_equations, known=(jnp.zeros_like(coefficients), covariance))
    fixed = _Fixed(centred, intercept, shifted, regressor_shift, target_shift, moments, precision)
    return Regression(coefficients + precision @ score, covariance, status, fixed)
