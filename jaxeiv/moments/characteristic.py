"""Second derivatives of the empirical log characteristic function (Ben-Moshe 2020)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from jaxeiv.engine.rows.trigonometry import cos_sin


def tilted_covariance(
    characteristic: Complex[Array, "..."], a: Complex[Array, "..."], b: Complex[Array, "..."], ab: Complex[Array, "..."]
) -> Complex[Array, "..."]:
    """T(s), the covariance of two columns A and B of z under the complex weights exp(i s′z)/φ(s).

    It is minus the second derivative of log φ by those columns' entries of s. The arguments broadcast.

    Args:
        characteristic: φ(s), the mean of exp(i s′z).
        a: The mean of exp(i s′z)·A.
        b: The mean of exp(i s′z)·B.
        ab: The mean of exp(i s′z)·A·B.

    Examples:
        >>> import numpy as np, jaxeiv as eiv
        >>> z = np.array([-1.0, 1.0])
        >>> means = [np.mean(np.exp(0.5j * z) * factor) for factor in (1, z, z, z * z)]
        >>> print(eiv.moments.tilted_covariance(*means).real.round(4))  # 1/cos² s
        1.2984
    """
    reciprocal = 1 / characteristic
    return (ab - a * b * reciprocal) * reciprocal


def log_cf_hessian(data: ArrayLike, points: ArrayLike, weights: ArrayLike | None = None) -> Complex[Array, "... d d"]:
    """The Hessian of s ↦ log mean(exp(i s′row)) for ``data``, ``(n, d)``, at ``points``, ``(..., d)``.

    Examples:
        >>> import jaxeiv as eiv
        >>> print(eiv.moments.log_cf_hessian([[-1.0], [1.0]], [0.5]).real.round(4))  # that of log cos s is -1/cos² s
        [[-1.2984]]
    """
    rows, points = jnp.asarray(data, dtype=float), jnp.asarray(points, dtype=float)
    rows = rows - jnp.average(rows, 0, weights, keepdims=True)
    cosine, sine = cos_sin(points @ rows.T)
    factors = jnp.column_stack([jnp.ones(len(rows)), rows])
    weighted = factors if weights is None else factors * jnp.asarray(weights)[:, None]
    sums = jnp.tensordot(cosine + 1j * sine, weighted[:, :, None] * factors[:, None], 1)
    return -tilted_covariance(sums[..., :1, :1], sums[..., 1:, :1], sums[..., :1, 1:], sums[..., 1:, 1:])
