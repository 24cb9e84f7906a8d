"""Two variables that cause each other."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxeiv.simulate.draw import Draw, standard_gamma


def supply_and_demand(
    key: PRNGKeyArray,
    n: int,
    slopes: tuple[float, float] = (-0.8, 0.5),
    heteroskedasticity: float = 0.4,
    common: float = 0.5,
    skewed: bool = False,
) -> Draw:
    """Quantity ``y`` and price ``x``, with three standard normal controls that all shift both curves.

    Demand is ``y = slopes[0] x + c₁ + 0.5c₂ − 0.3c₃ + 2 + ε₁``, and inverse supply is
    ``x = slopes[1] y + 0.4c₁ − 0.6c₂ + 0.8c₃ + 1 + ε₂``. Each ``εⱼ = common U + exp(heteroskedasticity cⱼ) Vⱼ``, where
    ``U`` and ``Vⱼ`` are standard normals, or with ``skewed`` standardised gammas of shape 4.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.supply_and_demand(jax.random.key(0), 1000)
        >>> draw.x.shape, list(draw.inputs), draw.truth.tolist()
        ((1000,), ['controls'], [-0.8, 1.0, 0.5, -0.3, 2.0, 0.5, 0.4, -0.6, 0.8, 1.0])
    """
    control_key, shock_key = jax.random.split(key)
    controls = jax.random.normal(control_key, (n, 3))
    shocks = standard_gamma(shock_key, 4.0, (n, 3)) if skewed else jax.random.normal(shock_key, (n, 3))
    errors = common * shocks[:, 2:] + jnp.exp(heteroskedasticity * controls[:, :2]) * shocks[:, :2]
    equations = jnp.array([[slopes[0], 1.0, 0.5, -0.3, 2.0], [slopes[1], 0.4, -0.6, 0.8, 1.0]])
    demand, supply = (controls @ equations[:, 1:-1].T + equations[None, :, -1] + errors).T
    y = (demand + slopes[0] * supply) / (1 - slopes[0] * slopes[1])
    return Draw(y, slopes[1] * y + supply, {"controls": controls}, equations.ravel())
