"""The one search loop. It evaluates a criterion and keeps the best point; a `Rule` says where to look next."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

CLOSE_ENOUGH = 1e-3  # in standard errors; a search that ends farther from the solution has failed
NEAR = 0.1  # in standard errors; an optimizer that stops so near the solution has succeeded
ROUNDING = 1e-11  # a relative change that may be rounding error


class Point(NamedTuple):
    """Flat parameters, and the criterion there with its derivatives."""

    theta: Float[Array, "k"]
    at: Any


class Trial(NamedTuple):
    """A ``new`` point, and the best one before it, after so many ``steps``. The start is always ``accepted``."""

    new: Point
    old: Point
    accepted: Bool[Array, ""]
    steps: Int[Array, ""]

    @property
    def best(self) -> Point:
        return choose(self.accepted, self.new, self.old)


class Rule(Protocol):
    """A way to take steps. What it remembers between them is its ``state``."""

    def init(self, start: Float[Array, "k"]) -> Any:
        """The first state."""
        ...

    def accepts(self, state: Any, new: Point, old: Point) -> Bool[Array, ""]:
        """Whether ``new`` is better than ``old``."""
        ...

    def propose(self, state: Any, trial: Trial) -> tuple[Float[Array, "k"], Any, Bool[Array, ""]]:
        """Where to go, the next state, and whether to end there without evaluating the criterion again."""
        ...


class Search(NamedTuple):
    """Where a search ended, the criterion at the best point evaluated, and the rule's last state."""

    theta: Float[Array, "k"]
    at: Any
    steps: Int[Array, ""]
    state: Any


def search(evaluate: Callable[[Array], PyTree], rule: Rule, start: Float[Array, "k"], max_steps: Array | int) -> Search:
    """Follow ``rule``, with one call of ``evaluate`` for each step. Call it under `Means.detached`."""
    evaluate = jax.jit(evaluate)  # traced once, for its shapes and for the loop

    def advance(carry: tuple) -> tuple:
        target, state, _, best, passes = carry
        new = Point(target, evaluate(target))
        trial = Trial(new, best, (passes == 0) | rule.accepts(state, new, best), passes)
        return *rule.propose(state, trial), trial.best, passes + 1

    def unfinished(carry: tuple) -> Array:
        _, _, done, _, passes = carry
        return ~done & (passes <= max_steps)

    first = start, rule.init(start), jnp.array(False), Point(start, blank(evaluate, start)), jnp.array(0)
    target, state, done, best, passes = lax.while_loop(unfinished, advance, first)
    return Search(jnp.where(done, target, best.theta), best.at, passes - 1, state)


def choose(condition: Bool[Array, ""], one: PyTree, other: PyTree) -> PyTree:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def blank(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Zeros shaped like ``fn(*args)``."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(fn, *args))
