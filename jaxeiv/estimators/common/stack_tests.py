"""The tests of stacked conditions: that all hold, that each set agrees with the rest, and that they are informative."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeiv.engine.linalg import diagonal
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.primitives.stacked_conditions import StackedConditions, StackExpansion
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.engine.variance.diagnostics import distance_test, rank_test, without_repeats
from jaxeiv.estimators.common.advice import robust_interval
from jaxeiv.estimators.common.linear import SLOPE_NULL

_WEAK = (
    "The conditions say little about the slopes: the F statistic of their derivatives is below 10. The estimate may "
    "be biased and its interval too short. "
)
_SEVERAL = "Each me() term needs a condition that is informative about it; add one, or leave out those that are not."
_IDLE = (
    "The conditions of {} are 0 in every sample, so they were dropped. Residuals from the controls have mean 0 and are "
    "uncorrelated with the controls; and a function must take its data from its row."
)
_STEP = (
    "The conditions of {} have a step in a residual or a centred column, and the standard errors take its place as "
    "known. That is right if the step falls between the values of a discrete variable, or if the conditions hold at "
    'every value of that variable; then give Conditions(..., smooth=True). Otherwise use cov="bootstrap".'
)
_EXACT = 1e-12  # a derivative that is a constant gets this share of its square as its variance


def stack_tests(
    sample: Sample,
    stack: StackedConditions,
    near: StackExpansion,
    slopes: Float[Array, "p"],
    names: Sequence[str],
    partialled: Regression,
) -> dict[str, Test | Concern]:
    """For the ``stack``'s estimate of the ``slopes``, where ``near`` is its expansion."""
    joint, mix, p = near.covariance(), near.mix(slopes), len(slopes)
    conditions, jacobian, covariance = near.value @ mix, near.value[:, 1:], jnp.einsum("a,iajb,b->ij", mix, joint, mix)
    strength = _strength(sample, stack.kept, jacobian, joint[:, 1:, :, 1:], partialled.covariance[:-1, :-1])
    found = {
        "strength": strength,
        "weak": Concern(~(strength.statistic >= WEAK_F), _WEAK + robust_interval(p, _SEVERAL)),
    }
    owner = np.repeat(np.arange(len(names)), [one.count for one in stack.sets])
    found |= {
        f"idle[{name}]": Concern(~stack.usable[owner == at].any(), _IDLE.format(name)) for at, name in enumerate(names)
    }
    for name, one in zip(names, stack.sets, strict=True):
        found |= {f"step[{name}]": Concern(jnp.array(True), _STEP.format(name))} if one.switches else {}
    if len(conditions) == p:
        return found

    def hansen(chosen: Bool[Array, "m"]) -> tuple[Test, Bool[Array, ""]]:
        """J for some of the conditions, and whether they identify the slopes."""
        kept = without_repeats(conditions, covariance, chosen & stack.usable, sample.units)
        test = distance_test(kept * conditions, kept[:, None] * jacobian, _masked(kept, covariance), sample.units)
        return test, test.df == kept.sum() - p

    moving = [one.count * ("slopes" in one.reads) for one in stack.sets]
    tested = [at for at in range(len(names)) if sum(moving) - moving[at] >= p]
    tests, identified = jax.vmap(hansen)(jnp.array([owner != at for at in (-1, *tested)]))
    found["overid"] = every = jax.tree.map(lambda part: part[0], tests)
    for place, at in enumerate(tested, 1):
        fall, df = every.statistic - tests.statistic[place], (every.df - tests.df[place]) * identified[place]
        null = f"the conditions of {names[at]} hold, if the others do"
        found[f"overid[{names[at]}]"] = Test.chi_square(fall, jnp.maximum(df, 0), null, len(conditions))
    return found


def _strength(
    sample: Sample, kept: Bool[Array, "m"], jacobian: Float[Array, "m p"], joint: Float[Array, "m p m p"], within: Array
) -> Test:
    """Whether the Jacobian, whose covariance is ``joint``, has full rank. ``within`` is the regressors' covariance."""

    def covariance(direction: Float[Array, "p"]) -> Float[Array, "m m"]:
        own = jnp.einsum("a,iajb,b->ij", direction, joint, direction)
        return _masked(kept, own + jnp.diag(jnp.maximum(_EXACT * (jacobian @ direction) ** 2 - diagonal(own), 0.0)))

    scale = jax.vmap(covariance)(jnp.diag(diagonal(within) ** -0.5)).sum(0)
    null = "the conditions do not identify the slopes"
    return rank_test(kept[:, None] * jacobian, scale, within, covariance, sample.units, null)


def stack_slope_test(sample: Sample, stack: StackedConditions) -> Callable[[Float[Array, "p"]], Test]:
    """The criterion with the weight at the slopes that are tested (Stock and Wright 2000)."""
    known = stack.first.covariance() if stack.linear else None

    def test(slopes: Float[Array, "p"]) -> Test:
        near = stack.expansion(slopes, derivatives=False)
        mix, joint = near.mix(slopes), near.covariance() if known is None else known
        covariance = _masked(stack.kept, jnp.einsum("a,iajb,b->ij", mix, joint, mix))
        free = jnp.zeros((len(covariance), 0))
        return distance_test(stack.kept * (near.value @ mix), free, covariance, sample.units, SLOPE_NULL)

    return test


def _masked(kept: Bool[Array, "m"], covariance: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return jnp.outer(kept, kept) * covariance
