"""`difference_test`: do two estimators have the same probability limit?"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxeiv.engine.compiling.compiled import compiled
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pytrees import flat
from jaxeiv.engine.result import Estimate, Test
from jaxeiv.engine.rows.by_label import in_one_order, with_time
from jaxeiv.engine.rows.intake import make_table
from jaxeiv.engine.rows.table import Table
from jaxeiv.engine.variance.choices import as_covariance
from jaxeiv.engine.variance.covariance import HAC, Covariance, Robust
from jaxeiv.engine.variance.sandwich import Scores, repaired
from jaxeiv.inference.common import require_ok
from jaxeiv.inference.delta_method import root_of
from jaxeiv.inference.wald import zero_test


def difference_test(
    a: Estimate,
    b: Estimate,
    positions: int | Sequence[int] = 0,
    *,
    counts: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    cov: Covariance | str = "robust",
) -> Test:
    """Test that two estimates from the same rows have the same probability limit. Neither needs to be efficient.

    Args:
        a: An estimate made with ``influence=True``.
        b: Another, from the same rows in the same order.
        positions: Which of the flattened parameters to compare; by default the first slope.
        counts: The counts that both were given.
        cluster: The clusters that both were given.
        cov: ``"robust"``, or `HAC`.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.lewbel(jax.random.key(0), 1000)
        >>> a, b = (eiv.estimate(e, draw.y, draw.x, **draw.inputs, influence=True) for e in (eiv.OLS(), eiv.Lewbel()))
        >>> round(eiv.inference.difference_test(a, b).statistic, 1)
        16.4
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
    given, index = in_one_order({"counts": counts, "cluster": cluster})
    table, cov = make_table(first - second, None, **given, numeric=True), with_time(cov, index)
    cov.check(table)
    matrix, nobs, clusters = jax.device_get(_sum_of_squares(table, cov))
    if nobs < a.nobs * (1 - 1e-12) or not all(np.array_equal(clusters, one.clusters) for one in (a, b)):
        raise InputError("give difference_test the counts= and cluster= that both estimates were made with")
    differs = np.sum((first - second) ** 2, axis=0) > 1e-16 * np.sum(first**2, axis=0)
    gap = (flat(a.params)[at] - flat(b.params)[at])[differs]
    if not gap.size:
        raise InputError("the two estimators are the same on these terms, so there is no difference to test")
    df = min(np.asarray(one.df)[at].min() for one in (a, b))
    return zero_test(gap, root_of(matrix[np.ix_(differs, differs)]), df, "both estimate the same value")


@compiled
def _sum_of_squares(table: Table, cov: Covariance) -> tuple[Array, Array, Array]:
    """The covariance of the sum of a table's rows, its number of rows, and its numbers of clusters."""
    table, _ = table.count_and_check()
    factors, _ = cov.correction(table, 0, jnp.zeros(()))
    matrix, bound = cov.sandwich(table, lambda block: Scores(block.rows, jnp.ones_like(block.share))).combined(factors)
    return repaired(matrix, bound)[0] if table.ways == 2 else matrix, table.nobs, table.clusters[: table.ways]
