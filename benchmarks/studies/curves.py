"""Bias, standard deviation and coverage of WangHsiao and Sieve, and how often their warnings fire.

Run ``python benchmarks/studies/curves.py [draws]``. It prints two tables, and exits with 1 if a target is missed.
"""

import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxeiv as eiv
from jaxeiv import simulate

N = 2000
DRAWS = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
START = {"a": 1.0, "b": 1.0, "c": 0.0}
estimate = eqx.filter_jit(eiv.estimate)  # on its own, a sample this small is compiled for a quick start, not many runs


def bump(x, params):
    return params["a"] * jnp.exp(-params["b"] * (x - params["c"]) ** 2)


def logistic(x, params):
    return params["a"] / (1 + jnp.exp(-params["b"] * (x - params["c"])))


def logit(x, params):
    return jax.nn.sigmoid(params["a"] + params["b"] * x)


def exponential(x, params):
    return params["a"] * jnp.exp(params["b"] * x)


def useless(design):
    """The design with an instrument that belongs to other rows."""

    def draw(key, n):
        data = design(key, n)
        return data._replace(inputs={"instruments": data.inputs["instruments"][::-1]})

    return draw


# Each with the largest standard deviations and the least coverage that will do.
ACCURACY = [
    (eiv.WangHsiao(bump, START), simulate.bump_curve, 1.15 * np.array([0.066, 0.041, 0.036]), 0.90),
    (eiv.Sieve(bump, START), simulate.bump_curve, 1.15 * np.array([0.060, 0.035, 0.033]), 0.92),
    (eiv.Sieve(logistic, START), simulate.logistic_curve, 1.15 * np.array([0.022, 0.086, 0.047]), 0.92),
    (eiv.Sieve(logit, {"a": 0.0, "b": 1.0}), simulate.logit_curve, 1.15 * np.array([0.10, 0.14]), 0.92),
]
WARNINGS = [
    (eiv.WangHsiao(logistic, START), "logistic", simulate.logistic_curve, "does_not_die_out"),
    (eiv.Sieve(exponential, {"a": 0.5, "b": 0.1}), "exponential", simulate.exponential_curve, "unidentified[a]"),
    (eiv.WangHsiao(bump, START), "bump, useless instrument", useless(simulate.bump_curve), "weak"),
    (eiv.Sieve(logistic, START), "logistic, useless instrument", useless(simulate.logistic_curve), "weak"),
]


def study(estimator, design, draws):
    """The estimates of all the draws, stacked, and the truth."""
    generate, fits = jax.jit(partial(design, n=N)), []
    for key in jax.random.split(jax.random.key(0), draws):
        draw = generate(key)
        fits.append(jax.device_get(estimate(estimator, draw.y, draw.x, **draw.inputs)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *fits), np.asarray(draw.truth)


def listed(values, digits):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def accuracy(estimator, design, most_spread, least_coverage, skewed):
    fits, truth = study(estimator, partial(design, skewed=skewed), DRAWS)
    params, bse = (np.column_stack(jax.tree.leaves(tree))[fits.ok] for tree in (fits.params, fits.bse))
    table = eiv.inference.monte_carlo_table(fits, truth)
    spread, failed, warned = table.std_dev, table.failed.max() / DRAWS, table.warned.max() / DRAWS
    bias, coverage = table.bias / spread, np.mean(np.abs(params - truth) < 1.96 * bse, axis=0)
    overid = fits.diagnostics.get("overid")
    rejects = "" if overid is None else f"{np.mean(overid.pvalue < 0.05):.1%}"
    print(
        f"| `{estimator}` | {estimator.g.__name__} | {'skewed' if skewed else 'normal'} | {listed(bias, 2)} "
        f"| {listed(spread, 3)} | {listed(coverage, 3)} | {rejects} | {failed:.1%} | {warned:.1%} |",
        flush=True,
    )
    good = (np.abs(bias) < 0.5) & (spread <= most_spread) & (coverage >= least_coverage) & (coverage <= 0.98)
    return good.all() and failed < 0.01


def warns(estimator, name, design, concern):
    fits, _ = study(estimator, design, DRAWS // 5)
    share = np.mean(fits.concerns[concern].raised)
    print(f"| `{estimator}` | {name} | `{concern}` | {share:.1%} | {np.mean(~fits.ok):.1%} |", flush=True)
    return share >= 0.95


print("| Estimator | Curve | u | Bias / s.d. | S.d. | Coverage | `overid` rejects | Failed | Warned |")
print("|---" * 9 + "|")
met = [accuracy(*case, skewed) for case in ACCURACY for skewed in (False, True)]
print("\n| Estimator | Design | Concern | Raised | Failed |\n" + "|---" * 5 + "|")
met += [warns(*case) for case in WARNINGS]
sys.exit(0 if all(met) else 1)
