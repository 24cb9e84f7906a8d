"""The slopes of demand and supply, with no instruments.

Every observed variable shifts both curves, so none is an instrument. But demand shocks are larger when income is
high, and supply shocks when it rains. Where one curve jumps about more, the data trace out more of the other. The data
are simulated.

Run ``python examples/supply_and_demand.py``.
"""

import jax
import numpy as np
import pandas as pd

import jaxeiv as eiv

draw = eiv.simulate.supply_and_demand(jax.random.key(0), 5000)
markets = pd.DataFrame(np.asarray(draw.inputs["controls"]), columns=["income", "rain", "wage"])
markets["quantity"], markets["price"] = np.asarray(draw.y), np.asarray(draw.x)

# Demand slopes down, which says that the first equation is demand and the second is inverse supply.
fit = eiv.fit("quantity ~ me(price) + income + rain + wage", markets, eiv.LewbelSystem(branch="negative"))
print(fit)


def least_squares(outcome, regressor):
    columns = markets.assign(one=1.0)[[regressor, "income", "rain", "wage", "one"]]
    return np.linalg.lstsq(columns, markets[outcome], rcond=None)[0][0]


slopes = pd.DataFrame({"truth": np.asarray(draw.truth), "estimate": fit.params, "std_error": fit.bse})
slopes = slopes.loc[["quantity~price", "price~quantity"]]
slopes["least squares"] = [least_squares("quantity", "price"), least_squares("price", "quantity")]
print(slopes.round(3))
