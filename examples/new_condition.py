"""Set a moment condition of your own beside IGMM, in a Monte Carlo study of Ben-Moshe's design.

If the errors are symmetric, the sine of the residual at the true slope is uncorrelated with x², xy and y². IGMM does
not assume that. Does the assumption buy precision, and what does it cost when it is wrong?
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxeiv as eiv

DRAWS, ROWS = 200, 1000


def symmetric(slopes, row, node):
    """One row's conditions at a node. The row is net of the controls."""
    x, y = row.x[0], row.y
    return jnp.array([x * x, x * y, y * y]) * jnp.sin(node.v * (y - row.x @ slopes))


# Without a shift there is one line of nodes. The new condition ignores where a line starts, so it needs no more.
estimators = {"IGMM": eiv.IGMM(), "symmetric": eiv.IGMM(shift=0, moments=symmetric)}


@jax.jit
@jax.vmap
def study(key, skew):
    """Both estimates from one data set, whose equation has a further error of ``skew`` times an exponential one."""
    design, further = jax.random.split(key)
    draw = eiv.simulate.ben_moshe(design, ROWS)
    y = draw.y + skew * (jax.random.exponential(further, (ROWS,)) - 1)
    return {name: eiv.estimate(one, y, draw.x, **draw.inputs) for name, one in estimators.items()}, draw.truth


keys, tables = jax.random.split(jax.random.key(0), DRAWS), {}
for errors, skew in {"Normal": 0.0, "Skewed": 1.5}.items():
    estimates, truth = study(keys, np.full(DRAWS, skew))
    tables[errors] = eiv.inference.monte_carlo_table(estimates, truth).loc["params[0]"]
    print(f"{errors} errors: the slope on the mismeasured regressor", tables[errors].round(3), "", sep="\n")
