"""Users' parameters and moments, which may be any pytrees."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.checks import as_array
from jaxeiv.engine.errors import InputError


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


def real_parts(tree: PyTree) -> tuple[Float[Array, "m"], Callable[[Array], PyTree]]:
    """The entries as one real vector, with the imaginary parts of complex ones last, and the way back."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    imaginary = [leaf.imag.astype(float) if jnp.iscomplexobj(leaf) else None for leaf in leaves]
    flat, unravel = ravel_pytree(([leaf.real.astype(float) for leaf in leaves], imaginary))

    def restore(flat: Array) -> PyTree:
        pairs = zip(*unravel(flat), strict=True)
        return jax.tree.unflatten(structure, [re if im is None else jax.lax.complex(re, im) for re, im in pairs])

    return flat, restore
