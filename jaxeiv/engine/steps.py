"""Whether `gmm` and `minimize` smooth: only if a function has a step that some rows reach near the estimate.

Its trace tells whether it has a switch. If it also has derivatives, it may be continuous, or its step may be a guard
that no row reaches. It is then fitted as it stands, and the rows decide.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxeiv.engine.compiling.switches import Reads, reads_of
from jaxeiv.engine.compiling.traced import Graph, traced_once
from jaxeiv.engine.compiling.users_code import frozen
from jaxeiv.engine.linalg import cholesky
from jaxeiv.engine.result import Concern, Estimate
from jaxeiv.engine.run import Inputs, evaluate, run
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.free import Free
from jaxeiv.engine.solving.search import choose
from jaxeiv.engine.solving.smoothing import SMOOTHED_STEPS
from jaxeiv.engine.solving.user_loss import as_number
from jaxeiv.engine.variance.influence import derivative_only

Model = Any  # a `UserMoments` or a `UserLoss`

_ROWS = 2**15  # of a large sample: dozens of them have their step within reach
_REACH = 8.0  # standard errors, each way
_HALVINGS = 20
_LEAST_JUMP = 1e-3  # over the moment's root mean square

_UNSMOOTHED = (
    "The moments, or the gradient of the loss, have a step near the estimate, and smoothing it failed. These standard "
    "errors ignore the step, and may be far off. Give smooth=False to see the cause, or use the bootstrap."
)


def run_with_steps(inputs: Inputs, smooth: bool | None, influence: bool) -> Estimate:
    """`run`, smoothed if the function is not ``smooth``."""
    with traced_once():
        model: Model = inputs.estimator
        reads = Reads.NOTHING if smooth is not None else _reads(*_graph(inputs))
        if smooth or smooth is None and Reads.SWITCH not in reads:
            return run(inputs, influence)
        certain = Reads.DERIVATIVE not in reads
        if certain and model.optimizer is None:
            return run(replace(inputs, estimator=replace(model, smooth=False)), influence)

        plain = run(inputs, influence)
        if certain:
            return _smoothed_after(inputs, plain, True, influence)
        stepped = _has_jumps(inputs, plain)
        if not isinstance(stepped, Tracer) and plain.ok and not stepped:
            return plain
        smoothed = _smoothed_after(inputs, plain, stepped | ~plain.ok, influence)
        better = smoothed.ok & (stepped | _has_jumps(inputs, smoothed))
        plain, smoothed = (
            replace(one, concerns=one.concerns | {"unsmoothed": Concern(stepped & ~better, _UNSMOOTHED)})
            for one in (plain, smoothed)
        )
        return _either(better, smoothed, plain)


def _either(better: Bool[Array, ""], smoothed: Estimate, plain: Estimate) -> Estimate:
    """The derivative of the ``smoothed`` one is NaN, which must not reach the ``plain`` one's."""
    if not isinstance(better, Tracer):
        return smoothed if better else plain
    undefined = derivative_only(jnp.where(better, jnp.nan, 0.0) * ravel_pytree(plain.params)[0].sum())
    smoothed = lax.stop_gradient(smoothed)
    return choose(better, replace(smoothed, params=jax.tree.map(lambda a: a + undefined, smoothed.params)), plain)


def _graph(inputs: Inputs) -> tuple[Graph, bool]:
    functions = frozen(inputs.estimator, inputs.table).functions
    return functions.get("moments", functions.get("loss")).graph, "loss" in functions


@lru_cache(32)
def _reads(graph: Graph, is_loss: bool) -> Reads:
    """That of the moments, or of the gradient of the loss."""
    params, *others = graph.examples

    def terms(params: PyTree, rest: tuple) -> list[Array]:
        return graph.flat(rest[0], jax.tree.leaves((params, *rest[1:])))

    gradient = jax.grad(lambda params, rest: as_number(terms(params, rest)))
    return reads_of(gradient if is_loss else terms, params, (graph.constants, *others))


def _smoothed_after(inputs: Inputs, plain: Estimate, needed: Array | bool, influence: bool) -> Estimate:
    """From where the plain search ended. Under ``jit`` it is compiled in any case, and takes steps if ``needed``."""
    model: Model = inputs.estimator
    most = SMOOTHED_STEPS if model.max_steps is None or model.optimizer is not None else model.max_steps
    start = jax.tree.map(
        lambda last, first: jnp.where(jnp.isfinite(last), last, first), plain.details["last"], model.init
    )
    model = replace(model, smooth=False, init=start, optimizer=None, max_steps=jnp.where(needed, most, -1))
    return run(replace(inputs, estimator=model), influence)


def _has_jumps(inputs: Inputs, estimate: Estimate) -> Bool[Array, ""]:
    return evaluate(inputs, _jumps, estimate.params, estimate.cov)


def _jumps(model: Model, sample: Sample, params: PyTree, cov: Float[Array, "all all"]) -> Bool[Array, ""]:
    """Whether any row's moments jump on a line through the estimate. Halving a stretch shrinks all but a jump."""

    def look() -> Array:
        free, rows = Free(params, model.fixed), sample.thinned(jnp.array(sample.stride_for(_ROWS)))
        theta, moments = free.part(params), model.moments_on(sample, free)
        own = np.delete(np.arange(len(cov)), model.fixed)
        errors = jnp.sqrt(jnp.diag(cov)[own])
        root = cholesky(cov[np.ix_(own, own)] / jnp.outer(errors, errors) + 1e-9 * np.eye(len(own)))
        way = _REACH * errors * (root @ np.cos(np.arange(len(own)))) / np.sqrt(len(own))

        def at(share: Array, row: PyTree) -> Float[Array, "m"]:
            return moments(theta + share * way, row).ravel()

        size = jnp.sqrt(rows.mean(lambda row: at(jnp.zeros(()), row) ** 2))

        def jumps(row: PyTree) -> Bool[Array, ""]:
            slope = jax.jacfwd(at)(jnp.zeros(()), row)

            def point(share: Array) -> tuple[Array, Array]:
                return share, (at(share, row) - share * slope) / jnp.where(size > 0, size, 1.0)

            def change(one: tuple, other: tuple) -> Array:
                return jnp.abs(one[1] - other[1]).max()

            def halve(_: int, ends: tuple) -> tuple:
                middle = point((ends[0][0] + ends[1][0]) / 2)
                return choose(change(ends[0], middle) > change(middle, ends[1]), (ends[0], middle), (middle, ends[1]))

            last = change(*lax.fori_loop(0, _HALVINGS, halve, (point(-jnp.ones(())), point(jnp.ones(())))))
            return jnp.isfinite(last) & (last > _LEAST_JUMP)

        return rows.count(jumps) > 0

    return sample.detached(look)
