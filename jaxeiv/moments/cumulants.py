"""Joint cumulants, and the linear equations that they satisfy in a regression with measurement error."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int

from jaxeiv.moments.series import convolution_matrix, monomials, multi_indices, positions


def cumulants_from_moments(moments: Float[Array, "m"], variables: int, order: int) -> Float[Array, "m"]:
    """Cumulants from raw moments, both in the order of `multi_indices`.

    The moment generating function M and its logarithm K satisfy M·K′ = M′, which is a triangular linear system.

    Examples:
        >>> import jax.numpy as jnp, jaxeiv as eiv
        >>> poisson = jnp.array([1.0, 1.0, 2.0, 5.0, 15.0])
        >>> print(eiv.moments.cumulants_from_moments(poisson, 1, 4).round(6))
        [0. 1. 1. 1. 1.]
    """
    return _cumulants(moments, variables, order)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _cumulants(moments: Float[Array, "m"], variables: int, order: int) -> Float[Array, "m"]:
    degrees = np.sum(multi_indices(variables, order), axis=1)
    scaled = solve_triangular(convolution_matrix(moments, variables, order), degrees * moments, lower=True)
    return scaled / np.maximum(degrees, 1)


@_cumulants.defjvp
def _cumulants_jvp(variables: int, order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """M·dK = dM is the same system. A Jacobian through the steps of the solution would take m³ numbers."""
    change = solve_triangular(convolution_matrix(*primals, variables, order), *tangents, lower=True)
    return _cumulants(*primals, variables, order), change * (np.arange(len(change)) > 0)


def joint_cumulants(data: ArrayLike, order: int, weights: ArrayLike | None = None) -> dict[tuple[int, ...], Array]:
    """All cumulants of the columns of ``data``, ``(n, d)``, up to ``order``, as plug-in functions of 1/n moments.

    The keys are multi-indices: with two columns, ``(1, 1)`` is the covariance and ``(3, 0)`` the first one's third
    central moment.

    Examples:
        >>> import jaxeiv as eiv
        >>> print(eiv.moments.joint_cumulants([[0.0, 1.0], [2.0, 5.0]], order=2)[1, 1])
        2.0
    """
    columns = jnp.asarray(data, dtype=float)
    columns = columns.reshape(len(columns), -1)
    variables, mean = columns.shape[1], jnp.average(columns, 0, weights)
    moments = jnp.average(jax.vmap(lambda row: monomials(row - mean, order))(columns), 0, weights)
    cumulants = cumulants_from_moments(moments, variables, order).at[1 : variables + 1].set(mean)
    return dict(zip(multi_indices(variables, order)[1:], cumulants[1:], strict=True))


def cumulant_equations(variables: int, order: int) -> Int[np.ndarray, "equations variables"]:
    """The positions of the cumulants in κ(r + e_y) = Σⱼ βⱼ κ(r + eⱼ) (Erickson, Jiang and Whited 2014).

    The variables are (x₁, …, x_p, y). There is a row for each multi-index r of order 2 to ``order - 1`` with two or
    more nonzero entries, so that no independent error takes part; lower orders come first.

    Examples:
        >>> import jaxeiv as eiv
        >>> names = eiv.moments.multi_indices(2, 3)
        >>> [[names[at] for at in equation] for equation in eiv.moments.cumulant_equations(2, 3)]
        [[(2, 1), (1, 2)]]
    """
    mixed = np.array([r for r in multi_indices(variables, order - 1) if np.count_nonzero(r) >= 2])
    return positions(mixed[:, None] + np.eye(variables, dtype=int), order)
