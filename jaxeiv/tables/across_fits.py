"""Inference that takes several fits: do two estimators differ, and what do groups have in common?"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeiv import inference
from jaxeiv.core.covariance import HAC, Robust
from jaxeiv.core.errors import InputError
from jaxeiv.core.result import Estimate, Test
from jaxeiv.inference.common import flat, require_alpha
from jaxeiv.inference.pooling import correlation_across, minimum_distance
from jaxeiv.tables.fit_inference import as_terms, estimates_frame, full_estimate, position_of, row_counts
from jaxeiv.tables.fit_result import Fit
from jaxeiv.tables.rows import listed

_Terms = str | Sequence[str] | None


def difference_test(a: Fit, b: Fit, terms: _Terms = None) -> Test:
    """Test that two fits to the same rows estimate the same coefficients. Neither needs to be efficient.

    The covariance is that of the difference of their influences, with their clusters or their `HAC`.

    Args:
        a: A fit, such as least squares.
        b: Another, such as a correction for measurement error.
        terms: The coefficients to compare; by default the ``me()`` terms that both have.
    """
    shared = _shared_terms([a, b])
    if terms is None:
        marked = [fit for fit in (a, b) if fit.estimator.corrects] or [a, b]
        terms = [term for term in shared if any(term in fit._names.x for fit in marked)]
        if not terms:
            raise InputError(f"the fits share no me() term; choose terms= among {listed(shared)}")
    terms = as_terms(terms)
    _require_same_rows(a, b)
    first, second = (fit._cov if isinstance(fit._cov, HAC) else Robust() for fit in (a, b))
    if first != second:
        raise InputError("the fits allow for serial correlation differently; give both the same cov=")
    cluster = np.column_stack(a._design.cluster) if a._design.cluster else None
    options = {"counts": row_counts(a), "cluster": cluster, "cov": first}
    test = inference.difference_test(_only(a, terms), _only(b, terms), range(len(terms)), **options)
    return replace(test, null=f"{a.name} and {b.name} have the same limit for {listed(terms)}")


def _only(fit: Fit, terms: list[str]) -> Estimate:
    at, full = [position_of(term, fit.params.index) for term in terms], full_estimate(fit)
    by_term = {"params": flat(full.params)[at], "bse": flat(full.bse)[at], "df": full.df[at]}
    return replace(full, **by_term, cov=full.cov[np.ix_(at, at)], influence=np.asarray(full.influence)[:, at])


def _require_same_rows(a: Fit, b: Fit) -> None:
    first, second = a._design.frame, b._design.frame
    if not first.index.equals(second.index):
        raise InputError(
            f"the fits use different rows ({len(first):,} and {len(second):,}) or another order; fit both to one "
            "table, after dropping the rows in which a column of either model is missing"
        )
    for name in first.columns.intersection(second.columns):
        if not np.array_equal(first[name].to_numpy(), second[name].to_numpy()):
            raise InputError(f"the fits use different rows: their values of {name} differ")
    if not np.array_equal(row_counts(a), row_counts(b)):
        raise InputError("the fits have different counts; give both the same counts=")
    if not np.array_equal(a._design.cluster, b._design.cluster):
        raise InputError("the fits have different clusters; give both the same cluster=")


def pool(fits: Mapping[Any, Fit] | Iterable[Fit], terms: _Terms = None, alpha: float = 0.05) -> pd.DataFrame:
    """Pool each coefficient over the groups of `fit_by` by minimum distance, and test that the groups agree on it.

    Groups are independent, except through clusters that have the same label in several of them.

    Args:
        fits: A dict or list of two fits or more.
        terms: The coefficients to pool, each on its own; by default those that every fit has.
        alpha: One minus the level of the intervals.

    Returns:
        A frame by term with the columns of `Fit.tidy`, then the test of a common value: ``homogeneity``,
        ``homogeneity_df`` and ``homogeneity_pvalue``.
    """
    require_alpha(alpha)
    fits = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else []
    if len(fits) < 2:
        raise InputError("pool needs two fits or more, in a list or in a dict such as fit_by returns")
    shared = _shared_terms(fits)
    terms = shared if terms is None else as_terms(terms)
    at = np.array([[position_of(term, fit.params.index) for term in terms] for fit in fits])
    by_fit = [np.array([fit.params, fit.bse, fit.estimate.df])[:, own] for fit, own in zip(fits, at, strict=True)]
    correlations, units = _dependence(fits, at)
    pooled = [
        minimum_distance(values, errors, df, correlation, units)
        for (values, errors, df), correlation in zip(np.transpose(by_fit, (2, 1, 0)), correlations, strict=True)
    ]
    values, errors, df = np.array([one[:3] for one in pooled]).T
    return estimates_frame(terms, values, errors, df, alpha).assign(
        homogeneity=[one.homogeneity.statistic for one in pooled],
        homogeneity_df=[one.homogeneity.df for one in pooled],
        homogeneity_pvalue=[one.homogeneity.pvalue for one in pooled],
    )


def _dependence(fits: list[Fit], at: np.ndarray) -> tuple[Iterable[Any], float]:
    """For each term, the correlation of the fits' estimates or None; and the number of clusters over all fits."""
    names, independent = fits[0]._design.model.cluster, [None] * at.shape[1]
    if any(fit._design.model.cluster != names for fit in fits):
        raise InputError("the fits have different clusters; give all the same cluster=")
    if not names:
        _require_separate_rows(fits)
        return independent, np.inf
    labels = pd.concat([fit._cluster_labels for fit in fits])
    codes = [pd.factorize(labels[name])[0] for name in names]
    sizes = np.array([code.max() + 1 for code in codes])
    if np.array_equal(sizes, np.sum([fit.estimate.clusters for fit in fits], axis=0)):
        return independent, sizes.min()
    groups = np.repeat(np.arange(len(fits)), [len(fit._rows) for fit in fits])
    influences = np.concatenate(
        [
            row_counts(fit)[:, None] * np.asarray(full_estimate(fit).influence)[:, own]
            for fit, own in zip(fits, at, strict=True)
        ]
    )
    return (correlation_across(column, groups, codes) for column in influences.T), sizes.min()


def _require_separate_rows(fits: list[Fit]) -> None:
    """Separate tables may share row labels, so rows count as shared only if each label has the same outcome too."""
    parts = [
        pd.DataFrame({"row": fit._design.frame.index.to_flat_index(), "y": fit._design.raw.y[fit.outcome]})
        for fit in fits
    ]
    rows = pd.concat([part.drop_duplicates() for part in parts])
    repeated = rows.duplicated("row").sum()
    if repeated and repeated == rows.duplicated().sum():
        raise InputError("the fits share rows, so they are not independent; give all of them cluster= with a row id")


def _shared_terms(fits: list[Fit]) -> list[str]:
    for fit in fits:
        if not isinstance(fit, Fit):
            raise InputError(
                f"this takes results of eiv.fit, not {type(fit).__name__}; see jaxeiv.inference for arrays"
            )
    shared = [term for term in fits[0].params.index if all(term in fit.params.index for fit in fits)]
    if not shared:
        raise InputError("the fits have no term in common")
    return shared
