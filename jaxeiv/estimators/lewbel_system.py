"""Identification through heteroskedasticity in a simultaneous system (Lewbel 2012)."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxeiv.core.checks import require_choice, require_whole
from jaxeiv.core.columns import Columnwise, combine, scaled
from jaxeiv.core.diagnostics import distance_test
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Names, Row, Solution
from jaxeiv.core.gmm import enough_units
from jaxeiv.core.linalg import inverse, whitener
from jaxeiv.core.pytrees import as_parameters, leaf_labels
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.estimators.instrumented import WEAK_F
from jaxeiv.estimators.linear import partial_out
from jaxeiv.estimators.system_means import check_means, solve_with_means
from jaxeiv.estimators.system_variances import Variances, doubt_of_branch, error_product, roots

_WEAK_EXCLUSION = (
    "The excluded controls hardly predict y: their F statistic is below 10. Both slopes may be biased and their "
    "intervals too short."
)


def _as_positions(excluded: Any) -> tuple[int, ...]:
    positions = tuple(excluded) if isinstance(excluded, list | tuple | range | np.ndarray) else (excluded,)
    for position in positions:
        require_whole("each entry of excluded, a control's position from 0,", position, 0)
    return tuple(sorted(set(map(int, positions))))


class LewbelSystem(Estimator):
    """Two variables that cause each other: y = γ₁x + β₁′controls + ε₁ and x = γ₂y + β₂′controls + ε₂.

    The drivers must be uncorrelated with ε₁ε₂, and must move the two errors' variances in different ways (Theorem 2).
    ``params`` holds equation 1 and then equation 2, each as its slope, the controls and the intercept.

    Args:
        branch: Which of the roots (γ₁, γ₂) and (1/γ₂, 1/γ₁) to report: ``"stable"`` for |γ₁γ₂| < 1, or
            ``"negative"`` or ``"positive"`` for the sign of γ₁.
        uncorrelated: Assume E(ε₁ε₂) = 0 as well (Corollary 1). One driver is then enough.
        excluded: The positions, from 0, of controls that are absent from equation 2 (Corollary 2). One driver is then
            enough, and there is one root.
        triangular: Assume γ₂ = 0. One driver is then enough, and there is one root.
        means: ``means(controls, params)`` returns the pair that replaces (β₁′controls, β₂′controls) for one row,
            intercepts included (§6.2). The estimate's ``params`` are then the slopes and a pytree shaped like ``init``.
        init: Starting values for the parameters of ``means``.
    """

    branch: str = eqx.field(static=True, default="stable")
    uncorrelated: bool = eqx.field(static=True, default=False, kw_only=True)
    excluded: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, converter=_as_positions)
    triangular: bool = eqx.field(static=True, default=False, kw_only=True)
    means: Callable[[Array, PyTree], Any] | None = eqx.field(static=True, default=None, kw_only=True)
    init: PyTree = eqx.field(
        default=None, kw_only=True, converter=lambda init: None if init is None else as_parameters(init)
    )

    accepts: ClassVar[tuple[str, ...]] = ("controls", "drivers")
    heavy_tailed: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_choice("branch", self.branch, ("stable", "negative", "positive"))
        for name in ("uncorrelated", "triangular"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.branch != "stable" and not self._two_roots:
            raise InputError("a triangular system, or one with excluded controls, has one root; leave branch out")
        if self.excluded and (self.triangular or self.means is not None):
            raise InputError("excluded is for a linear, simultaneous system; otherwise leave controls out in means")
        if (self.means is None) != (self.init is None):
            raise InputError("means and init go together: a function of (controls, params), and starting params")

    @property
    def linear(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.means is None

    @property
    def _two_roots(self) -> bool:
        return not (self.triangular or self.excluded)

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        k, needed = widths["controls"], 1 + (self._two_roots and not self.uncorrelated)
        if widths["x"] != 1:
            raise InputError(f"{self} has two equations, so it takes one endogenous regressor, not {widths['x']}")
        if (widths["drivers"] or k) < needed:
            raise InputError(
                f"{self} needs {('a driver', 'two or more drivers')[needed - 1]}, or controls to serve as such"
                + "; add the square of one, or set uncorrelated=True if the errors are" * (needed - 1)
            )
        if self.excluded and self.excluded[-1] >= k:
            raise InputError(f"excluded names control {self.excluded[-1]} (from 0), but there are {k} controls")
        if self.means is not None:
            check_means(self.means, self.init, k)

    def solve(self, sample: Sample) -> Solution:
        if self.means is not None:
            return solve_with_means(sample, self.means, self.init, self.branch, self.uncorrelated, self.triangular)
        reduced, status = partial_out(sample)
        slopes, found = sample.stage(lambda reduced: self._slopes(sample, reduced), reduced)
        first = reduced.unshifted(jnp.stack([-slopes[0], 1.0]))
        mix, offset, absent = jnp.stack([1.0, -slopes[1]]), 0.0, np.array(self.excluded, dtype=int)
        if self.excluded:  # least squares without those controls
            precision = reduced.solve(sample, jnp.eye(len(first))[:, absent])
            offset = -precision @ inverse(precision[absent])[0] @ reduced.coefficients[absent] @ mix
        second = reduced.unshifted(mix, offset)[np.setdiff1d(np.arange(len(first)), absent)]
        params = jnp.concatenate([slopes[:1], first, slopes[1 : 2 - self.triangular], second])
        return Solution(params, status=status & found.status, diagnose=found.diagnose)

    def _slopes(self, sample: Sample, reduced: Regression) -> tuple[Float[Array, "2"], Solution]:
        """Two-step GMM on Corollary 3, with the coefficients and the drivers' means concentrated out."""
        variances, absent = Variances.of(sample, reduced, self.uncorrelated), np.array(self.excluded, dtype=int)
        status, free = variances.status, slice(2 - self.triangular)
        exclusions, precision = reduced.coefficients[absent], jnp.zeros((len(reduced.coefficients), 0))
        if self.excluded:
            precision = reduced.solve(sample, jnp.eye(len(precision))[:, absent])

        def conditions(slopes: Array) -> Array:
            return jnp.append(variances.cross @ error_product(slopes), exclusions @ jnp.stack([1.0, -slopes[1]]))

        def exclusion_terms(rows: Row, mix: Array) -> Array:
            return scaled(reduced.combine(rows, precision), combine(mix, reduced.residual(rows)))

        def terms(combination: Array, second: Array | float) -> Columnwise:
            made, mix = variances.terms(combination), jnp.stack([1.0, -second])
            return Columnwise(lambda rows: jnp.concatenate([made(rows), exclusion_terms(rows, mix)]))

        count = len(variances.cross) + len(absent)
        spare = count > free.stop
        if self._two_roots:
            combination = variances.least_predictable()
            if spare:
                covariance = sample.spread(terms(combination, 0.0))
                combination = variances.least_predictable(whitener(covariance)[0])
            slopes, rooted = roots(combination, self.branch)
            status &= rooted
        else:
            second = jnp.zeros(())
            if self.excluded:
                weighted = inverse(precision[absent])[0] @ exclusions[:, 1]
                second = weighted @ exclusions[:, 0] / (weighted @ exclusions[:, 1])
            slopes = jnp.stack([variances.next_slope(second), second])
            if spare:
                weight = inverse(sample.spread(terms(error_product(slopes), second)))[0]
                slopes = slopes.at[free].add(
                    -_step(jax.jacfwd(conditions)(slopes)[:, free], weight, conditions(slopes))
                )
        if spare:
            status &= enough_units(sample, count)
        jacobian = jax.jacfwd(conditions)(slopes)[:, free]
        if sample.first_order:
            weight = sample.once(lambda: inverse(sample.spread(terms(error_product(slopes), slopes[1])))[0])
            slopes = sample.given(slopes)
            noise = conditions(slopes) - sample.given(conditions(slopes))
            slopes = slopes.at[free].add(-_step(sample.given(jacobian), weight, noise))

        def diagnose() -> dict[str, Test | Concern]:
            found = variances.strength(slopes, self._two_roots)
            covariance = sample.covariance(terms(error_product(slopes), slopes[1]))
            if spare:
                found["overid"] = distance_test(conditions(slopes), jacobian, covariance, sample.units)
            if self._two_roots:
                bread = inverse(jacobian.T @ inverse(covariance)[0] @ jacobian)[0]
                found["branch"] = doubt_of_branch(slopes, bread, self.branch)
            if self.excluded:
                noise = sample.covariance(Columnwise(lambda rows: exclusion_terms(rows, jnp.array([0.0, 1.0]))))
                null = "the excluded controls do not predict y"
                wald = distance_test(exclusions[:, 1], jnp.zeros((len(absent), 0)), noise, sample.units, null)
                found["exclusion_strength"] = test = Test(wald.statistic / len(absent), wald.df, wald.pvalue, null)
                found["weak_exclusion"] = Concern(~(test.statistic >= WEAK_F), _WEAK_EXCLUSION)
            return found

        return slopes, Solution(None, status=status, diagnose=diagnose)

    def labels(self, names: Names) -> list[str]:
        y, (x,) = names.y, names.x
        first, second = [f"{y}~{x}"], [f"{x}~{y}"] * (not self.triangular)
        if self.means is not None:
            return [*first, *second, *leaf_labels(self.init)]
        terms = [*names.controls, *["Intercept"] * names.intercept]
        kept = [term for position, term in enumerate(terms) if position not in self.excluded]
        return [*first, *(f"{y}~{term}" for term in terms), *second, *(f"{x}~{term}" for term in kept)]

    def predict(self, params: PyTree, x: Float[Array, "p"], controls: Float[Array, "k"], intercept: bool) -> Array:
        """Equation 1: the mean of ``y`` if ``x`` were set from outside."""
        if self.means is not None:
            return params[0][0] * x[0] + self.means(controls, params[1])[0]
        return super().predict(params[: 1 + len(controls) + intercept], x, controls, intercept)


def _step(jacobian: Float[Array, "m k"], weight: Float[Array, "m m"], conditions: Float[Array, "m"]) -> Array:
    return inverse(jacobian.T @ weight @ jacobian)[0] @ (jacobian.T @ (weight @ conditions))
