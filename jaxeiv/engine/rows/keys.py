"""Random keys among the data. They go through the engine as integers, and are keys again in the user's function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxeiv.engine.errors import InputError

_KIND = "threefry2x32"  # JAX's default, and the only kind whose draws under vmap each depend on their own key alone


class Keys(eqx.Module):
    """The integers of keys, which were either ``typed`` or the plain arrays of ``jax.random.PRNGKey``."""

    integers: Array
    typed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, keys: Array) -> "Keys":
        if keys.dtype != jax.eval_shape(lambda: jax.random.key(0, impl=_KIND)).dtype:
            raise InputError(f'keys in the data must be of the default kind, jax.random.key(seed, impl="{_KIND}")')
        return cls(jax.random.key_data(keys), True)

    def restored(self) -> Array:
        integers = self.integers.astype(jnp.uint32)
        return jax.random.wrap_key_data(integers, impl=_KIND) if self.typed else integers


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def with_raw_keys(rows: PyTree, trace: Callable[[PyTree], object]) -> PyTree:
    """``rows`` with each array of ``uint32`` pairs as `Keys`, if ``trace`` cannot take them as ordinary integers."""

    def changed(change: Callable[[Array], Any]) -> PyTree:
        return jax.tree.map(lambda leaf: change(leaf) if _may_be_keys(leaf) else leaf, rows, is_leaf=_is_keys)

    if not any(map(_may_be_keys, jax.tree.leaves(rows, is_leaf=_is_keys))):
        return rows
    try:
        trace(changed(lambda pairs: jax.ShapeDtypeStruct(pairs.shape, np.int64)))
    except TypeError:
        return changed(lambda pairs: Keys(pairs, False))
    return rows


def taking_keys(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """``fn(params, row, ...)`` for a row that may hold `Keys`."""

    def on_row(params: PyTree, row: PyTree, *node: Array) -> PyTree:
        row = jax.tree.map(lambda leaf: leaf.restored() if _is_keys(leaf) else leaf, row, is_leaf=_is_keys)
        return fn(params, row, *node)

    return on_row


def _is_keys(node: Any) -> bool:
    return isinstance(node, Keys)


def _may_be_keys(leaf: Any) -> bool:
    return not _is_keys(leaf) and leaf.dtype == np.uint32 and leaf.ndim > 1 and leaf.shape[-1] == 2
