"""Tests of conditions: that they all hold, and that they pin the parameters down."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeiv.engine.linalg import cholesky, diagonal, has_variance, scale_of, whitener
from jaxeiv.engine.result import Test
from jaxeiv.engine.variance.distributions import weighted_chi_square_tail

_ALL_HOLD = "all the moment conditions hold"
_REPEATED = 1e-12  # a condition with less than this share of its mean square to itself repeats others


def _unexplained(whitened: Float[Array, "m k"], columns: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
    """What is left of ``columns`` after the parameters have been moved to fit them."""
    if not whitened.shape[1]:
        return columns
    basis = whitened @ whitener(whitened.T @ whitened)[0].T
    return columns - basis @ (basis.T @ columns)


def distance_test(
    conditions: Float[Array, "m"],
    jacobian: Float[Array, "m k"],
    covariance: Float[Array, "m m"],
    units: Array,
    null: str = _ALL_HOLD,
) -> Test:
    """Hansen's J, in a form that holds at any consistent estimate: the least g'S⁻¹g as the parameters move.

    Repeated conditions add no degrees of freedom. With no more ``units`` (clusters) than conditions, there are none.
    """
    root, _ = whitener(covariance)
    left = _unexplained(root @ jacobian, root)
    df = jnp.round(jnp.sum((left @ covariance) * left))
    df = jnp.where(units > has_variance(covariance).sum(), df, 0)
    return Test.chi_square(jnp.sum((left @ conditions) ** 2), df, null, len(conditions))


def without_repeats(
    conditions: Float[Array, "m"], covariance: Float[Array, "m m"], chosen: Bool[Array, "m"], units: Array
) -> Bool[Array, "m"]:
    """Enough of the ``chosen`` conditions for the rest to be their linear combinations, in their means too."""
    gram = lax.stop_gradient(covariance + jnp.outer(conditions, conditions) / units)
    weights = chosen / scale_of(gram)

    def take_largest(left: Array, _: None) -> tuple[Array, Array]:
        at = jnp.argmax(diagonal(left))
        new = ~(left[at, at] <= _REPEATED)
        return left - jnp.where(new, jnp.outer(left[at], left[at]) / left[at, at], 0.0), jnp.where(new, at, -1)

    taken = lax.scan(take_largest, gram * jnp.outer(weights, weights), length=len(gram))[1]
    return jnp.any(taken[:, None] == jnp.arange(len(gram))[None], axis=0)


def criterion_test(
    conditions: Float[Array, "m"],
    jacobian: Float[Array, "m k"],
    root: Float[Array, "... r r"],
    covariance: Float[Array, "m m"],
    null: str = _ALL_HOLD,
) -> Test:
    """The minimised criterion for a weight R'R that is not the efficient one, against a weighted sum of chi-squares."""

    def whiten(columns: Array) -> Array:
        return (root @ columns.reshape(*root.shape[:-1], columns.shape[1])).reshape(columns.shape)

    whole = whiten(jnp.eye(len(conditions)))
    left = _unexplained(whiten(jacobian), whole)
    weights = jnp.maximum(jnp.linalg.eigvalsh(lax.stop_gradient(left @ covariance @ left.T)), 0.0)
    statistic = jnp.sum((left @ conditions) ** 2)
    df = jnp.minimum(jnp.sum(weights > 1e-10 * weights[-1]), jacobian.shape[0] - jacobian.shape[1]).astype(float)
    df *= weights[-1] > 1e-10 * jnp.vdot(whole @ covariance, whole)  # conditions that repeat others may just identify
    return Test(statistic, df, jnp.where(df > 0, weighted_chi_square_tail(statistic, weights), jnp.nan), null)


def rank_test(
    matrix: Float[Array, "m p"],
    left: Float[Array, "m m"],
    right: Float[Array, "p p"],
    covariance: Callable[[Float[Array, "p"]], Float[Array, "m m"]],
    units: Array,
    null: str,
) -> Test:
    """Test that ``matrix`` is 0 in its weakest direction (Kleibergen and Paap 2006). The statistic is in F form.

    Args:
        matrix: The conditions' Jacobian, or a first stage.
        left: A covariance matrix that gives the rows' scale.
        right: One that gives the columns' scale.
        covariance: The covariance of ``matrix @ direction``, given the direction.
        units: The number of clusters, or of rows.
        null: The hypothesis in words.
    """
    weakest, others = _directions(matrix, left, right)
    wald = distance_test(matrix @ weakest, matrix @ others, covariance(weakest), units, null)
    return Test(wald.statistic / jnp.maximum(wald.df, 1), wald.df, wald.pvalue, null)


def effective_f(
    matrix: Float[Array, "m p"],
    left: Float[Array, "m m"],
    right: Float[Array, "p p"],
    covariance: Float[Array, "m m"],
    root: Float[Array, "m m"],
) -> Float[Array, ""]:
    """Signal over noise in the direction of `rank_test`, for an estimator that weights the conditions by R'R.

    This ratio governs that estimator's bias. With one regressor and the weights of two-stage least squares it is the
    effective F of Montiel Olea and Pflueger (2013). ``covariance`` is the one that `rank_test` was given.
    """
    weakest, others = _directions(matrix, left, right)
    net = _unexplained(root @ matrix @ others, root)
    return jnp.sum((net @ matrix @ weakest) ** 2) / jnp.sum((net @ covariance) * net)


def weakest_direction(matrix: Float[Array, "m p"], left: Array, right: Array) -> Float[Array, "p"]:
    """The one that `rank_test` tests."""
    return _directions(matrix, left, right)[0]


def _directions(matrix: Array, left: Array, right: Array) -> tuple[Float[Array, "p"], Float[Array, "p p-1"]]:
    """The combination of the columns that is smallest, and the others."""
    directions = jnp.ones((1, 1))
    if matrix.shape[1] > 1:
        across = jnp.linalg.inv(cholesky(right)).T
        scaled = whitener(left)[0] @ matrix @ across
        directions = lax.stop_gradient(across @ jnp.linalg.eigh(scaled.T @ scaled)[1])
    return directions[:, 0], directions[:, 1:]
