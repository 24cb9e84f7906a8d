"""A polynomial from replicates: least squares on the true regressors' moments (§2 of Hausman et al. 1991)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeiv.engine.estimator import Solution
from jaxeiv.engine.linalg import general_inverse, whitener
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, shifted, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.estimators.common.latent import negative_variance
from jaxeiv.estimators.common.readings import mean_replicate, replicates_made
from jaxeiv.estimators.common.tolerances import CONSTANT
from jaxeiv.moments.recursions import latent_moments, remove_error
from jaxeiv.moments.series import monomials, multi_indices, positions

# Twice the usual bar, since most samples lack the rare outliers that the high moments' variance comes from.
_STRONG = 20.0
_COPY = 1e-12  # of a regressor's variance: errors this small mean that its replicate is a copy
_WEAK = (
    "The replicates hardly determine a polynomial of this degree: the true regressors' moment matrix is within "
    "sampling error of a singular one (the strength statistic is below 20). Neither the estimate nor its interval can "
    "be trusted. Lower the degree."
)
_NEGATIVE = (
    "It is that of a measurement error, or of a combination of the true regressors' powers. It may be too small to "
    "measure, or the two measurements may have related errors. If their units differ, convert one; for a "
    "straight line, IV with the replicate as its instrument allows any units."
)


class _Observed(NamedTuple):
    """The replicates' powers up to twice the degree, and their products with the other variables: terms or means."""

    powers: Any
    with_x: Any
    with_others: Any  # the controls and y, for the powers up to the degree
    x_squared: Any


class _Latent(NamedTuple):
    """Moments of the true regressors about their means. ``terms`` are their powers from 1 to the degree."""

    moments: Float[Array, "m"]
    error: Float[Array, "m"]  # the moments of the replicates' errors
    square: Float[Array, "terms terms"]
    with_design: Float[Array, "k terms"]
    with_outcome: Float[Array, "terms"]


def from_replicates(sample: Sample, partialled: Regression, degree: int) -> tuple[Solution, Float[Array, "p"]]:
    """The polynomial in ``x`` less an origin, and that origin. ``partialled`` regresses (x, y) on the controls."""
    p, (replicate, origin, complete) = len(sample.pivot.x), _replicate(sample)
    terms = Columnwise(partial(_terms, sample, partialled, degree, lambda rows: shifted(replicate(rows), origin)))
    observed = sample.mean(terms)
    latent, shift, pairs = _recover(observed, degree), observed.with_x[0], _pairs(p, degree)
    on_controls = partialled.solve(latent.with_design)
    within = latent.square - latent.with_design.T @ on_controls
    slopes = general_inverse(within) @ (latent.with_outcome - partialled.coefficients[:, -1] @ latent.with_design)
    params = jnp.append(slopes, partialled.unshifted(jnp.eye(p + 1)[p], -on_controls @ slopes))

    squares = np.diag(pairs)[1 : p + 1]
    variances = {
        "error_variance": observed.x_squared - shift**2 - latent.moments[squares],
        "replicate_error_variance": latent.error[squares] - latent.error[1 : p + 1] ** 2,
    }
    root, own = sample.once(lambda: whitener(observed.powers[pairs]))
    spread = observed.powers[squares] - observed.powers[1 : p + 1] ** 2
    varies = jnp.all(own > 0) & jnp.all(spread > CONSTANT * origin**2)
    separate = jnp.asarray(sum(map(jnp.abs, variances.values())) > _COPY * observed.x_squared)
    status = complete & Status.require(varies, Failure.REPLICATE_TOO_COARSE, degree + 1)
    status &= Status.require(jnp.all(separate), Failure.REPLICATE_IS_COPY, jnp.argmin(separate))

    def diagnose() -> dict[str, Test | Concern]:
        # The combinations of powers that are uncorrelated both as measured and as true, net of the controls.
        shares, rotation = jnp.linalg.eigh(lax.stop_gradient(root[1:, 1:] @ within @ root[1:, 1:].T))
        weakest = lax.stop_gradient(rotation[:, 0] @ root[1:, 1:])
        test = _strength(sample, partialled, degree, terms, observed, weakest, on_controls @ weakest)
        return {
            "strength": test,
            "weak": Concern(~(test.statistic >= _STRONG), _WEAK),
            "negative_variance": negative_variance([shares, *variances.values()], _NEGATIVE),
        }

    extras = {"latent_moments": latent.moments[p + 1 :], **variances}
    return Solution(params, extras, status, diagnose), sample.pivot.x + shift


def _replicate(sample: Sample) -> tuple[Callable[[Row], Array], Float[Array, "p"], Status]:
    """A block's replicate, which is the mean of several; a value near its own mean; and whether every row has one."""
    if len(sample.pivot.replicate) == len(sample.pivot.x):
        return lambda rows: rows.replicate, sample.pivot.replicate, Status.success()
    lacking = sample.count(lambda rows: jnp.any(replicates_made(rows) == 0, axis=0))
    origin = sample.once(lambda: sample.mean(Columnwise(mean_replicate)))
    return mean_replicate, origin, Status.require(lacking == 0, Failure.LACKS_REPLICATE, lacking)


def _pairs(p: int, degree: int) -> np.ndarray:
    """Where the product of each two monomials up to ``degree`` stands among those up to twice that."""
    exponents = np.array(multi_indices(p, degree))
    return positions(exponents[:, None] + exponents, 2 * degree)


def _terms(sample: Sample, partialled: Regression, degree: int, replicate: Callable, rows: Row) -> _Observed:
    pivot = sample.pivot
    # The replicate's origin cancels, as its error may have any mean.
    powers = stored(monomials(replicate(rows), 2 * degree))
    x, others = shifted(rows.x, pivot.x), jnp.concatenate([partialled.regressors(rows), rows.y[None] - pivot.y])
    return _Observed(powers, Outer(powers, x), Outer(powers[: len(multi_indices(len(x), degree))], others), x**2)


def _recover(observed: _Observed, degree: int) -> _Latent:
    """The recursions (2.8) to (2.10)."""
    powers, with_x, with_others, _ = observed
    p, m = with_x.shape[1], len(with_others)
    moments, error = latent_moments(powers, with_x - jnp.outer(powers, with_x[0]), 2 * degree)
    with_constant = jnp.insert(with_others, with_others.shape[1] - 1, powers[:m], axis=1)
    cross = remove_error(with_constant, error[:m], p, degree)[1:].T
    return _Latent(moments, error, moments[_pairs(p, degree)[1:, 1:]], cross[:-1], cross[-1])


def _strength(
    sample: Sample,
    partialled: Regression,
    degree: int,
    terms: Columnwise,
    observed: _Observed,
    weakest: Array,
    fitted: Array,
) -> Test:
    """The test that the ``weakest`` combination of true powers has no variance beyond its ``fitted`` value."""
    known = fitted @ _recover(observed, degree).with_design @ weakest

    def variance() -> Array:
        latent = _recover(sample.mean(terms, observed), degree)
        explained = sample.mean(Columnwise(lambda rows: partialled.combine(rows, fitted) ** 2), known)
        return weakest @ latent.square @ weakest - 2 * fitted @ latent.with_design @ weakest + explained

    value, covariance = sample.with_covariance(variance)
    null = "the true regressors' moment matrix is singular"
    return Test.chi_square(jnp.maximum(value, 0.0) ** 2 / covariance[0, 0], 1, null, 1)
