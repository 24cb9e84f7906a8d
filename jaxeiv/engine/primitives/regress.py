"""Least squares as a first stage: partialling out, centring and fitted values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import inverse
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, on_columns, pairs, per_row, shifted, stored
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.influence import derivative_only

OfRow = Callable[[Any], Float[Array, "_"]]


@jax.jit
def _fitted(regressors: Float[Array, "r *b"], coefficients: Float[Array, "k ..."]) -> Array:
    """A coefficient beyond the regressors' is the intercept."""
    r = len(regressors)
    total = combine(jnp.moveaxis(coefficients[:r], 0, -1), regressors)
    return total + per_row(coefficients[r], total) if len(coefficients) > r else total


@jax.jit
def _residual(targets: Float[Array, "t *b"], regressors: Float[Array, "r *b"], coefficients: Array) -> Array:
    if len(targets) == 2:  # two products with a vector are faster, above all in reverse mode
        return _kept(targets - jnp.stack([_fitted(regressors, one) for one in coefficients.T]))
    return _kept(targets - _fitted(regressors, coefficients))


def _centred(fn: OfRow, origin: Array, row: Any) -> Array:
    """``fn(row) - origin``, for one row or for a block."""
    return shifted(jax.vmap(fn, -1, -1)(row) if row.y.ndim and not isinstance(fn, Columnwise) else fn(row), origin)


def _kept(columns: Array) -> Array:
    return stored(columns) if columns.ndim > 1 else columns


@dataclass(frozen=True, eq=False)
class _Fixed:
    """What influences take as constant, out of sight of pytree functions."""

    sample: Sample
    targets: OfRow
    regressors: OfRow
    target_shift: Array
    regressor_shift: Array
    intercept: bool
    moments: Array
    precision: Array


class Regression(eqx.Module):
    """A regression of several targets on the same regressors. With an intercept, both are shifted near to 0.

    Attributes:
        coefficients: Those of the shifted targets on `design`.
        covariance: The mean outer product of the residuals.
        moments: The mean outer product of (`design`, shifted targets). Influences ignore it.
        precision: The inverse of the design's part of ``moments``. Influences ignore it.
    """

    # For other primitives, the methods that take a row also take a block with rows last.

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

    def regressors(self, row: Any) -> Float[Array, "r"]:
        """`design` without its constant."""
        return _kept(_centred(self._fixed.regressors, self._fixed.regressor_shift, row))

    def design(self, row: Any) -> Float[Array, "k"]:
        """The shifted regressors, then 1 if there is an intercept."""
        regressors = self.regressors(row)
        return jnp.concatenate([regressors, jnp.ones((int(self._fixed.intercept), *regressors.shape[1:]))])

    def combine(self, row: Any, coefficients: Float[Array, "k ..."]) -> Float[Array, "..."]:
        """``design(row) @ coefficients``, which is faster without the constant column."""
        return _fitted(self.regressors(row), coefficients)

    def residual(self, row: Any) -> Float[Array, "t"]:
        """The targets minus their fitted values."""
        targets = _centred(self._fixed.targets, self._fixed.target_shift, row)
        return _residual(targets, self.regressors(row), self.coefficients)

    def fitted(self, row: Any) -> Float[Array, "t"]:
        """The fitted values, in the targets' own origin."""
        return shifted(self.combine(row, self.coefficients), -self._fixed.target_shift)

    def unshifted(self, mix: Float[Array, "t"], offset: Float[Array, "k"] | float = 0.0) -> Float[Array, "k"]:
        """The usual coefficients, intercept last, of the target ``mix @ targets + offset @ design``."""
        coefficients, fixed = self.coefficients @ mix + offset, self._fixed
        if not fixed.intercept:
            return coefficients
        return coefficients.at[-1].add(fixed.target_shift @ mix - fixed.regressor_shift @ coefficients[:-1])

    def with_slopes(self, slopes: Float[Array, "t-1"]) -> Float[Array, "t-1+k"]:
        """All the coefficients of a linear model, from a regression of ``(x, y)`` on the controls and slopes on ``x``.

        They are ``slopes``, and then `unshifted` for ``y - x @ slopes``. This way is several times as fast, since each
        row's influence is then worked out for the slopes alone, and that on the other coefficients follows from it.
        Like a mean, it belongs in the body of ``solve``.
        """
        sample = self._fixed.sample
        slopes = sample.bottleneck(slopes)
        fixed, mix = sample.once(lambda: (self, jnp.append(-slopes, 1.0)))

        # This regression's part in the rest is that of one target alone, the equation's error.
        def equations(rows: Any) -> Float[Array, "k b"]:
            residual = replace(self, coefficients=fixed.coefficients).residual(rows)
            return self.design(rows) * combine(mix, residual)[None]

        score = sample.mean(Columnwise(equations), known=jnp.zeros(len(self.coefficients)))
        others = fixed.unshifted(jnp.append(-slopes, 1.0), derivative_only(self.precision @ score))
        return jnp.concatenate([slopes, others])

    def solve(self, right: Float[Array, "k r"]) -> Float[Array, "k r"]:
        """``precision @ right``, with influences going through both."""
        sample = self._fixed.sample
        solution = sample.once(lambda: self.precision @ right)

        def along(coefficients: Array, rows: Any) -> Array:
            if len(solution) < solution.shape[1]:
                return add_up(self.combine(rows, solution @ coefficients.T) * self.design(rows))
            return add_up(self.combine(rows, coefficients) * self.combine(rows, solution))

        return solution + derivative_only(
            self.precision @ (right - sample.known_mean(sample.once(lambda: right), along))
        )

    def mean(self, fn: Callable[[Any, Float[Array, "t"]], Float[Array, "m"]]) -> tuple[Float[Array, "m"], OfRow]:
        """The mean of ``fn(row, residual)``, and a row's influence on it: its centred term, and its part in this fit.

        Influences go through both, so the second can make a weight matrix.
        """

        def values(rows: Any, residual: Array) -> Array:
            if isinstance(fn, Columnwise) or not rows.y.ndim:
                return fn(rows, residual)
            return on_columns(lambda both: fn(*both))((rows, residual))

        def with_derivatives(rows: Any) -> tuple[Array, list[Outer]]:
            residual, design = self.residual(rows), self.design(rows)
            value, linear = jax.linearize(partial(values, rows), residual)
            units = (jnp.broadcast_to(unit[:, None], residual.shape) for unit in np.eye(len(residual)))
            return value, [Outer(design, stored(linear(unit))) for unit in units]

        mean, derivatives = self._fixed.sample.mean(Columnwise(with_derivatives))
        response = jnp.vstack(jnp.split(self.solve(jnp.hstack(derivatives)), len(derivatives), axis=1)).T

        def terms(rows: Any) -> Array:
            residual = self.residual(rows)
            return _kept(shifted(values(rows, residual), mean) - response @ pairs(residual, self.design(rows)))

        return mean, Columnwise(terms)


def regress(sample: Sample, targets: OfRow, regressors: OfRow, intercept: bool = True) -> Regression:
    """Regress ``targets(row)`` on ``regressors(row)``. There may be no regressors.

    Examples:
        >>> import jax.numpy as jnp, jaxeiv as eiv
        >>> class Line(eiv.Estimator):
        ...     def solve(self, sample):
        ...         line = eiv.regress(sample, lambda row: row.y[None], lambda row: row.x)
        ...         return eiv.Solution(line.unshifted(jnp.ones(1)))
        >>> print(eiv.estimate(Line(), [1.0, 3.0, 2.0, 6.0], [0.0, 1.0, 2.0, 3.0]).params.round(2))
        [1.4 0.9]
    """
    target_shift, regressor_shift = sample.once(
        lambda: [fn(sample.pivot) if intercept else jnp.zeros_like(fn(sample.pivot)) for fn in (targets, regressors)]
    )
    r = len(regressor_shift)
    k = r + intercept

    @Columnwise
    def products(rows: Any) -> tuple[Outer, Array]:
        both = stored(jnp.vstack([_centred(regressors, regressor_shift, rows), _centred(targets, target_shift, rows)]))
        return Outer(both, both), both

    def with_constant(row: Any) -> Float[Array, "k"]:
        return jnp.pad(regressors(row), (0, k - r))

    def least_squares() -> tuple[Array, Array, Array, Array, Status]:
        moments, mean = sample.mean(products)
        if intercept:
            order = np.insert(np.arange(len(mean)), r, len(mean))
            moments = jnp.block([[moments, mean[:, None]], [mean, jnp.ones(1)]])[np.ix_(order, order)]
        precision, own = inverse(moments[:k, :k])
        coefficients = precision @ moments[:k, k:]
        status = sample.require_of_columns(with_constant, own > 0, Failure.COLLINEAR) if k else Status.success()
        return moments, precision, coefficients, moments[k:, k:] - moments[k:, :k] @ coefficients, status

    moments, precision, coefficients, covariance, status = sample.once(least_squares)
    fixed = _Fixed(sample, targets, regressors, target_shift, regressor_shift, intercept, moments, precision)
    fit = Regression(coefficients, covariance, status, fixed)

    # Influences come from the normal equations, whose terms are far smaller than those of the moment matrix.
    equations = Columnwise(lambda rows: Outer(fit.design(rows), fit.residual(rows)))
    score = sample.mean(equations, jnp.zeros_like(coefficients))
    covariance = sample.mean(Columnwise(lambda rows: Outer(*[fit.residual(rows)] * 2)), covariance)
    return Regression(coefficients + derivative_only(precision @ score), covariance, status, fixed)
