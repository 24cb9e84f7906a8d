"""Any optax optimizer as a rule of the search. optax itself is imported late: that takes as long as several fits."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.solving.free import Free
from jaxeiv.engine.solving.search import ROUNDING, Point, Search, Trial, choose, search

_STEPS = 10_000
_MOST_IDLE_STEPS = 50  # a schedule may begin with steps of 0
_STEPS_FOR_EACH_SPREAD = 32  # it may cost as much as several gradients

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer
else:

    class Optimizer(NamedTuple):
        """The interface of ``optax.GradientTransformation``."""

        init: Callable[..., Any]
        update: Callable[..., Any]


def with_extra_args(optimizer: Optimizer) -> Any:
    """``optimizer``, ignoring the arguments that only a line search takes."""
    import optax

    return optax.with_extra_args_support(optimizer)


class Slope(NamedTuple):
    """A criterion to first order, and anything that it was computed from."""

    value: Float[Array, ""]
    gradient: Float[Array, "k"]
    source: Any = None

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value + self.gradient.sum())


class _State(NamedTuple):
    inner: Any  # the optimizer's own
    root: Float[Array, "k k"]  # puts a gradient in standard errors
    idle: Array  # steps in a row that went nowhere

    def gap(self, point: Point) -> Array:
        return jnp.linalg.norm(self.root @ point.at.gradient)


class OptaxSteps(NamedTuple):
    """The steps of an optimizer, which goes on from its last point whether or not that is the best."""

    optimizer: Any
    free: Free
    slope: Callable[[Array], Slope]
    spread: Callable[[Point], Float[Array, "k k"]]
    tolerance: float

    def init(self, start: Array) -> _State:
        return _State(self.optimizer.init(self.free.whole(start)), jnp.eye(len(start)), jnp.array(0))

    def accepts(self, state: _State, new: Point, old: Point) -> Array:
        """Where the values are too close to tell, the smaller gradient wins."""
        rise, level = new.at.value - old.at.value, ROUNDING * jnp.abs(old.at.value)
        return new.at.is_finite & ((rise < -level) | (rise <= level) & (state.gap(new) < state.gap(old)))

    def propose(self, state: _State, trial: Trial) -> tuple[Array, _State, Array]:
        (theta, at), best = trial.new, trial.best
        due = (trial.steps % _STEPS_FOR_EACH_SPREAD == 0) | (state.gap(best) <= self.tolerance)
        root = lax.cond(due, lambda: whitener(self.spread(best))[0], lambda: state.root)
        grad, params = self.free.whole(at.gradient, 0.0), self.free.whole(theta)
        updates, inner = self.optimizer.update(grad, state.inner, params, value=at.value, grad=grad, value_fn=self.loss)
        target = theta + self.free.part(updates)
        usable = at.is_finite & jnp.isfinite(target.sum())  # if not, back off, and keep that out of the state
        target, inner = choose(usable, (target, inner), ((theta + best.theta) / 2, state.inner))
        still = jnp.all(jnp.abs(target - theta) <= 1e-15 * jnp.abs(target))
        state = _State(inner, root, jnp.where(still, state.idle + 1, 0))
        done = (state.idle >= _MOST_IDLE_STEPS) | ~(state.gap(best) > self.tolerance)
        return jnp.where(done, best.theta, target), state, done

    def loss(self, params: PyTree) -> Array:
        """For line searches, whose own reverse mode would see one device's rows alone."""
        theta = self.free.part(params)
        at = self.slope(fixed := lax.stop_gradient(theta))
        return jnp.where(at.is_finite, at.value, jnp.inf) + jnp.where(at.is_finite, at.gradient, 0.0) @ (theta - fixed)


def search_with(
    optimizer: Optimizer,
    slope: Callable[[Array], Slope],
    spread: Callable[[Point], Float[Array, "k k"]],
    tolerance: float,
    free: Free,
    start: Float[Array, "k"],
    max_steps: int | None,
) -> Search:
    """Search until the gradient, whose sampling covariance is ``spread``, is within ``tolerance`` standard errors."""
    slope = jax.jit(slope)
    return search(
        slope, OptaxSteps(with_extra_args(optimizer), free, slope, spread, tolerance), start, max_steps or _STEPS
    )
