"""Rewrites of a traced program that make its passes over the rows faster on a CPU. None of them changes a result.

They come after differentiation, so they also reach the reverse passes, and users' moments and estimators.
"""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from jaxeiv.core.tuning.jaxprs import live
from jaxeiv.core.tuning.passes import merge_passes


def _function(jaxpr: Jaxpr) -> Callable[[tuple[list, list]], list[Array]]:
    return lambda inputs: jaxpr_as_fun(ClosedJaxpr(jaxpr, inputs[0]))(*inputs[1])


def tuned(fn: Callable[[PyTree], PyTree], arrays: PyTree, traced: bool) -> PyTree:
    """``fn(arrays)``, by the rewritten program. A caller's derivatives go through the original one.

    ``traced`` says that the call is inside a caller's transformation, which may be ``vmap``.
    """
    closed, result = jax.make_jaxpr(fn, return_shape=True)(arrays)
    plain = live(closed.jaxpr)
    try:
        fast = plain if plain.effects else merge_passes(plain)  # effects, such as a debug print, keep their order
    except Exception as error:  # a user's function may hold any operation at all
        warnings.warn(f"this fit could not be tuned for a CPU, and will be slower: {error!r}", RuntimeWarning, 2)
        fast = plain

    # A fit of its own stays in the cache, and ends when it has converged. Several devices may share a batch instead.
    one_by_one = traced and jax.device_count() == 1 and not plain.effects
    run = eqx.filter_custom_jvp(sequential_vmap(_function(fast)) if one_by_one else _function(fast))
    # The value comes from `run` in a derivative too, since JAX needs vmap to batch it alike in both.
    run.def_jvp(lambda primals, tangents: (run(*primals), eqx.filter_jvp(_function(plain), primals, tangents)[1]))
    return jax.tree.unflatten(jax.tree.structure(result), run((list(closed.consts), jax.tree.leaves(arrays))))
