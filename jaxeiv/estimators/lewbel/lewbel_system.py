"""Identification through heteroskedasticity in a simultaneous system (Lewbel 2012)."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.boundary.checks import require_choice, require_whole
from jaxeiv.engine.compiling.traced import traced
from jaxeiv.engine.compiling.users_code import Functions, TakesFunctions
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Names, Solution
from jaxeiv.engine.linalg import inverse
from jaxeiv.engine.pytrees import as_parameters, leaf_labels
from jaxeiv.engine.sample import Sample
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.linear import partial_out
from jaxeiv.estimators.lewbel.system_means import check_means, solve_with_means
from jaxeiv.estimators.lewbel.system_slopes import SlopeConditions


def _as_positions(excluded: Any) -> tuple[int, ...]:
    positions = tuple(excluded) if isinstance(excluded, list | tuple | range | np.ndarray) else (excluded,)
    for position in positions:
        require_whole("each entry of excluded, a control's position from 0,", position, 0)
    return tuple(sorted(set(map(int, positions))))


_ONE_DRIVER = "; add another, such as the square of one that is no dummy, or set uncorrelated=True if the errors are"


class LewbelSystem(Estimator, TakesFunctions):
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

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.supply_and_demand(jax.random.key(0), 5000, slopes=(-0.8, 0.5))
        >>> print(eiv.estimate(eiv.LewbelSystem(), draw.y, draw.x, **draw.inputs).params[::5].round(2))
        [-0.82  0.48]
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
    citation: ClassVar[str] = papers.LEWBEL_2012
    command_help: ClassVar[str | None] = "branch=stable; needs two or more --drivers"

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
                + _ONE_DRIVER * (needed == 2 and (widths["drivers"] or k) == 1)
            )
        if self.excluded and self.excluded[-1] >= k:
            raise InputError(f"excluded names control {self.excluded[-1]} (from 0), but there are {k} controls")
        if self.means is not None:
            check_means(self.means, self.init, k)

    def traced_functions(self, row: PyTree) -> Functions:
        return {"means": self.means and traced(self.means, np.zeros(row.controls.size), self.init)}

    def solve(self, sample: Sample) -> Solution:
        if self.means is not None:
            return solve_with_means(sample, self.means, self.init, self.branch, self.uncorrelated, self.triangular)
        reduced, status = partial_out(sample)
        # Two-step GMM on Corollary 3, with the coefficients and the drivers' means concentrated out.
        system = SlopeConditions(sample, reduced, self.uncorrelated, self.excluded, self.triangular)
        branch = self.branch if self._two_roots else None
        slopes, found = system.root_on(branch) if branch else system.only_root()
        if sample.first_order:
            slopes = system.with_textbook_influences(slopes)
        diagnose = partial(system.findings, slopes, branch)

        # Given the slopes, the other coefficients follow from the reduced form.
        slopes = sample.bottleneck(slopes)
        first = reduced.unshifted(jnp.stack([-slopes[0], 1.0]))
        mix, offset, absent = jnp.stack([1.0, -slopes[1]]), 0.0, np.array(self.excluded, dtype=int)
        if self.excluded:  # least squares without those controls
            precision = reduced.solve(jnp.eye(len(first))[:, absent])
            offset = -precision @ inverse(precision[absent])[0] @ reduced.coefficients[absent] @ mix
        second = reduced.unshifted(mix, offset)[np.setdiff1d(np.arange(len(first)), absent)]
        params = jnp.concatenate([slopes[:1], first, slopes[1 : 2 - self.triangular], second])
        return Solution(params, status=status & found, diagnose=diagnose)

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
