"""Users' parameters, data and moments, which may be any pytrees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.core.checks import as_array
from jaxeiv.core.errors import InputError


def as_parameters(init: PyTree) -> PyTree:
    """Starting values with every leaf an array of floats, so that new values compile nothing."""
    params = jax.tree.map(lambda leaf: as_array("init", leaf).astype(float), init)
    if not sum(leaf.size for leaf in jax.tree.leaves(params)):
        raise InputError("init holds no parameters; give a starting value for each, such as {'a': 1.0, 'b': 0.5}")
    return params


def leaf_labels(params: PyTree) -> list[str]:
    """A label for each flattened parameter, such as ``beta[0]``; ``params[0]`` and so on where they have no names."""
    labels = []
    for path, leaf in jax.tree.leaves_with_path(params):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not name or name[0].isdigit():
            name = "params" + jax.tree_util.keystr(path)
        labels += [name + (str(list(index)) if index else "") for index in np.ndindex(np.shape(leaf))]
    return labels


def as_rows(data: Any) -> PyTree:
    """A pytree of arrays with the same number of rows. A data frame becomes a dict of its numeric columns."""
    if hasattr(data, "columns") and not isinstance(data, tuple):
        data = _numeric_columns(data)
    leaves, structure = jax.tree.flatten_with_path(data)
    names = ["data" + jax.tree_util.keystr(path) for path, _ in leaves]
    arrays = [as_array(name, leaf, "biufc") for name, (_, leaf) in zip(names, leaves, strict=True)]
    if not arrays:
        raise InputError("the data hold no arrays")
    for name, array in zip(names, arrays, strict=True):
        if array.ndim == 0:
            raise InputError(f"{name} is a single number; the data must be arrays with rows first, not lists")
        if len(array) != len(arrays[0]):
            raise InputError(f"{name} has {len(array)} rows, but {names[0]} has {len(arrays[0])}")
    return jax.tree.unflatten(structure, arrays)


@jax.tree_util.register_pytree_node_class
class _FrameRow(dict):
    """A data frame's numeric columns, with a plain error for any other name."""

    def __missing__(self, name: Any) -> Any:
        raise InputError(f"the data have no numeric column {name!r}; they have {', '.join(map(str, self))}")

    def tree_flatten(self) -> tuple[list, tuple]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, columns: list) -> "_FrameRow":
        return cls(zip(names, columns, strict=True))


def _numeric_columns(table: Any) -> _FrameRow:
    import narwhals

    try:
        frame = narwhals.from_native(table, eager_only=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"the data frame cannot be read: {error}") from None
    columns = _FrameRow()
    for name, dtype in frame.schema.items():
        if dtype.is_numeric() or dtype == narwhals.Boolean:
            whole = (dtype.is_integer() or dtype == narwhals.Boolean) and not frame[name].null_count()
            columns[name] = frame[name].cast(narwhals.Int64 if whole else narwhals.Float64).to_numpy()
    return columns


def real_parts(tree: PyTree) -> tuple[Float[Array, "m"], Callable[[Array], PyTree]]:
    """The entries as one real vector, with the imaginary parts of complex ones last, and the way back."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    imaginary = [leaf.imag.astype(float) if jnp.iscomplexobj(leaf) else None for leaf in leaves]
    flat, unravel = ravel_pytree(([leaf.real.astype(float) for leaf in leaves], imaginary))

    def restore(flat: Array) -> PyTree:
        pairs = zip(*unravel(flat), strict=True)
        return jax.tree.unflatten(structure, [re if im is None else jax.lax.complex(re, im) for re, im in pairs])

    return flat, restore
