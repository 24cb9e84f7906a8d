"""What it takes to reproduce Ben-Moshe's (2020) Tables 1 and 2: python benchmarks/studies/ben_moshe_tables.py [DRAWS].

His estimator is written here in plain NumPy, from equations (3), (4) and (30). Each cell is the standard deviation of
the first slope, and in parentheses its interquartile range over 1.349, which outlying draws do not move.
"""

import sys
from functools import partial

import jax
import numpy as np
from scipy import optimize

import jaxeiv as eiv

# By the number of mismeasured regressors and of rows: his standard deviations of IGMM and of order 5.
PUBLISHED = {(2, 500): (0.15, 0.16), (2, 1000): (0.13, 0.13), (1, 1000): (0.15, 0.11)}


def igmm(y, x, controls, start, nodes, weights="corrected", from_least_squares=False):
    design, columns = np.column_stack([controls, np.ones(len(y))]), np.column_stack([x, y])
    columns = columns - design @ np.linalg.lstsq(design, columns)[0]
    a, b = (columns[:, which] for which in np.triu_indices(len(start) + 1, 1))
    covariance, factors = (a * b).mean(0), np.stack([np.ones_like(a), a, b, a * b]) / len(y)

    def means(slopes):
        """exp(iv(b′x − y)) by node and row, and its means times 1, A, B and AB for each pair of columns."""
        angle = np.outer(nodes, columns @ np.append(slopes, -1))
        cosine, sine = np.cos(angle), np.sin(angle)
        return (cosine + 1j * sine)[..., None], *(cosine @ factors + 1j * (sine @ factors))[:, :, None]

    wave, one, of_a, of_b, of_ab = means(start)
    if weights == "corrected":
        tilted = (a - of_a / one) * (b - of_b / one) - of_ab / one + of_a * of_b / one**2
        terms = a * b - wave / one * tilted
        terms = np.concatenate([terms.real, terms.imag], axis=-1)
    else:
        terms = wave * (of_b * a + of_a * b + a * b + of_ab * one - 2 * of_a * of_b) / one**2
    terms = terms - terms.mean(1, keepdims=True)
    root = np.eye(a.shape[1]) if weights == "identity" else np.linalg.inv(np.linalg.cholesky(terms.mT @ terms.conj()))

    def residual(slopes):
        _, one, of_a, of_b, of_ab = means(slopes)
        gap = (covariance - of_ab / one + of_a * of_b / one**2).mT
        if weights == "corrected":
            return (root @ np.concatenate([gap.real, gap.imag], axis=1)).ravel()
        return (root @ gap).ravel().view(float)

    begin = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0] if from_least_squares else start
    return optimize.least_squares(residual, begin, method="lm", xtol=1e-4, ftol=1e-6).x[0]


VARIANTS = {
    "IGMM": igmm,
    "IGMM, started from OLS": partial(igmm, from_least_squares=True),
    "IGMM, the weights that A.5 prints": partial(igmm, weights="printed"),
    "IGMM, identity weights": partial(igmm, weights="identity"),
}


def slopes_by_variant(p, n, cholesky, draws):
    """Draws in which order 5 fails give NaN for every variant."""
    simulate = jax.jit(partial(eiv.simulate.ben_moshe, n=n, mismeasured=p, cholesky=cholesky))
    variants, rng, found = VARIANTS if cholesky else {"IGMM": igmm}, np.random.default_rng(0), []
    for key in jax.random.split(jax.random.key(0), draws):
        y, x, inputs, _ = jax.device_get(simulate(key))
        start, nodes = np.asarray(eiv.estimate(eiv.Cumulant(5), y, x, **inputs).params)[:p], rng.normal(size=50)
        each = (fn(y, x, inputs["controls"], start, nodes) for fn in variants.values())
        found.append([start[0], *each] if np.isfinite(start).all() else [np.nan] * (1 + len(variants)))
    return dict(zip(["Order 5", *variants], np.transpose(found), strict=True))


def cell(slopes):
    failed = f", {np.isnan(slopes).sum()} failed" * bool(np.isnan(slopes).any())
    return f"{np.nanstd(slopes):.3f} ({np.ptp(np.nanpercentile(slopes, [25, 75])) / 1.349:.3f}){failed}"


def main(draws=300):
    print("| Estimator | Root |", " | ".join(f"{p} mismeasured, n = {n:,}" for p, n in PUBLISHED), "|")
    print("|---" * (2 + len(PUBLISHED)) + "|")
    for at, name in enumerate(["IGMM", "Order 5"]):
        print(f"| {name} | His tables |", " | ".join(f"{pair[at]:.2f}" for pair in PUBLISHED.values()), "|")
    for root in "Symmetric", "Cholesky":
        columns = [slopes_by_variant(p, n, root == "Cholesky", draws) for p, n in PUBLISHED]
        for name in columns[0]:
            print(f"| {name} | {root} |", " | ".join(cell(column[name]) for column in columns), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
