"""`wald_test`, and the distribution of its statistic."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pytrees import flat
from jaxeiv.engine.result import Estimate, Test
from jaxeiv.inference.common import require_ok
from jaxeiv.inference.delta_method import Function, least_df, linearise, root_of


def wald_test(estimate: Estimate, fn: Function) -> Test:
    """Test that every entry of ``fn(params)`` is 0. Restrictions that repeat others add no degrees of freedom.

    Examples:
        >>> import jaxeiv as eiv
        >>> estimate = eiv.estimate(eiv.OLS(), [1.0, 3.0, 2.0, 6.0], [0.0, 1.0, 2.0, 3.0], cov="textbook")
        >>> round(eiv.inference.wald_test(estimate, lambda params: params[0] - 1).pvalue, 2)
        0.22
    """
    require_ok(estimate)
    value, jacobian = linearise(fn, estimate.params)
    df = least_df(jacobian, estimate.df).min()
    return zero_test(flat(value), jacobian @ root_of(estimate.cov), df, "the restrictions hold")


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
    return wald_result(np.sum((along / spreads[kept]) ** 2), kept.sum(), df, null)


def wald_result(statistic: Any, restrictions: Any, df: float, null: str) -> Test:
    """A statistic in chi-square form. Where intervals use t on ``df``, its p-value is from the F distribution."""
    exact = np.isfinite(df)
    tail = (
        special.fdtrc(restrictions, df, statistic / restrictions) if exact else special.chdtrc(restrictions, statistic)
    )
    numbers: Any = map(float, (statistic, restrictions, tail))
    return Test(*numbers, null=null)
