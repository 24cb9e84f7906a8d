"""Plain NumPy versions of what `Cumulant` and `IGMM` compute, which share no code with them."""

import itertools
import math

import numpy as np


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for i, block in enumerate(rest):
            yield [*rest[:i], [items[0], *block], *rest[i + 1 :]]


def cumulant(columns, which, shares):
    """The joint cumulant of the columns numbered ``which``, as a sum over set partitions."""
    return sum(
        (-1) ** (len(blocks) - 1)
        * math.factorial(len(blocks) - 1)
        * math.prod((shares * math.prod(columns[..., j] for j in block)).sum(-1) for block in blocks)
        for blocks in partitions(list(which))
    )


def partialled(y, x, controls, shares):
    """The residuals of (x, y) on the controls and 1, for each row of ``shares``."""
    design, targets = np.column_stack([controls, np.ones(len(y))]), np.column_stack([x, y])
    weighted = design.T * shares[..., None, :]
    return targets - design @ np.linalg.solve(weighted @ design, weighted @ targets)


def cumulant_estimate(y, x, controls, order, weights=None):
    """Iterated minimum distance: slopes, first-order standard errors and J. Influences come from complex steps."""
    n, p = x.shape
    shares = (1 + 1e-20j * np.eye(n)) * (1.0 if weights is None else weights)
    shares /= shares.sum(1, keepdims=True)
    columns = partialled(y, x, controls, shares)
    every = (r for size in range(2, order) for r in itertools.combinations_with_replacement(range(p + 1), size))
    cross = np.array([[cumulant(columns, (*r, j), shares) for j in range(p + 1)] for r in every if len(set(r)) > 1])
    cross, influence, slopes = cross[..., 0].real, cross.imag * 1e20, np.zeros(p)
    for _ in range(500):
        terms = np.append(-slopes, 1) @ influence
        weight = np.linalg.inv(terms @ terms.T)
        bread = np.linalg.inv(cross[:, :p].T @ weight @ cross[:, :p])
        slopes = bread @ cross[:, :p].T @ weight @ cross[:, p]
    left = cross @ np.append(-slopes, 1)
    return slopes, np.sqrt(np.diag(bread)), left @ weight @ left


def paper_conditions(columns, slopes, node, shares):
    """H(b, v) of Ben-Moshe's equation (3), real parts first, for each row of ``shares``."""

    def covariances(tilt):
        tilt = tilt / tilt.sum(-1, keepdims=True)
        pairs = itertools.combinations(columns.T, 2)
        return np.stack([tilt @ (a * b) - (tilt @ a) * (tilt @ b) for a, b in pairs], axis=-1)

    gap = covariances(shares) - covariances(shares * np.exp(1j * node * columns @ np.append(slopes, -1)))
    return np.concatenate([gap.real, gap.imag], axis=-1)
