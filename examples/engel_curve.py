"""An Engel curve for food when total spending is measured with error.

Households report two weeks of spending, a noisy measure of what they usually spend, so least squares finds a curve
that is too flat. Income predicts usual spending, and a second diary measures it again: either one corrects the
curve. The data are simulated.

Run ``python examples/engel_curve.py``. It writes ``engel_curve.png``.
"""

import numpy as np
import pandas as pd

import jaxeiv as eiv

TRUTH = np.polynomial.Polynomial([-0.6, 0.46, -0.055])  # the share of food, by the logarithm of usual spending

rng = np.random.default_rng(0)
n = 5000
log_income, children = rng.uniform(4.5, 6.5, n), rng.integers(0, 4, n)
usual = 1.0 + 0.8 * log_income + 0.03 * children + 0.2 * rng.normal(size=n)
survey = pd.DataFrame(
    {
        "food": TRUTH(usual) + 0.02 * children + 0.03 * rng.normal(size=n),
        "log_spending": usual + 0.25 * rng.normal(size=n),
        "second_diary": usual - 0.05 + 0.25 * rng.normal(size=n),  # people report less the second time
        "log_income": log_income,
        "children": children,
    }
)

formula = "food ~ me(log_spending) + children"
fits = {
    "Income as instrument": eiv.fit(formula, survey, eiv.Polynomial(2), instruments="log_income"),
    "Second diary": eiv.fit(formula, survey, eiv.Polynomial(2), replicate="second_diary"),
}
print(fits["Income as instrument"])

x = survey["log_spending"]
naive = np.linalg.lstsq(np.column_stack([x, x**2, children, np.ones(n)]), survey["food"], rcond=None)[0]
columns = {"Truth": [*TRUTH.coef[1:], 0.02, TRUTH.coef[0]], "Least squares": naive}
print(pd.DataFrame(columns | {name: fit.params for name, fit in fits.items()}).round(3))

eiv.plots.curve(fits).figure.savefig("engel_curve.png", dpi=150)
