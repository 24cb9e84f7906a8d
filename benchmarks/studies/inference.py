"""Coverage of confidence sets without identification, of bounds, and the size of the difference test.

Run ``python benchmarks/studies/inference.py [draws]``. It exits with 1 if a figure misses its target.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxeiv as eiv
from jaxeiv import inference, simulate
from jaxeiv.engine.estimate import prepare

N = 1000
INVERTED = 36  # draws on which the whole set is computed too
DRAWS = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
KEYS = jax.random.split(jax.random.key(0), DRAWS)


def simulated(fn, design):
    """``fn`` of every draw, vectorised in batches."""
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(lambda key: fn(design(key, N)), keys, batch_size=50))(KEYS))


def pick(tree, draw):
    return jax.tree.map(lambda leaf: leaf[draw], tree)


def coverage(estimator, design, name):
    """The set holds the truth exactly when the test accepts it, so most draws need no inversion."""

    def at_truth(draw):
        sample, _ = prepare(estimator, draw.y, draw.x, **draw.inputs).sample()
        return estimator.slope_test(sample)(draw.truth[:1]).pvalue, draw

    pvalues, draws = simulated(at_truth, design)
    # The draws nearest to the threshold are the hardest to get right.
    checked, agree, unbounded = np.argsort(np.abs(pvalues - 0.05))[:INVERTED], 0, 0
    for number in checked:
        draw = pick(draws, number)
        found = inference.conf_set(estimator, draw.y, draw.x, **draw.inputs)
        agree += any(low <= draw.truth[0] <= high for low, high in found) == (pvalues[number] >= 0.05)
        unbounded += bool(np.isinf(found).any())
    covered = np.mean(pvalues >= 0.05)
    print(f"conf_set, {estimator}, {name}: covers {covered:.3f}; of {len(checked)} sets", end=" ")
    print(f"{agree} agree with the test and {unbounded} are unbounded", flush=True)
    return covered >= 0.93 and agree == len(checked)


def no_measurement_error(key, n):
    """Errors are heteroskedastic and clustered in fives, so no estimator here is efficient."""
    control, instrument, own, noise, shared, shock = jax.random.normal(key, (6, n))
    cluster = jnp.arange(n) // 5
    x = control + 0.5 * instrument + jnp.exp(control / 2) * (own + shared[cluster]) / 2
    y = 1 + x + control + jnp.exp(instrument / 3) * (noise + shock[cluster])
    return simulate.Draw(y, x, {"controls": control, "instruments": instrument}, jnp.ones(3))


def differences():
    cluster = np.arange(N) // 5

    def estimates(draw):
        fit = partial(eiv.estimate, y=draw.y, x=draw.x, cluster=cluster, influence=True)
        controls = draw.inputs["controls"]
        return {
            "OLS": fit(eiv.OLS(), controls=controls),
            "IV": fit(eiv.IV(), **draw.inputs),
            "Lewbel": fit(eiv.Lewbel(), controls=controls),
        }

    batch, met = simulated(estimates, no_measurement_error), True
    for a, b in [("IV", "OLS"), ("Lewbel", "OLS"), ("Lewbel", "IV")]:
        tests = [inference.difference_test(*pick((batch[a], batch[b]), draw), cluster=cluster) for draw in range(DRAWS)]
        rejected = np.mean([test.pvalue < 0.05 for test in tests])
        print(f"difference_test, {a} and {b}: rejects {rejected:.3f}", flush=True)
        met &= 0.03 <= rejected <= 0.08
    return met


def bounds():
    draws, (low, high) = simulated(lambda draw: draw, simulate.lewbel), (0.9736, 1.0252)  # in the population
    found = [inference.bounds(0.5, one.y, one.x, **one.inputs) for one in map(partial(pick, draws), range(DRAWS))]
    covered = np.mean([one.conf_low[0] <= low and high <= one.conf_high[0] for one in found])
    print(f"bounds(0.5), Lewbel's design: the limits cover the whole set in {covered:.3f}", flush=True)
    return covered >= 0.93


if __name__ == "__main__":
    print(f"{DRAWS:,} draws of {N:,} rows, at the 5% level")
    results = [
        differences(),
        bounds(),
        coverage(eiv.Lewbel(), partial(simulate.lewbel, heteroskedasticity=0.0), "homoskedastic errors"),
        *(coverage(one, simulate.normal, "normal regressor") for one in (eiv.Cumulant(3), eiv.Cumulant(4), eiv.IGMM())),
    ]
    sys.exit(not all(results))
