"""``fixed=``: some parameters stay at their starting values, and a search sees only the others."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.boundary.labels import is_labelled
from jaxeiv.engine.errors import InputError

Positions = tuple[int, ...]  # among the flattened parameters


class Free:
    """The parameters that are not ``fixed``. They are a vector, or a pytree like ``init`` if none is fixed."""

    def __init__(self, init: PyTree, fixed: Positions = ()) -> None:
        (self._flat, self._unravel), self._fixed = ravel_pytree(init), fixed
        self._free = np.delete(np.arange(len(self._flat)), fixed)
        self.start = self.part(init) if fixed else init

    def part(self, whole: PyTree) -> Float[Array, "k"]:
        """The free entries of a pytree like ``init``."""
        return ravel_pytree(whole)[0][self._free] if self._fixed else ravel_pytree(whole)[0]

    def whole(self, free: PyTree, others: float | None = None) -> PyTree:
        """A pytree like ``init``, which has the starting values or ``others`` in the fixed entries."""
        theta = ravel_pytree(free)[0]
        if self._fixed:
            theta = (self._flat if others is None else jnp.full_like(self._flat, others)).at[self._free].set(theta)
        return self._unravel(theta)

    def taken_by(self, fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """A function whose first argument is like ``init``, as one of the free parameters."""
        return (lambda free, *args: fn(self.whole(free), *args)) if self._fixed else fn

    def covariance(self, of_free: Float[Array, "k k"]) -> Float[Array, "all all"]:
        """With zeros for the fixed parameters."""
        if not self._fixed:
            return of_free
        return jnp.zeros((len(self._flat),) * 2).at[np.ix_(self._free, self._free)].set(of_free)


def fixed_positions(fixed: PyTree, params: PyTree, init: PyTree) -> Positions:
    """Check ``fixed`` against ``params``, which `as_parameters` made of the user's ``init``."""
    if fixed is None:
        return ()
    if is_labelled(init) and init.ndim == 1 and eqx.is_array(params) and _has_names(fixed):
        marks = _marks(fixed, [(name, 0.0) for name in init.index], "fixed")
    else:
        marks = _marks_like(fixed, params, "fixed")
    if all(marks):
        raise InputError("fixed leaves no parameter to estimate")
    return tuple(np.flatnonzero(marks).tolist())


def _has_names(fixed: Any) -> bool:
    return isinstance(fixed, Mapping) or is_labelled(fixed)


def _marks(fixed: Any, named: list[tuple[Any, PyTree]], path: str) -> list[bool]:
    """By name. A name that is left out is free."""
    given = dict(fixed.items())
    if unknown := [name for name in given if name not in dict(named)]:
        raise InputError(f"{path} names {unknown[0]!r}, but init has no such parameter")
    return [mark for name, part in named for mark in _marks_like(given.get(name), part, f"{path}[{name!r}]")]


def _marks_like(fixed: Any, params: PyTree, path: str) -> list[bool]:
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(fixed)):
        raise InputError("fixed decides how many parameters there are, so it cannot be traced; give plain booleans")
    if fixed is None or isinstance(fixed, bool) or eqx.is_array(fixed) and fixed.shape == () and fixed.dtype == bool:
        return [bool(fixed)] * sum(np.size(leaf) for leaf in jax.tree.leaves(params))
    if jax.tree_util.all_leaves([params]):
        if (marks := np.asarray(fixed)).dtype == bool and marks.shape == np.shape(params):
            return marks.ravel().tolist()
    elif isinstance(params, Mapping):
        if _has_names(fixed):
            children = jax.tree.leaves_with_path(params, is_leaf=lambda node: node is not params)
            return _marks(fixed, [(key.key, part) for (key,), part in children], path)
    elif not _has_names(fixed):
        parts = eqx.tree_flatten_one_level(params)[0]
        given = list(fixed) if eqx.is_array(fixed) and fixed.ndim else eqx.tree_flatten_one_level(fixed)[0]
        if len(given) == len(parts):
            return [mark for i, part in enumerate(parts) for mark in _marks_like(given[i], part, f"{path}[{i}]")]
    raise InputError(f"{path} must hold True or False for each parameter, in the shape that init has there")
