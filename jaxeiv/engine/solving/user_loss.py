"""Minimising the mean of a user's own loss."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.linalg import cholesky
from jaxeiv.engine.means import Means
from jaxeiv.engine.rows.columns import cross, on_columns, stored
from jaxeiv.engine.rows.table import Block
from jaxeiv.engine.solving.expansion import TOLERANCE, Expansion
from jaxeiv.engine.solving.free import Free, Positions
from jaxeiv.engine.solving.minimum import find_minimum
from jaxeiv.engine.solving.optimizers import Optimizer, Slope, search_with
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.search import Search
from jaxeiv.engine.solving.smoothing import smoothed_optimum
from jaxeiv.engine.status import Failure, Status

_MAX_PARAMETERS = 2000
_COLUMNS_AT_ONCE = 32  # of the Hessian; each holds a copy of all that the loss computes for a block


class MeanLoss:
    """The mean of ``loss(params, row)`` and its derivatives in the flattened parameters, each from one pass."""

    def __init__(self, sample: Means, loss: Callable[[PyTree, Any], Any], init: PyTree) -> None:
        unravel = ravel_pytree(init)[1]
        self._sample, self._of_row = sample, lambda theta, row: as_number(loss(unravel(theta), row))

    def row_gradient(self, theta: Array, row: PyTree) -> Float[Array, "k"]:
        return jax.grad(self._of_row)(theta, row)

    def _total(self, theta: Array, block: Block) -> Array:
        return on_columns(partial(self._of_row, theta))(block.rows) @ (block.count * block.share)

    def _gradients(self, theta: Array, block: Block) -> tuple[Array, Array]:
        """Their mean and its covariance. Taken row by row, a gradient near 0 is not lost between two large sums."""
        gradients, weight = (
            stored(on_columns(partial(self.row_gradient, theta))(block.rows)),
            block.count * block.share,
        )
        return gradients @ weight, cross(gradients, gradients, weight * block.share)

    def slope(self, theta: Array) -> Slope:
        return Slope(*self._sample.sum_of_blocks(partial(jax.value_and_grad(self._total), theta)))

    def spread(self, theta: Array) -> Float[Array, "k k"]:
        return self._sample.sum_of_blocks(lambda block: self._gradients(theta, block)[1])

    def gradient(self, theta: Array, known: Array | None = None) -> Float[Array, "k"]:
        return self._sample.mean(partial(self.row_gradient, theta), known)

    def expand(self, theta: Array) -> Expansion:
        def of_block(block: Block) -> Expansion:
            (value, _), linear = jax.linearize(partial(jax.value_and_grad(self._total), block=block), theta)
            column, ways = lambda way: linear(way)[1], jnp.eye(len(theta))
            few = len(theta) <= _COLUMNS_AT_ONCE
            hessian = jax.vmap(column)(ways) if few else lax.map(column, ways, batch_size=_COLUMNS_AT_ONCE)
            gradient, spread = self._gradients(theta, block)
            return Expansion(value, gradient, hessian, spread)

        return self._sample.sum_of_blocks(of_block)


class FoundByMinimize(NamedTuple):
    """What `Sample.minimize` returns. ``progress`` has the ``details`` of `jaxeiv.minimize`."""

    params: PyTree
    status: Status
    progress: dict[str, PyTree]


def solve_loss(
    sample: Means,
    loss: Callable[[PyTree, Any], Any],
    init: PyTree,
    optimizer: Optimizer | None,
    max_steps: int | None,
    fixed: Positions = (),
    smooth: bool = True,
) -> FoundByMinimize:
    free = Free(init, fixed)
    loss, init = free.taken_by(loss), free.start
    start, mean = ravel_pytree(init)[0], MeanLoss(sample, loss, init)
    if len(start) > _MAX_PARAMETERS:
        raise InputError(
            f"{len(start):,} parameters are more than the limit of {_MAX_PARAMETERS:,}, since standard errors need "
            "the whole Hessian; train a larger model in a loop of your own"
        )

    def with_optimizer() -> Search:
        assert optimizer is not None
        return search_with(
            optimizer, mean.slope, lambda point: mean.spread(point.theta), TOLERANCE, free, start, max_steps
        )

    if smooth:
        theta, status, found, _ = find_minimum(
            sample, mean.expand, mean.gradient, start, max_steps, optimizer and with_optimizer
        )
        last, value, steps = found.theta, found.at.value, found.steps
    else:
        theta, status, steps = _smoothed_minimum(Problem(sample, mean.row_gradient, max_steps=max_steps), start)
        last, value = sample.once(lambda: (theta, mean.slope(theta).value))
    params = jax.tree.map(lambda leaf: jnp.where(status.code == 0, leaf, jnp.nan), free.whole(theta))
    progress = {"last": free.whole(last), "criterion": value, "loss": value, "steps": steps}
    return FoundByMinimize(params, status, progress | {"smoothed": jnp.array(not smooth)})


def _smoothed_minimum(gradient: Problem, start: Float[Array, "k"]) -> tuple[Float[Array, "k"], Status, Array]:
    """A kink in the loss is a step in its gradient."""
    root = smoothed_optimum(gradient, start, None, jnp.ones(()))
    convex = jnp.isfinite(cholesky(lax.stop_gradient(root.jacobian + root.jacobian.T)).sum())
    return root.params, root.status & Status.require(convex, Failure.SADDLE_POINT), jnp.asarray(root.steps)


def require_loss(loss: Any) -> None:
    if not callable(loss):
        raise InputError("loss must be a function, as in lambda params, row: (row - params) ** 2")


def as_number(loss: Any) -> Float[Array, ""]:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(loss)]
    if (size := sum(leaf.size for leaf in leaves)) != 1 or len(leaves) != 1:
        raise InputError(f"loss must return one number for a row, not {size}; add them up, or give moments to gmm")
    if jnp.iscomplexobj(leaves[0]):
        raise InputError("loss must return a real number, not a complex one")
    return leaves[0].reshape(()).astype(float)
