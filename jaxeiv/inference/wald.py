"""The delta method, Wald tests, and the test that two estimators differ."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from scipy import special

from jaxeiv.core.checks import make_table
from jaxeiv.core.compiling import compiled
from jaxeiv.core.covariance import HAC, Covariance, Robust, Scores, as_covariance, repaired
from jaxeiv.core.errors import InputError
from jaxeiv.core.result import Estimate, Quantity, Test
from jaxeiv.core.table import Table
from jaxeiv.inference.common import flat, require_ok

Function = Callable[[PyTree], PyTree]


def delta(estimate: Estimate, fn: Function) -> Quantity:
    """Any JAX function of the parameters, with standard errors shaped like its value."""
    require_ok(estimate)
    value, jacobian = linearise(fn, estimate.params)
    leaves, structure = jax.tree.flatten(value)
    errors = np.linalg.norm(jacobian @ root_of(estimate.cov), axis=1)
    parts = np.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return Quantity(value, structure.unflatten(p.reshape(leaf.shape) for p, leaf in zip(parts, leaves, strict=True)))


def wald_test(estimate: Estimate, fn: Function) -> Test:
    """Test that every entry of ``fn(params)`` is 0. Restrictions that repeat others add no degrees of freedom."""
    require_ok(estimate)
    value, jacobian = linearise(fn, estimate.params)
    df = least_df(jacobian, estimate.df).min()
    return zero_test(flat(value), jacobian @ root_of(estimate.cov), df, "the restrictions hold")


def difference_test(
    a: Estimate,
    b: Estimate,
    positions: int | Sequence[int] = 0,
    *,
    counts: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    cov: Covariance | str = "robust",
) -> Test:
    """Test that two estimates from the same rows have the same limit. Neither needs to be efficient.

    Args:
        a: An estimate made with ``influence=True``.
        b: Another, from the same rows in the same order.
        positions: Which of the flattened parameters to compare; by default the first slope.
        counts: The counts that both were given.
        cluster: The clusters that both were given.
        cov: ``"robust"``, or `HAC`.
    """
    require_ok(a)
    require_ok(b)
    if a.influence is None or b.influence is None:
        raise InputError("difference_test needs each row's influence; estimate with influence=True")
    shared, at = min(len(a.cov), len(b.cov)), np.atleast_1d(positions)
    if at.dtype.kind not in "iu" or not at.size or at.min() < 0 or at.max() >= shared:
        raise InputError(f"positions must be whole numbers from 0 to {shared - 1}, not {positions!r}")
    if len(a.influence) != len(b.influence) or not np.isclose(a.nobs, b.nobs, rtol=1e-12):
        raise InputError("the two estimates come from different rows")
    cov, (first, second) = as_covariance(cov), (np.asarray(one.influence)[:, at] for one in (a, b))
    if not isinstance(cov, Robust | HAC):
        raise InputError('difference_test works from influences, so cov must be "robust" or HAC')
    if counts is None:  # a row of weight 0 is absent, and has no influence on anything
        counts = 1.0 * np.any(np.asarray(a.influence) != 0, axis=1) if a.nobs < len(first) else np.ones(len(first))
    table = make_table(first - second, None, counts, cluster, numeric=True)
    cov.check(table)
    matrix, nobs, clusters = jax.device_get(_sum_of_squares(table, cov))
    if nobs < a.nobs * (1 - 1e-12) or not all(np.array_equal(clusters, one.clusters) for one in (a, b)):
        raise InputError("give difference_test the counts= and cluster= that both estimates were made with")
    differs = np.sum((first - second) ** 2, axis=0) > 1e-16 * np.sum(first**2, axis=0)
    gap = (flat(a.params)[at] - flat(b.params)[at])[differs]
    if not gap.size:
        raise InputError("the two estimators are the same on these terms, so there is no difference to test")
    df = min(np.asarray(one.df)[at].min() for one in (a, b))
    return zero_test(gap, root_of(matrix[np.ix_(differs, differs)]), df, "the two estimators have the same limit")


@compiled
def _sum_of_squares(table: Table, cov: Covariance) -> tuple[Array, Array, Array]:
    table, _ = table.census()
    factors, _ = cov.correction(table, 0, jnp.zeros(()))
    matrix, bound = cov.sandwich(table, lambda block: Scores(block.rows, jnp.ones_like(block.share))).combined(factors)
    return repaired(matrix, bound)[0] if table.ways == 2 else matrix, table.nobs, table.clusters[: table.ways]


def linearise(fn: Function, params: PyTree) -> tuple[PyTree, Float[np.ndarray, "q k"]]:
    """``fn(params)`` as NumPy arrays, and the Jacobian of its flattened value."""
    leaves, structure = jax.tree.flatten(params)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])

    def both(theta: Array) -> tuple[Array, PyTree]:
        parts = [
            theta[end - np.size(leaf) : end].reshape(np.shape(leaf)) for leaf, end in zip(leaves, ends, strict=True)
        ]
        value = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), fn(structure.unflatten(parts)))
        if not sum(leaf.size for leaf in jax.tree.leaves(value)):
            raise InputError("the function of the parameters returned no numbers")
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(value)]), value

    try:
        jacobian, value = jax.device_get(jax.jit(jax.jacfwd(both, has_aux=True))(flat(params)))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError("write the function with jax.numpy, not numpy, math or `if`, so it has derivatives") from error
    if not np.isfinite(flat(value).sum() + jacobian.sum()):
        raise InputError("the function or its derivative is not finite at the estimate")
    return value, jacobian


def least_df(jacobian: Float[np.ndarray, "q k"], df: Any) -> Float[np.ndarray, "q"]:
    """For each row, the fewest degrees of freedom among the parameters that it uses."""
    return np.where(jacobian != 0, np.asarray(df), np.inf).min(axis=1)


def root_of(cov: Any) -> Float[np.ndarray, "k r"]:
    """L for which LL' is ``cov``, with as many columns as its rank. Tests on L keep digits that squaring would lose."""
    cov = np.asarray(cov)
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = values > 1e-14 * values[-1]
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def zero_test(gap: Float[np.ndarray, "q"], root: Float[np.ndarray, "q r"], df: float, null: str) -> Test:
    """Test that ``gap``, with covariance ``root @ root.T``, is 0."""
    errors = np.linalg.norm(root, axis=1)
    scale = np.where(errors > 0, errors, 1.0)
    basis, spreads, _ = np.linalg.svd(root / scale[:, None], full_matrices=False)
    kept, gap = spreads > 1e-11, gap / scale
    along = gap @ basis[:, kept]
    if not kept.any() or np.linalg.norm(gap - basis[:, kept] @ along) > 1e-6 * (1 + np.linalg.norm(gap)):
        raise InputError(
            "a combination of the restrictions has no sampling error: they contradict each other, do not depend on "
            "the parameters, or outnumber the clusters; test fewer at once"
        )
    return wald_law(np.sum((along / spreads[kept]) ** 2), kept.sum(), df, null)


def wald_law(statistic: Any, restrictions: Any, df: float, null: str) -> Test:
    """A statistic in chi-square form. Where intervals use t on ``df``, its p-value is from the matching F law."""
    exact = np.isfinite(df)
    tail = (
        special.fdtrc(restrictions, df, statistic / restrictions) if exact else special.chdtrc(restrictions, statistic)
    )
    numbers: Any = map(float, (statistic, restrictions, tail))
    return Test(*numbers, null=null)
