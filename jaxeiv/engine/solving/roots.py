"""As many equations as unknowns: Newton's method, and the derivatives of a root by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeiv.engine.linalg import general_inverse
from jaxeiv.engine.means import Means
from jaxeiv.engine.solving.search import Point, Search, Trial, search
from jaxeiv.engine.solving.subsample import explore
from jaxeiv.engine.variance.influence import derivative_only

_TOLERANCE = 1e-5  # of the last step's length; taking that step leaves about its square
_NEAR, _STEADY = 1e-3, 0.1  # a step's length, and the Jacobian's relative change over the step before it
_STEPS = 100
_FLAT = 1e10  # equations whose derivative has fallen so far only approach 0, and have no root

Linearised = tuple[Float[Array, "... k"], Float[Array, "... k k"]]  # the equations' values, and their Jacobian


def unused(jacobian: Float[Array, "m k"]) -> Bool[Array, "k"]:
    """The parameters that move nothing at all, such as the coefficients of padding."""
    return jnp.all(jacobian == 0, axis=0)


@partial(jnp.vectorize, signature="(k,k)->(k,k)")
def inverse_holding(jacobian: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The inverse, with which an `unused` parameter stays still as long as its own equation is 0."""
    return general_inverse(jacobian + jnp.diag(1.0 * unused(jacobian)))


class _Local(NamedTuple):
    values: Float[Array, "k"]
    jacobian: Float[Array, "k k"]
    inverse: Float[Array, "k k"]
    step: Float[Array, "k"]


class _State(NamedTuple):
    share: Array  # of the full step
    first_size: Array  # of the inverse at the start
    found: Array


class Newton(NamedTuple):
    """Newton steps, halved until they help.

    A point is accepted if the step that the last Jacobian would take from it is the shorter one (Deuflhard 2004), a
    test that the equations' units do not affect.

    Attributes:
        metric: A step's squared length is ``step @ metric @ step``, on a scale where 1 is a large step.
        hurried: Whether to save a pass by stopping once the Jacobian is steady, which leaves an error below 1e-5.
    """

    metric: Float[Array, "k k"]
    hurried: bool

    def length(self, step: Array) -> Array:
        return jnp.abs(step @ self.metric @ step)

    def init(self, start: Array) -> _State:
        return _State(jnp.ones(()), jnp.ones(()), jnp.array(False))

    def accepts(self, state: _State, new: Point, old: Point) -> Array:
        regular = jnp.isfinite(self.length(new.at.step)) & jnp.all(unused(new.at.jacobian) <= unused(old.at.jacobian))
        return regular & (self.length(old.at.inverse @ new.at.values) < self.length(old.at.step))

    def propose(self, state: _State, trial: Trial) -> tuple[Array, _State, Array]:
        (theta, at), old = trial.best, trial.old.at
        length, size = self.length(at.step), jnp.abs(jnp.vdot(at.inverse, self.metric))
        found = length <= _TOLERANCE**2
        if self.hurried:
            change = old.inverse @ (at.jacobian - old.jacobian)
            full_step = trial.accepted & (trial.steps > 0) & (state.share == 1)
            found |= full_step & (length < _NEAR**2) & (jnp.abs(jnp.vdot(change, change.T)) < _STEADY**2)
        share, first_size = (
            jnp.where(trial.accepted, 1.0, state.share / 2),
            jnp.where(trial.steps, state.first_size, size),
        )
        curved = size < _FLAT * first_size
        return theta + share * at.step, _State(share, first_size, found & curved), found | ~curved


class Root(NamedTuple):
    """Where Newton's method ended, whether that is a root, and its last ``step``. ``lead`` is as in `explore`."""

    theta: Float[Array, "k"]
    found: Bool[Array, ""]
    step: Float[Array, "k"]
    lead: Float[Array, "k"]


def find_root(
    sample: Means,
    linearise: Callable[[Means, Float[Array, "k"]], Linearised],
    start: Float[Array, "k"],
    metric: Float[Array, "k k"],
    needed: Array | bool = True,
    lead: Array | float = 0.0,
) -> Root:
    """Newton's method. Call it under `Means.detached`.

    ``linearise`` gives the equations of some rows. The ``metric`` is as in `Newton`, and the rest as in `explore`.
    """

    def attempt(rows: Means, start: Array) -> tuple[Search, Array]:
        def evaluate(theta: Array) -> _Local:
            values, jacobian = linearise(rows, theta)
            inverse = inverse_holding(jacobian)
            return _Local(values, jacobian, inverse, -inverse @ values)

        end = search(evaluate, Newton(metric, hurried=rows is not sample), start, _STEPS)
        found = end.state.found & sample.may_hold(unused(end.at.jacobian))
        return end._replace(state=found), jnp.where(found, 0.0, jnp.inf)

    best, ends, _ = explore(sample, attempt, start[None], needed=needed, lead=lead)
    return Root(best.theta, best.state, best.at.step, jnp.nan_to_num(best.theta - ends[0]))


def differentiate_root(
    sample: Means,
    equations: Callable[..., Array],
    linearise: Callable[[Array], Linearised],
    found: Float[Array, "... k"],
) -> tuple[Float[Array, "... k"], Float[Array, "... k k"]]:
    """A root with its influences and its derivatives with respect to the data; and the inverse Jacobian there.

    Args:
        sample: The rows.
        equations: ``equations(theta, known=None)`` gives their values, as a `Means.mean` that may be ``known``.
        linearise: Gives their values and their Jacobian.
        found: Where a search ended. Leading axes hold separate systems.
    """

    def at_the_end() -> tuple[Array, Array, Array]:
        theta = implicit_root(lambda flat: equations(flat.reshape(found.shape)).ravel(), found.ravel())
        values, jacobian = linearise(theta := theta.reshape(found.shape))
        return theta, values, inverse_holding(jacobian)

    theta, values, inverse = sample.once(at_the_end)
    # The Jacobian is at hand, so one Newton step takes the search's tolerance down to rounding error.
    polish = lax.stop_gradient(jnp.matvec(inverse, values))
    return theta - polish - derivative_only(jnp.matvec(inverse, equations(theta, values) - values)), inverse


def implicit_root(equations: Callable[[Array], Array], theta: Float[Array, "k"]) -> Float[Array, "k"]:
    """``theta``, a root of ``equations``, with its derivatives with respect to the data that those close over."""
    return _root(eqx.filter_closure_convert(equations, theta), theta)


@eqx.filter_custom_jvp
def _root(equations: Callable[[Array], Array], theta: Array) -> Array:
    return theta


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    equations, theta = primals[0], _root(*primals)
    if not jax.tree.leaves(tangents[0]):
        return theta, jnp.zeros_like(theta)
    _, pushed = eqx.filter_jvp(lambda equations: equations(theta), (equations,), (tangents[0],))
    pushed = jnp.zeros_like(theta) if pushed is None else pushed
    return theta, -inverse_holding(jax.jacfwd(equations)(theta)) @ pushed
