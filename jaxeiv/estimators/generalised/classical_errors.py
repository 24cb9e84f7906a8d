"""Additive errors whose covariance is known, or estimated from replicates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import cholesky
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, per_row, products, shifted
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.common.error_covariance import NEAR_LIMIT, as_matrix, noisiest
from jaxeiv.estimators.common.linear import partial_out
from jaxeiv.estimators.common.readings import readings, replicates_made
from jaxeiv.estimators.generalised.index_model import OfBlock
from jaxeiv.estimators.generalised.weighted_regression import weighted_regression

_CLEARLY = 0.001  # a p-value
_NOTICEABLE = 0.01  # a squared difference of means, as a share of the error variance
_COPY = 1e-12  # of a regressor's variance: errors this small mean that its replicates are copies
_MEANS_DIFFER = (
    "The repeated measurements have clearly different means, so they are not replicates of one value, and the error "
    "variance may be overstated. Check that they have the same units and transformation, and subtract any shift. In a "
    "linear model IV allows any units, and ORIV any shift. If rows were measured again because of their first value, "
    "give error_cov=."
)


class _Measured(NamedTuple):
    """A block's measurements. Pairs of regressors count the rounds in which both were measured.

    Attributes:
        squares: The summed products of the deviations from the row's mean.
        degrees: What their expectation is as a multiple of the errors' covariance; k - 1 for k measurements.
        share: The same for the error of the row's mean; 1 / k.
    """

    mean: Float[Array, "p b"]
    squares: Float[Array, "p p b"]
    degrees: Float[Array, "p p b"]
    share: Float[Array, "p p b"]


def _gaps(rows: Any, shifts: Float[Array, "r p"] | None = None) -> list[tuple[Array, Array]]:
    """For each round of replicates, its difference from ``x`` less any ``shifts``, and where it was made."""
    return [
        (made * (values - rows.x - (0.0 if shifts is None else per_row(shifts[j], values))), made)
        for j, (values, made) in enumerate(readings(rows))
    ]


def _measured(rows: Any, shifts: Array | None) -> _Measured:
    rounds = [(jnp.zeros_like(rows.x), jnp.ones_like(rows.x)), *_gaps(rows, shifts)]
    inverse: Any = 1 / sum(made for _, made in rounds)
    gap = inverse * sum(values for values, _ in rounds)
    both: Any = sum(products(made, made) for _, made in rounds)
    squares: Any = sum(products(*[values - made * gap] * 2) for values, made in rounds)
    share = both * products(inverse, inverse)
    return _Measured(rows.x + gap, squares, both * (1 - inverse[None] - inverse[:, None] + share), share)


def _kept(rows: Any) -> Any:
    return rows.kept_share[None] if len(rows.kept_share) else 1.0


@dataclass(frozen=True)
class ClassicalErrors:
    """The errors of each row's mean measurement.

    Attributes:
        measured: A block's mean measurements.
        covariance: Their errors' covariance, with a last axis for the rows, which has length 1 if all have the same.
        average: Its mean.
        partialled: The regression of the mean measurement and y on the controls.
        signal: The true values' covariance, net of the controls.
        residual: A block's mean measurements, net of the controls.
        diagnose: Tests and concerns.
    """

    measured: OfBlock
    covariance: Callable[[Any], Float[Array, "p p #b"]]
    average: Float[Array, "p p"]
    partialled: Regression
    signal: Float[Array, "p p"]
    residual: OfBlock
    extras: dict[str, Array]
    status: Status
    diagnose: Callable[[], dict[str, Test | Concern]]

    @property
    def within(self) -> Float[Array, "p p"]:
        """The measurements' covariance, net of the controls."""
        return self.partialled.covariance[:-1, :-1]

    def along(self, slopes: Float[Array, "p"], rows: Any) -> tuple[Float[Array, "p #b"], Float[Array, "#b"]]:
        """The covariance of the errors with the error of the index, and that one's variance."""
        across = add_up(self.covariance(rows) * slopes[:, None, None])
        return across, combine(slopes, across)

    def expected(self, rows: Any) -> Float[Array, "p b"]:
        """The best linear predictor of the true values, from the measurements and the controls."""
        own = self.covariance(rows)
        return self.measured(rows) - add_up(own * _solved(self.signal[..., None] + own, self.residual(rows))[:, None])

    def unexplained(self, slopes: Float[Array, "p"], rows: Any) -> Float[Array, "#b"]:
        """The variance of the true index around the one at `expected`."""
        across, variance = self.along(slopes, rows)
        return variance - add_up(across * _solved(self.signal[..., None] + self.covariance(rows), across))


def _with_signal(
    measured: OfBlock, covariance: OfBlock, average: Array, partialled: Regression, *rest: Any
) -> ClassicalErrors:
    signal = partialled.covariance[:-1, :-1] - average
    return ClassicalErrors(
        measured, covariance, average, partialled, signal, lambda rows: partialled.residual(rows)[:-1], *rest
    )


def by_number_of_measurements(sample: Sample, errors: ClassicalErrors) -> ClassicalErrors:
    """``errors`` with the true values' moments taken from rows weighted so, as in Carroll and others (2006, §4.4)."""
    partialled, k = errors.partialled, len(errors.partialled.coefficients)

    def weight(rows: Any) -> Array:
        return 1 + add_up(replicates_made(rows)) / len(rows.x)

    def targets(rows: Any) -> Array:
        return shifted(errors.measured(rows), sample.pivot.x * sample.intercept)

    coefficients = weighted_regression(sample, targets, partialled.design, k, weight).coefficients
    fixed = sample.once(lambda: coefficients)  # a residual variance has no first-order dependence on them

    def terms(rows: Any) -> tuple[Array, Array]:
        squares = products(*[targets(rows) - partialled.combine(rows, fixed)] * 2)
        return (squares - errors.covariance(rows)) * weight(rows)[None, None], weight(rows)

    signal = jnp.divide(*sample.mean(Columnwise(terms)))
    status = errors.status & Status.require(jnp.isfinite(cholesky(signal).sum()), Failure.REPLICATES_DISAGREE, 0, 1)
    return replace(
        errors,
        signal=signal,
        residual=lambda rows: targets(rows) - partialled.combine(rows, coefficients),
        status=status,
    )


def _solved(matrix: Float[Array, "p p #b"], vector: Float[Array, "p b"]) -> Float[Array, "p b"]:
    """A positive definite system for each row, by elimination on all the rows at once."""
    first, ratios = vector[0] / matrix[0, 0], matrix[1:, 0] / matrix[0, :1]
    if len(vector) == 1:
        return first[None]
    rest = _solved(matrix[1:, 1:] - products(ratios, matrix[0, 1:]), vector[1:] - ratios * vector[:1])
    return jnp.concatenate([(first - add_up(ratios * rest))[None], rest])


def known_errors(sample: Sample, error_cov: Any) -> ClassicalErrors:
    """Those of ``x`` itself. An ``error_cov`` for each row is read from `Row.extra`."""
    pivot, (partialled, status), p = sample.pivot, partial_out(sample), len(sample.pivot.x)

    def covariance(rows: Any) -> Array:
        return as_matrix(error_cov)[..., None] if rows.extra is None else rows.extra.reshape(p, p, -1)

    average = (
        as_matrix(error_cov) if pivot.extra is None else sample.mean(Columnwise(covariance), pivot.extra.reshape(p, p))
    )
    variance = sample.mean(Columnwise(lambda rows: shifted(rows.x, pivot.x) ** 2))
    direction, shares, worst = sample.once(lambda: noisiest(partialled.covariance[:-1, :-1], average))
    status &= Status.require(shares[0] > -1e-10, Failure.BAD_OPTION)
    status &= Status.require(shares[-1] < 1, Failure.ERROR_TOO_LARGE, worst, 1 / shares[-1])

    def diagnose() -> dict[str, Test | Concern]:
        signal = Columnwise(lambda rows: _signal(partialled, direction, shares[-1], covariance(rows), rows))
        return _too_noisy(shares[-1], sample.covariance(signal), "stated")

    extras = {"reliability": 1 - jnp.diag(average) / variance}
    return _with_signal(lambda rows: rows.x, covariance, average, partialled, extras, status, diagnose)


def replicated_errors(sample: Sample, own_means: bool) -> ClassicalErrors:
    """From the deviations within each row. With ``own_means``, each round is first shifted to the level of ``x``."""
    pivot = sample.pivot
    gaps, made = sample.mean(Columnwise(lambda rows: tuple(map(jnp.stack, zip(*_gaps(rows), strict=True)))))
    made = jnp.where(made > 0, made, 1.0)
    shifts = gaps / made
    measure = partial(_measured, shifts=shifts if own_means else None)

    def terms(rows: Any) -> tuple[Array, ...]:
        own = measure(rows)
        centred, kept = shifted(own.mean, pivot.x), _kept(rows)
        return own.squares, own.degrees, own.share * kept, kept * jnp.ones_like(own.share), centred, centred**2

    squares, degrees, share, kept, centre, second = sample.mean(Columnwise(terms))
    replicated = degrees > 1e-14  # errors of regressors that were never measured again together count as unrelated
    degrees = jnp.where(replicated, degrees, 1.0)
    single = jnp.where(replicated, squares / degrees, 0.0)
    average, error_variance = single * share, jnp.diag(single)
    partialled, status = partial_out(
        sample, Columnwise(lambda rows: jnp.concatenate([measure(rows).mean, rows.y[None]]))
    )
    direction, shares, worst = sample.once(lambda: noisiest(partialled.covariance[:-1, :-1], average))
    separate = error_variance > _COPY * second
    status &= Status.require(jnp.all(jnp.diag(replicated)), Failure.NOT_REPLICATED, jnp.argmin(jnp.diag(replicated)))
    status &= Status.require(jnp.all(separate), Failure.REPLICATE_IS_COPY, jnp.argmin(separate))
    status &= Status.require(shares[-1] < 1, Failure.REPLICATES_DISAGREE, worst, shares[-1])

    def covariance(rows: Any) -> Array:
        return single[..., None] * measure(rows).share * _kept(rows)

    def deviations(rows: Any) -> dict[str, Array]:
        own = measure(rows)
        estimated = covariance(rows) + (share / degrees)[..., None] * (own.squares - single[..., None] * own.degrees)
        differences = jnp.concatenate([gap for gap, _ in _gaps(rows, shifts)]) / made.reshape(-1, 1)
        return {"signal": _signal(partialled, direction, shares[-1], estimated, rows), "means": differences}

    def diagnose() -> dict[str, Test | Concern]:
        variances = sample.covariance(Columnwise(deviations))
        findings = _too_noisy(shares[-1], variances["signal"], "estimated")
        if own_means:
            return findings
        null = "the repeated measurements have the same mean"
        test = distance_test(shifts.ravel(), jnp.zeros((shifts.size, 0)), variances["means"], sample.units, null)
        large = jnp.any(shifts**2 > _NOTICEABLE * error_variance[None])
        return findings | {
            "equal_means": test,
            "means_differ": Concern(large & (test.pvalue < _CLEARLY), _MEANS_DIFFER),
        }

    signal = second - centre**2 - jnp.diag(average)
    extras = {"reliability": signal / (signal + error_variance * jnp.diag(kept)), "error_variance": error_variance}
    return _with_signal(lambda rows: measure(rows).mean, covariance, average, partialled, extras, status, diagnose)


def _signal(partialled: Regression, direction: Array, noise_share: Array, errors: Array, rows: Any) -> Array:
    """The centred terms of the true variance, along the noisiest ``direction``."""
    noise = combine(direction, add_up(errors * direction[:, None, None]))
    return (combine(direction, partialled.residual(rows)[:-1]) ** 2 - noise - (1 - noise_share))[None]


def _too_noisy(noise_share: Array, variance: Float[Array, "1 1"], kind: str) -> dict[str, Test | Concern]:
    faint = (1 - noise_share) ** 2 < WEAK_F * variance[0, 0]
    return {"weak": Concern((noise_share > 0.5) & faint, NEAR_LIMIT.format(kind))}
