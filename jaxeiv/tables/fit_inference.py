"""The methods of `Fit` that go beyond a table of coefficients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxeiv.core.driver import run
from jaxeiv.core.errors import InputError
from jaxeiv.core.result import Estimate, Test
from jaxeiv.inference.common import flat, require_alpha, with_full_influences
from jaxeiv.inference.identified_set import bounds_of
from jaxeiv.inference.inversion import conf_set_of
from jaxeiv.inference.removal import most_influential
from jaxeiv.inference.wald import least_df, linearise, root_of, zero_test
from jaxeiv.tables.rows import counted, listed

if TYPE_CHECKING:
    from jaxeiv.tables.fit_result import Fit

Function = Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True, repr=False, eq=False)
class Removal:
    """What `Fit.influential` returns.

    Attributes:
        term: The coefficient in question.
        changes: What removing each row is predicted to do to it, on the table's index, strongest first.
        estimate: Its value with all the rows.
        refit: The fit without these rows.
    """

    term: str
    changes: pd.Series
    estimate: float
    refit: "Fit"

    @property
    def predicted(self) -> float:
        """The coefficient without the rows, to first order."""
        return self.estimate + float(np.sum(self.changes.to_numpy()))

    @property
    def confirmed(self) -> float:
        """The coefficient in the refit."""
        return float(self.refit.params.at[self.term])

    def __repr__(self) -> str:
        line = (
            f"Without {counted(len(self.changes), 'row')} ({listed(map(str, self.changes.index))}), {self.term} goes "
            f"from {self.estimate:.4g} to {self.confirmed:.4g} (standard error {self.refit.bse[self.term]:.4g}); "
            f"the influences predicted {self.predicted:.4g}."
        )
        return "\n".join([line, *(f"The refit warns: {message}" for message in self.refit.warnings)])


class Inference:
    """The part of `Fit` that draws on `jaxeiv.inference`."""

    def bounds(self, tau: float, alpha: float = 0.05) -> pd.DataFrame:
        """For `Lewbel`, the coefficients that fit the data if ``|corr(Z, ε₁ε₂)| <= tau * |corr(Z, ε₂²)|``.

        Returns:
            A frame by term. The identified set runs from ``low`` to ``high``, and ``conf_low`` to ``conf_high`` covers
            all of it with a probability of at least ``1 - alpha``.
        """
        fit = cast("Fit", self)
        return pd.DataFrame(bounds_of(fit._inputs, tau, alpha, fit._recoding.restore)._asdict(), fit.params.index)

    def conf_set(self, term: str, alpha: float = 0.05) -> list[tuple[float, float]]:
        """A confidence set for the one ``me()`` term that stays valid however weak the identification is.

        Returns:
            Intervals ``(low, high)`` in rising order, perhaps with infinite ends. None at all means that the data
            reject the model at every value of the coefficient.
        """
        fit = cast("Fit", self)
        position_of(term, fit.params.index)
        if fit.estimator.corrects and term in fit._names.controls + ["Intercept"]:
            raise InputError(f"conf_set is for the mismeasured term ({listed(fit._names.x)}), not for {term}")
        return conf_set_of(fit._inputs, fit.estimate, alpha)

    def wald_test(self, hypothesis: str | Sequence[str] | Mapping[str, float] | Function) -> Test:
        """Test restrictions on the coefficients, all at once.

        Args:
            hypothesis: A term or a list of terms that are 0; a dict of terms and their values; or a JAX function of
                the coefficients by term whose every entry is 0, such as ``lambda b: b["x"] - 2 * b["z"]``.
        """
        fit = cast("Fit", self)
        if callable(hypothesis):
            value, jacobian = _linearised(fit, hypothesis)
            gap, null = flat(value), "the restrictions hold"
        else:
            values = dict(hypothesis) if isinstance(hypothesis, Mapping) else dict.fromkeys(as_terms(hypothesis), 0.0)
            at = [position_of(term, fit.params.index) for term in as_terms(list(values))]
            gap, jacobian = fit.params.to_numpy()[at] - _numbers(values), np.eye(len(fit.params))[at]
            null = ", ".join(f"{term} = {value:g}" for term, value in values.items())
        return zero_test(gap, _root(fit, jacobian), least_df(jacobian, fit.estimate.df).min(), null)

    def delta(self, fn: Function, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate any JAX function of the coefficients by term, such as ``lambda b: -b["x"] / (2 * b["x^2"])``.

        Returns:
            The columns of `tidy`, with a row for each entry of a number, an array, or a dict that names them.
        """
        require_alpha(alpha)
        fit, labels = cast("Fit", self), []

        def entries(params: Mapping[str, Any]) -> list:
            value = fn(params)
            named = dict(value) if isinstance(value, Mapping) else {"value": value}
            for name, part in named.items():
                size = sum(np.size(leaf) for leaf in jax.tree.leaves(part))
                labels.extend([name] if size == 1 else [f"{name}[{entry}]" for entry in range(size)])
            return list(named.values())

        value, jacobian = _linearised(fit, entries)
        errors = np.linalg.norm(_root(fit, jacobian), axis=1)
        return estimates_frame(labels, flat(value), errors, least_df(jacobian, fit.estimate.df), alpha)

    def influential(self, term: str, rows: int = 5, direction: str = "either") -> Removal:
        """Find the rows whose joint removal would move a coefficient most, and fit again without them.

        Args:
            term: The coefficient.
            rows: How many rows to remove. A row with a count goes whole.
            direction: ``"up"``, ``"down"``, or ``"either"`` for whichever goes further.
        """
        from jaxeiv.tables.fitting import _fit

        fit = cast("Fit", self)
        design, estimator, at = fit._design, fit.estimator, position_of(term, fit.params.index)
        changes = -np.asarray(full_estimate(fit).influence)[:, at] * row_counts(fit)
        chosen = most_influential(changes, rows, direction)
        if (data := estimator.row_data(len(design.raw.x))) is not None:
            estimator = estimator.with_row_data(np.asarray(data)[fit._rows])
        refit = _fit(design.model, design.frame, np.delete(np.arange(len(changes)), chosen), estimator, fit._cov)
        if term not in refit.params:
            raise InputError(f"without those {rows} rows {term} cannot be estimated at all; remove fewer")
        changes = pd.Series(changes[chosen], design.frame.index[chosen], name="change")
        return Removal(term, changes, float(fit.params.iloc[at]), refit)


class _ByTerm(dict):
    def __missing__(self, term: Any) -> Any:
        raise _no_such_term(term, list(self))


def _linearised(fit: "Fit", fn: Function) -> tuple[Any, np.ndarray]:
    return linearise(lambda params: fn(_ByTerm(zip(fit.params.index, params, strict=True))), fit.params.to_numpy())


def _root(fit: "Fit", jacobian: np.ndarray) -> np.ndarray:
    """A root of the covariance of ``jacobian @ params``, taken in the estimator's basis, where no digits cancel."""
    matrix = fit._recoding.matrix
    return (jacobian if matrix is None else jacobian @ matrix) @ root_of(fit._inner.cov)


def _numbers(values: dict) -> np.ndarray:
    numbers = np.array(list(values.values()))
    if numbers.ndim != 1 or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise InputError(f"each term's value must be a finite number, unlike in {values}")
    return numbers


def _no_such_term(term: Any, terms: list[str]) -> InputError:
    if "=" in str(term):
        return InputError(
            f'write {term!r} as a dict such as {{"x": 1}}, or a function such as lambda b: b["x"] - b["z"]'
        )
    nearest = get_close_matches(str(term), terms, n=1)
    return InputError(
        f"there is no term {term!r}; " + (f"did you mean {nearest[0]!r}?" if nearest else f"there are {listed(terms)}")
    )


def position_of(term: Any, terms: Any) -> int:
    """Where a term stands, or an error that suggests another."""
    if not isinstance(term, str) or term not in terms:
        raise _no_such_term(term, list(terms))
    return list(terms).index(term)


def as_terms(terms: Any) -> list[str]:
    """One term or several, as a list without repeats."""
    terms = list(terms) if np.iterable(terms) and not isinstance(terms, str) else [terms]
    if not terms or not all(isinstance(term, str) for term in terms):
        raise InputError(f"name at least one term, by its label; {terms!r} does not")
    return list(dict.fromkeys(terms))


def row_counts(fit: "Fit") -> np.ndarray:
    """The count of each row used."""
    return np.ones(len(fit._rows)) if fit._design.counts is None else fit._design.counts


def full_estimate(fit: "Fit") -> Estimate:
    """The estimate with the influences of the rows used, through every stage whatever the fit's ``cov`` is."""
    estimate = fit._recoding.restore(jax.device_get(run(with_full_influences(fit._inputs), True)))
    return replace(estimate, influence=np.asarray(estimate.influence)[: len(fit._rows)])


def estimates_frame(labels: Sequence, values: np.ndarray, errors: np.ndarray, df: np.ndarray, alpha: float) -> Any:
    """The columns of `Fit.tidy`, by label."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = values / errors
    reach = special.stdtrit(df, 1 - alpha / 2) * errors
    columns = {"estimate": values, "std_error": errors, "statistic": statistic}
    columns |= {"pvalue": 2 * special.stdtr(df, -np.abs(statistic))}
    return pd.DataFrame(columns | {"conf_low": values - reach, "conf_high": values + reach}, pd.Index(labels))
