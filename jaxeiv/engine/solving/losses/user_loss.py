"""A user's own loss, as an estimator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.compiling.traced import keyed_optimizer, traced
from jaxeiv.engine.compiling.users_code import Functions, TakesFunctions
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.rows.columns import cross, on_columns, stored
from jaxeiv.engine.rows.shares import share_shapes, validated_shares, with_shares
from jaxeiv.engine.rows.table import Block
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.losses.descent import Descent, descend
from jaxeiv.engine.solving.losses.expansion import Expansion
from jaxeiv.engine.solving.losses.minimum import differentiate_minimum
from jaxeiv.engine.solving.losses.optax_descent import descend_with
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.search import detached

_MAX_PARAMETERS = 2000
_COLUMNS_AT_ONCE = 32  # of the Hessian; each holds a copy of all that the loss computes for a block


class MeanLoss:
    """The mean of ``of_row(theta, row)`` and its derivatives, each from one pass over the rows."""

    def __init__(self, sample: Sample, of_row: Callable[[Array, Any], Array]) -> None:
        self._sample, self._of_row = sample, of_row

    def _total(self, theta: Array, block: Block) -> Array:
        return on_columns(partial(self._of_row, theta))(block.rows) @ (block.count * block.share)

    def _gradients(self, theta: Array, block: Block) -> tuple[Array, Array]:
        """Their mean and its covariance. Taken row by row, a gradient near 0 is not lost between two large sums."""
        gradients, weight = (
            stored(on_columns(partial(jax.grad(self._of_row), theta))(block.rows)),
            block.count * block.share,
        )
        return gradients @ weight, cross(gradients, gradients, weight * block.share)

    def value_and_gradient(self, theta: Array) -> tuple[Array, Float[Array, "k"]]:
        return self._sample.sum_of_blocks(partial(jax.value_and_grad(self._total), theta))

    def spread(self, theta: Array) -> Float[Array, "k k"]:
        return self._sample.sum_of_blocks(lambda block: self._gradients(theta, block)[1])

    def gradient(self, theta: Array, known: Array | None = None) -> Float[Array, "k"]:
        return self._sample.mean(partial(jax.grad(self._of_row), theta), known)

    def expand(self, theta: Array) -> Expansion:
        def of_block(block: Block) -> Expansion:
            (value, _), linear = jax.linearize(partial(jax.value_and_grad(self._total), block=block), theta)
            column, ways = lambda way: linear(way)[1], jnp.eye(len(theta))
            few = len(theta) <= _COLUMNS_AT_ONCE
            hessian = jax.vmap(column)(ways) if few else lax.map(column, ways, batch_size=_COLUMNS_AT_ONCE)
            gradient, spread = self._gradients(theta, block)
            return Expansion(value, gradient, hessian, spread)

        return self._sample.sum_of_blocks(of_block)


class UserLoss(Estimator, TakesFunctions):
    """The arguments of `minimize`, and the columns whose validated ``shares`` the loss reads."""

    loss: Callable[[PyTree, Any], Any]
    init: PyTree
    optimizer: Optimizer | None
    max_steps: int | None
    shares: tuple[str, ...] = eqx.field(static=True, default=())

    def of_one_row(self, row: PyTree, params: PyTree) -> Any:
        return self.loss(params, row)

    def traced_functions(self, row: PyTree) -> Functions:
        loss = traced(self.loss, self.init, share_shapes(row, self.shares))
        return {"loss": loss, "optimizer": keyed_optimizer(self.optimizer, self.init)}

    def mean_loss(self, sample: Sample) -> MeanLoss:
        unravel, shares = ravel_pytree(self.init)[1], validated_shares(sample.mean, self.shares)
        return MeanLoss(sample, lambda theta, row: _as_number(self.loss(unravel(theta), with_shares(row, shares))))

    def solve(self, sample: Sample) -> Solution:
        (start, unravel), loss = ravel_pytree(self.init), self.mean_loss(sample)
        if len(start) > _MAX_PARAMETERS:
            raise InputError(
                f"{len(start):,} parameters are more than the limit of {_MAX_PARAMETERS:,}, since standard errors need "
                "the whole Hessian; train a larger model in a loop of your own"
            )

        def search() -> Descent:
            if self.optimizer is None:
                return descend(loss.expand, start, self.max_steps)
            return descend_with(self.optimizer, loss.value_and_gradient, loss.spread, self.init, self.max_steps)

        found = sample.once(lambda: detached(search))
        minimum = differentiate_minimum(sample, loss.expand, loss.gradient, found, start)
        progress = {"last": unravel(found.theta), "loss": minimum.at.value, "steps": found.steps}
        return Solution(unravel(minimum.theta), status=minimum.status, progress=progress)


def _as_number(loss: Any) -> Float[Array, ""]:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(loss)]
    if (size := sum(leaf.size for leaf in leaves)) != 1 or len(leaves) != 1:
        raise InputError(f"loss must return one number for a row, not {size}; add them up, or give moments to gmm")
    if jnp.iscomplexobj(leaves[0]):
        raise InputError("loss must return a real number, not a complex one")
    return leaves[0].reshape(()).astype(float)
