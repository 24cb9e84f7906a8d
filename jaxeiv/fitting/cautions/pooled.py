"""When an average of groups' estimates does not cover. `benchmarks/studies/pooling.py` checks the limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeiv.fitting.coefficients import Coefficients

_ByGroup = Float[np.ndarray, "g"]

_NOISY, _NOISY_HIGHER_MOMENTS = 0.2, 0.05  # what estimated weights add to the variance, as a share
_CLEARLY, _HARMFUL = 2.81, 0.5  # a z statistic at the 0.5% level; a bias in standard errors
_OWN_BIAS, _MOST_RESTRICTIONS = 10.0, 5
_DEPENDENT = 1.5  # the variance of a mean, over that for independent groups

_ONE_FIT = "one fit on all the rows, with the groups as fixed effects"


class Tails(NamedTuple):
    """The shape of each group's influences on a term.

    Attributes:
        skewness: The covariance of the estimate with its estimated variance, over the cubed standard error.
        df: The degrees of freedom of that variance, at most those of the fit.
        first_stage: The Wald statistic of the instruments, whose noise is in that variance too; or infinity.
    """

    skewness: _ByGroup
    df: _ByGroup
    first_stage: _ByGroup

    @classmethod
    def of(cls, fits: Sequence[Coefficients], influences: Sequence[np.ndarray], df: _ByGroup) -> "Tails":
        """From each row's influence, which is summed by cluster if there are any."""
        sums = []
        for fit, own in zip(fits, influences, strict=True):
            counts, clusters = fit.view.row_counts, fit.view.cluster
            own, counts = (np.bincount(clusters[0], counts * own), 1.0) if clusters else (own, counts)
            sums.append([np.sum(counts * own**power) for power in (2, 3, 4)])
        second, third, fourth = np.maximum(np.transpose(sums), [[1e-100], [-np.inf], [1e-300]])
        tests = [fit.estimate.diagnostics.get("strength") for fit in fits]
        wald = [np.inf if test is None or not test.df > 0 else float(test.statistic * test.df) for test in tests]
        return cls(third / second**1.5, np.minimum(df, 2 * second**2 / fourth), np.maximum(wald, 1.0))


def about_precision_weights(
    fit: Coefficients, term: str, values: _ByGroup, errors: _ByGroup, tails: Tails
) -> str | None:
    """A warning if the standard errors are too noisy to weight by, or move with the estimates. ``fit`` is any group."""
    precision, groups = np.sum(errors**-2.0), len(values)
    shares = errors**-2.0 / precision
    noise = 4 * np.sum(shares * (1 - shares) * (1 / tails.df + 2 / tails.first_stage))  # Meier (1953)
    noisy = noise > (_NOISY_HIGHER_MOMENTS if fit.estimator.identical_errors else _NOISY)
    skewed = abs(np.sum(shares**0.5 * (1 - shares) * tails.skewness)) > _HARMFUL

    gap, scatter = values.mean() - shares @ values, precision * shares @ (values - shares @ values) ** 2 / (groups - 1)
    variance = (np.sum(errors**2) / groups**2 - 1 / precision) * max(scatter, 1.0)
    related = gap**2 > max(_CLEARLY**2 * variance, _HARMFUL**2 / precision)
    if not (noisy or skewed or related):
        return None
    cause = "are too noisy to serve as weights" if noisy else "move with their estimates, so they make biased weights"
    cure = _ONE_FIT if _restrictions(fit) else f'method="fama-macbeth", or {_ONE_FIT}'
    return (
        f"The groups' standard errors of {term} {cause}. The pooled interval is likely to miss, and the test of "
        f"homogeneity rejects too often. Use {cure}."
    )


def about_plain_mean(
    fit: Coefficients, term: str, tails: Tails, correlation: Float[np.ndarray, "g g"] | None
) -> str | None:
    """A warning if the groups share a bias or their sampling errors, which their scatter does not show."""
    noise = np.sum(1 / tails.df)
    if _restrictions(fit) and noise * min(_restrictions(fit), _MOST_RESTRICTIONS) > _OWN_BIAS:
        return (
            f"In groups of this size {fit.name} is biased, and averaging shortens the interval of {term} but keeps "
            f"that bias. Use {_ONE_FIT}."
        )
    if correlation is not None and correlation.sum() > _DEPENDENT * len(correlation):
        return (
            f"The groups' estimates of {term} are correlated, through the clusters or rows that they share, and the "
            "Fama-MacBeth standard error ignores that. Leave out method=."
        )
    return None


def _restrictions(fit: Coefficients) -> float:
    """The overidentifying restrictions on higher moments, whose estimated weights bias each group's estimate."""
    test = fit.estimate.diagnostics.get("overid")
    return float(test.df) if test is not None and fit.estimator.identical_errors else 0.0
