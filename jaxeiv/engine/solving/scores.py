"""A second search, for moments that are the gradient of a loss, such as scores and normal equations.

Making their norm small squares the condition number, and meets minima that are no roots. Descending the loss does
neither, and needs no more than the moments and their Jacobian, which is symmetric in just this case.
"""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxeiv.engine.rows.columns import cross
from jaxeiv.engine.rows.table import Block
from jaxeiv.engine.solving.damped_newton import NEWTON_STEPS, DampedNewton
from jaxeiv.engine.solving.expansion import Expansion
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.rounds import SOLVED, Round
from jaxeiv.engine.solving.search import choose, search
from jaxeiv.engine.status import Status


def downhill_if_lost(problem: Problem, start: PyTree, found: Round) -> Round:
    """What other searches ``found``; or if they got lost at first, any root that a descent from ``start`` reaches.

    Call it under `Means.detached`. The problem must have as many moments as parameters, and no transform.
    """
    theta, unravel = ravel_pytree(start)

    def expand(theta: Array) -> Expansion:
        def of_block(block: Block) -> Expansion:
            def mean(theta: Array) -> tuple[Array, tuple[Array, Array]]:
                terms = problem.moments_at(unravel(theta))(block.rows)
                return (total := terms @ (block.count * block.share)), (total, terms)

            jacobian, (total, terms) = jax.jacfwd(mean, has_aux=True)(theta)
            return Expansion(None, total, jacobian, cross(terms, terms, block.count * block.share**2))

        return problem.sample.sum_of_blocks(of_block)

    steps = jnp.where(
        found.solved & ~found.restarted, -1, problem.max_steps or NEWTON_STEPS
    )  # with -1, no pass is made
    end = search(expand, DampedNewton(theta), theta, steps)
    better = found._replace(minimum=end.theta, status=Status.success(), spread=end.at.spread, grade=SOLVED)
    return choose(end.state.stationary, better, found)._replace(steps=found.steps + jnp.maximum(end.steps, 0))
