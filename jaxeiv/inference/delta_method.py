"""`delta`: standard errors for a function of the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.boundary.process import require_own_process
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pytrees import flat
from jaxeiv.engine.result import Estimate, Quantity
from jaxeiv.inference.common import arrays_for, is_traced, require_ok

Function = Callable[[PyTree], PyTree]


def delta(estimate: Estimate, fn: Function) -> Quantity:
    """Any JAX function of the parameters, with standard errors shaped like its value.

    Under ``jit`` and ``vmap``, a failed estimate or a function that is not finite gives NaN in place of an error.

    Examples:
        >>> import jaxeiv as eiv
        >>> estimate = eiv.estimate(eiv.OLS(), [1.0, 3.0, 2.0, 6.0], [0.0, 1.0, 2.0, 3.0])
        >>> at_two = eiv.inference.delta(estimate, lambda params: 2 * params[0] + params[1])
        >>> print(f"{at_two.value:.2f} ({at_two.se:.2f})")
        3.70 (0.64)
    """
    require_ok(estimate)
    value, jacobian = linearise(fn, estimate.params)
    if is_traced(estimate, value, jacobian):
        values, unravel = ravel_pytree(value)
        errors = jnp.sqrt(jnp.maximum(jnp.sum((jacobian @ estimate.cov) * jacobian, axis=1), 0.0))
        usable = estimate.ok & jnp.isfinite(values.sum() + jacobian.sum())
        return Quantity(*(unravel(jnp.where(usable, part, jnp.nan)) for part in (values, errors)))
    leaves, structure = jax.tree.flatten(value)
    errors = np.linalg.norm(jacobian @ root_of(estimate.cov), axis=1)
    parts = np.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return Quantity(value, structure.unflatten(p.reshape(leaf.shape) for p, leaf in zip(parts, leaves, strict=True)))


def linearise(fn: Function, params: PyTree) -> tuple[PyTree, Float[np.ndarray, "q k"]]:
    """``fn(params)`` and the Jacobian of its flattened value: NumPy arrays, unless they are traced."""
    leaves, structure = jax.tree.flatten(params)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])

    def both(theta: Array) -> tuple[Array, PyTree]:
        parts = [
            theta[end - np.size(leaf) : end].reshape(np.shape(leaf)) for leaf, end in zip(leaves, ends, strict=True)
        ]
        value = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), fn(structure.unflatten(parts)))
        if not sum(leaf.size for leaf in jax.tree.leaves(value)):
            raise InputError("the function of the parameters returned no numbers")
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(value)]), value

    require_own_process()
    theta = ravel_pytree(params)[0] if is_traced(params) else flat(params)
    try:
        reverse_only = "custom_vjp" in str(jax.make_jaxpr(both)(theta))
        differentiate = jax.jacrev if reverse_only else jax.jacfwd
        jacobian, value = jax.jit(differentiate(both, has_aux=True))(theta)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "write the function with jax.numpy, as in jax.numpy.exp; numpy, math and `if` have no derivatives"
        ) from error
    if is_traced(value, jacobian):
        return value, jacobian
    value, jacobian = jax.device_get((value, jacobian))
    if not np.isfinite(flat(value).sum() + jacobian.sum()):
        raise InputError("the function or its derivative is not finite at the estimate")
    return value, jacobian


def least_df(jacobian: Float[np.ndarray, "q k"], df: Any) -> Float[np.ndarray, "q"]:
    """For each row, the fewest degrees of freedom among the parameters that it uses."""
    xp = arrays_for(jacobian, df)
    return xp.where(jacobian != 0, xp.asarray(df)[None], np.inf).min(axis=1)


def root_of(cov: Any) -> Float[np.ndarray, "k r"]:
    """L for which LL' is ``cov``, with as many columns as its rank. Tests on L keep digits that squaring would lose.

    If ``cov`` is traced, columns of zeros make L square.
    """
    xp = arrays_for(cov)
    cov = xp.asarray(cov)
    scale = xp.sqrt(xp.where(xp.diag(cov) > 0, xp.diag(cov), 1.0))
    values, vectors = xp.linalg.eigh(cov / xp.outer(scale, scale))
    kept = values > 1e-14 * values[-1]
    root = scale[:, None] * vectors * xp.sqrt(xp.where(kept, values, 0.0))[None]
    return root if is_traced(root) else root[:, kept]
