"""Simulation extrapolation (Cook and Stefanski 1994), with quadrature in place of the simulation."""

from collections.abc import Collection
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxeiv.engine.boundary.checks import require_choice
from jaxeiv.engine.linalg import general_inverse
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import combine, stored
from jaxeiv.engine.sample import Sample
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.generalised.advice import in_family
from jaxeiv.estimators.generalised.base import Corrected, has_roots
from jaxeiv.estimators.generalised.classical_errors import ClassicalErrors
from jaxeiv.estimators.generalised.index_model import IndexModel
from jaxeiv.estimators.generalised.with_errors import WithErrors, derivative_at_truth
from jaxeiv.moments.scores import Family, normal_mean

_ADDED = np.array([0.0, 0.5, 1.0, 1.5, 2.0])  # λ, the multiples of the errors' covariance that are added
_DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}
_BIASED = (
    "The extrapolation removes only part of the bias. With an error this large, what remains is probably more than "
    "half a standard error, so the intervals miss the true value too often. Use {}an extrapolant of higher "
    "degree."
)


class SIMEX(WithErrors):
    """Add more error, follow the estimate as it grows, and extrapolate back to no error at all.

    Give ``error_cov`` or ``replicate``. The mean over the added normal errors is taken by quadrature, so nothing is
    random. The extrapolation leaves a bias that grows with the error; `plots.extrapolation` draws it.

    Args:
        family: ``"linear"``, ``"logit"``, ``"probit"`` or ``"poisson"``.
        error_cov: The errors' known covariance, in any of the forms that `Reliability` takes.
        extrapolant: ``"linear"``, ``"quadratic"`` or ``"cubic"``.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.replicated_glm(jax.random.key(0), 5000, "logit")
        >>> print(eiv.estimate(eiv.SIMEX("logit"), draw.y, draw.x, **draw.inputs).params.round(1), draw.truth)
        [ 0.9  0.5 -0.5] [ 1.   0.5 -0.5]
    """

    extrapolant: str = eqx.field(static=True)

    citation: ClassVar[str] = papers.COOK_STEFANSKI
    command_help: ClassVar[str | None] = "family=logit, extrapolant=quadratic; needs error_cov=0.25 or --replicate"

    def __init__(self, family: str = "linear", error_cov: Any = None, extrapolant: str = "quadratic") -> None:
        require_choice("extrapolant", extrapolant, tuple(_DEGREES))
        super().__init__(family, error_cov)
        self.extrapolant = extrapolant

    def _corrected(self, sample: Sample) -> Corrected:
        errors, model = self._errors(sample)
        roots = model.solve(partial(_with_added_error, errors, model), _ADDED, kept=len(_ADDED))
        fitting = np.linalg.pinv(np.vander(_ADDED, _DEGREES[self.extrapolant] + 1))
        at_no_error, path = np.polyval(fitting, -1.0), roots.thetas[:, : model.p]

        def diagnose() -> dict[str, Test | Concern]:
            bias = _linear_bias(errors, at_no_error, path[0])
            consistent = f"{in_family('CorrectedScore', self.family)}, or " * (self.family != "probit")
            large = jnp.any(4 * bias**2 > model.model_variances(roots))
            return errors.diagnose() | {"approximate": Concern(large, _BIASED.format(consistent))}

        return Corrected(
            model,
            roots,
            errors.status & has_roots(roots),
            errors.extras,
            diagnose,
            jnp.dot(at_no_error, roots.thetas),
            partial(derivative_at_truth, errors, model),
            details={"added_error": jnp.asarray(_ADDED), "slopes": path, "extrapolant": jnp.dot(fitting, path)},
        )

    def identification_plot(self, given: Collection[str]) -> str:
        return "extrapolation"


def _with_added_error(
    errors: ClassicalErrors, model: IndexModel, added: Array, slopes: Array, index: Array, rows: Any
) -> tuple[Array, Array]:
    """The mean score over the added errors. Only their part in the index matters, by Stein's lemma."""
    across, variance = (added * part for part in errors.along(slopes, rows))
    x = model.regressors(rows)
    residual, derivative = _smoothed_score(model.family, (0, 1), index + combine(slopes, x), variance, rows.y)
    return x * residual[None] + across * derivative[None], residual


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _smoothed_score(family: Family, orders: tuple[int, ...], index: Array, variance: Array, y: Array) -> list[Array]:
    """The score's derivatives of these orders, averaged over normal noise in the index."""

    def derivatives(at: Array) -> list[Array]:
        found = [lambda at: family.score(at, y[None])]
        for _ in range(max(orders)):
            found.append(lambda at, last=found[-1]: jax.jvp(last, (at,), (jnp.ones_like(at),))[1])
        return [found[order](at) for order in orders]

    means = normal_mean(derivatives, index, variance, 1 if family.name == "linear" else 10)
    return list(stored(jnp.stack(means)))


@partial(_smoothed_score.defjvp, symbolic_zeros=True)
def _smoothed_score_jvp(family: Family, orders: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    """By the heat equation, so that no derivative goes through the nodes. A score is linear in y."""
    (index, variance, y), count = primals, len(orders)
    means = _smoothed_score(family, (*orders, orders[-1] + 1, orders[-1] + 2), *primals)

    def by_y() -> list[Array]:
        at_one, at_zero = (_smoothed_score(family, orders, index, variance, jnp.full_like(y, end)) for end in (1, 0))
        return list(map(jnp.subtract, at_one, at_zero))

    changes = [jnp.zeros_like(index)] * count
    for tangent, factors in zip(
        tangents, (lambda: means[1:], lambda: [one / 2 for one in means[2:]], by_y), strict=True
    ):
        if not isinstance(tangent, SymbolicZero):
            changes = [change + factor * tangent for change, factor in zip(changes, factors(), strict=False)]
    return means[:count], changes


def _linear_bias(errors: ClassicalErrors, at_no_error: np.ndarray, naive: Float[Array, "p"]) -> Float[Array, "p"]:
    """What the extrapolation would leave in a linear model, whose whole path is known."""
    matrices = errors.within[None] + np.append(_ADDED, -1.0)[:, None, None] * errors.average[None]
    return np.append(at_no_error, -1.0) @ (jax.vmap(general_inverse)(matrices) @ (errors.within @ naive))
