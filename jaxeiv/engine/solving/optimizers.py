"""Any optax optimizer as a rule of the search. optax is never imported: that takes as long as several fits."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.solving.free import Free
from jaxeiv.engine.solving.search import ROUNDING, Point, Search, Trial, choose, search

_STEPS = 10_000
_MOST_IDLE_STEPS = 50
_STEPS_FOR_EACH_SPREAD = 32  # it may cost as much as several gradients
_REFUSED = {  # by the name of its state
    "LookaheadState": (
        "optax.lookahead keeps two copies of the parameters, which the search cannot use; give the optimizer that it "
        "wraps, such as optax.adam(0.1)"
    ),
    "DifferentiallyPrivateAggregateState": (
        "optax's dpsgd and differentially_private_aggregate need each row's gradient, and the search has only that of "
        "the whole criterion; give another optimizer, such as optax.adam(0.1)"
    ),
}

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer
else:

    class Optimizer(NamedTuple):
        """The interface of ``optax.GradientTransformation``."""

        init: Callable[..., Any]
        update: Callable[..., Any]


class Criterion(NamedTuple):
    """What some optimizers ask for besides the gradient, by the names that they use."""

    value: Array
    grad: PyTree
    value_fn: Callable[[PyTree], Array]  # for a line search
    obj_fn: Callable[[PyTree], Array]  # for second derivatives
    grad_fn: Callable[[PyTree, int], PyTree]


def first_state(optimizer: Optimizer, params: PyTree) -> PyTree:
    """``optimizer.init(params)``, unless it holds a part that the search cannot use."""
    state = optimizer.init(params)
    for part in jax.tree.leaves(state, is_leaf=lambda node: type(node).__name__ in _REFUSED):
        if reason := _REFUSED.get(type(part).__name__):
            raise InputError(reason)
    return state


def update(optimizer: Optimizer, state: PyTree, params: PyTree, criterion: Criterion) -> tuple[PyTree, PyTree]:
    """``optimizer.update``, with all the arguments that it takes. In a chain, only a call can tell which those are."""
    extras = criterion._asdict()
    while True:
        try:
            updates, new = optimizer.update(criterion.grad, state, params, **extras)
        except (TypeError, ValueError, IndexError) as error:
            unknown = [name for name in extras if repr(name) in str(error)]
            if not (unknown and "unexpected keyword" in str(error).lower()):
                raise InputError(f"the optimizer cannot take a step on these parameters: {error!r}") from error
            extras = {name: extra for name, extra in extras.items() if name not in unknown}
        else:
            return updates, jax.tree.map(_in_type_of, new, state)


def _in_type_of(new: Array, old: Array) -> Array:
    """Some optimizers begin with 32-bit numbers in their state, and a loop cannot change its types."""
    return new if jnp.result_type(new) == jnp.result_type(old) else jnp.asarray(new, jnp.result_type(old))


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
    steps: Array  # of the optimizer, up to its last move
    idle: Array  # steps in a row that went nowhere

    def gap(self, point: Point) -> Array:
        return jnp.linalg.norm(self.root @ point.at.gradient)


class OptaxSteps(NamedTuple):
    """The steps of an optimizer, which goes on from its last point whether or not that is the best."""

    optimizer: Optimizer
    free: Free
    slope: Callable[[Array], Slope]
    spread: Callable[[Point], Float[Array, "k k"]]
    tolerance: float
    max_steps: Array | int

    def init(self, start: Array) -> _State:
        inner = first_state(self.optimizer, self.free.whole(start))
        return _State(inner, jnp.eye(len(start)), jnp.array(0), jnp.array(0))

    def accepts(self, state: _State, new: Point, old: Point) -> Array:
        """Where the values are too close to tell, the smaller gradient wins."""
        rise, level = new.at.value - old.at.value, ROUNDING * jnp.abs(old.at.value)
        return new.at.is_finite & ((rise < -level) | (rise <= level) & (state.gap(new) < state.gap(old)))

    def propose(self, state: _State, trial: Trial) -> tuple[Array, _State, Array]:
        (theta, at), best = trial.new, trial.best
        due = (trial.steps % _STEPS_FOR_EACH_SPREAD == 0) | (state.gap(best) <= self.tolerance)
        state = state._replace(root=lax.cond(due, lambda: whitener(self.spread(best))[0], lambda: state.root))
        arrived = ~(state.gap(best) > self.tolerance)
        move, inner, steps = self._next_move(trial.new, state, jnp.where(arrived, 0, self.max_steps))
        usable = at.is_finite & jnp.isfinite(move.sum())  # if not, back off, and keep that out of the state
        target, inner = choose(usable, (theta + move, inner), ((theta + best.theta) / 2, state.inner))
        idle = jnp.where(jnp.all(jnp.abs(target - theta) <= 1e-15 * jnp.abs(target)), state.idle + 1, 0)
        done = jnp.all(move == 0) | (idle >= _MOST_IDLE_STEPS)
        return (
            jnp.where(done, best.theta, target),
            _State(inner, state.root, jnp.where(done, state.steps, steps), idle),
            done,
        )

    def _next_move(self, point: Point, state: _State, max_steps: Array) -> tuple[Array, PyTree, Array]:
        """Steps of exactly 0, as while gradients accumulate or a schedule waits, need no new pass over the rows."""
        params, grad = self.free.whole(point.theta), self.free.whole(point.at.gradient, 0.0)
        criterion = Criterion(point.at.value, grad, self._linear, self._quadratic, self._gradient)

        def step(carry: tuple) -> tuple:
            updates, inner = update(self.optimizer, carry[1], params, criterion)
            return jnp.where(point.at.is_finite, self.free.part(updates).astype(float), jnp.nan), inner, carry[2] + 1

        first = jnp.zeros_like(point.theta), state.inner, state.steps
        return lax.while_loop(lambda carry: jnp.all(carry[0] == 0) & (carry[2] < max_steps), step, first)

    def _linear(self, params: PyTree) -> Array:
        """The criterion, with its first derivative. An optimizer's own reverse mode would see one device's rows."""
        theta = self.free.part(params)
        at = self.slope(fixed := lax.stop_gradient(theta))
        return jnp.where(at.is_finite, at.value, jnp.inf) + jnp.where(at.is_finite, at.gradient, 0.0) @ (theta - fixed)

    def _quadratic(self, params: PyTree) -> Array:
        """The same with its second derivative too."""
        theta = self.free.part(params)
        hessian = jax.jacfwd(lambda theta: self.slope(theta).gradient)(fixed := lax.stop_gradient(theta))
        return self._linear(params) + (theta - fixed) @ hessian @ (theta - fixed) / 2

    def _gradient(self, params: PyTree, _: int) -> PyTree:
        return self.free.whole(self.slope(self.free.part(params)).gradient, 0.0)


def search_with(
    optimizer: Optimizer,
    slope: Callable[[Array], Slope],
    spread: Callable[[Point], Float[Array, "k k"]],
    tolerance: float,
    free: Free,
    start: Float[Array, "k"],
    max_steps: Array | int | None,
) -> Search:
    """Search until the gradient, whose sampling covariance is ``spread``, is within ``tolerance`` standard errors."""
    slope, limit = jax.jit(slope), _STEPS if max_steps is None else max_steps
    found = search(slope, OptaxSteps(optimizer, free, slope, spread, tolerance, limit), start, limit)
    return found._replace(steps=found.state.steps)
