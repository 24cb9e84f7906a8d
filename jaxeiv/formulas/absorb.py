"""Removing fixed effects from columns by weighted least squares.

The effect with the most levels is removed exactly, by group means. That leaves a sparse system in the levels of the
others. Conjugate gradients solve it quickly when the levels are well linked. When they are linked only through long
chains it is nearly banded, and a direct solve is cheap instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxeiv.engine.errors import EstimationError

_Levels = Float[np.ndarray, "levels k"]

_GRADIENT_TOLERANCE = 1e-13  # both are relative to a column's standard deviation
_STEP_TOLERANCE = 1e-11
_QUICK_STEPS, _PATIENT_STEPS, _REFINEMENTS = 100, 20_000, 30
_MAX_ENTRIES, _MAX_FLOPS = 5e7, 2e10  # what a direct solve may cost


def absorb(
    columns: Float[np.ndarray, "n k"],
    groups: Sequence[Int[np.ndarray, "n"]],
    weights: Float[np.ndarray, "n"] | None = None,
) -> Float[np.ndarray, "n k"]:
    """The residuals of ``columns`` from a weighted regression on dummies for every array of codes in ``groups``.

    Raises:
        EstimationError: If they cannot be computed to about 1e-10 of each column's standard deviation.
    """
    if not len(groups) or not columns.size:
        return np.array(columns, dtype=float)
    weights = np.ones(len(columns)) if weights is None else weights / np.mean(weights)
    largest, *others = sorted(groups, key=np.max, reverse=True)
    # Centring first keeps a distant origin from costing digits.
    residual = np.subtract(columns, weights @ columns / len(columns), order="C")
    spread = _norm(residual, weights)
    first = _Effect(largest, weights)
    first.demean(residual)
    if not others:
        return residual

    system = _System(first, others, weights)
    solve = None
    for _ in range(_REFINEMENTS):
        gradient = system.weighted @ residual
        if solve is None:
            effects, done = system.iterate(gradient, spread, _QUICK_STEPS)
            solve = None if done else system.factor() or (lambda rest: system.finish(rest, spread))
        else:
            effects, done = solve(gradient), True
        if done and not effects.any():
            return residual
        step = first.demean(system.dummies @ effects)
        residual -= step
        if done and np.all(_norm(step, weights) <= _STEP_TOLERANCE * spread):
            return residual
    raise _unconverged()


def absorbed_rank(groups: Sequence[Int[np.ndarray, "n"]]) -> int:
    """The degrees of freedom that the effects use, the intercept included: exact for two, an upper bound beyond."""
    rank = 0
    for index, codes in enumerate(groups):
        redundant = max((_linked_sets(earlier, codes) for earlier in groups[:index]), default=0)
        rank += np.count_nonzero(np.bincount(codes)) - redundant
    return int(rank)


class _Effect:
    """One fixed effect, which group means remove exactly."""

    def __init__(self, codes: Int[np.ndarray, "n"], weights: Float[np.ndarray, "n"]) -> None:
        self.codes = codes
        self.weighted = _dummies(codes, weights).T
        self.inverse_totals = _reciprocal(np.bincount(codes, weights))

    def demean(self, columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        """Subtract the group means, in place."""
        columns -= (self.inverse_totals[:, None] * (self.weighted @ columns))[self.codes]
        return columns


class _System:
    """The normal equations of the other effects once ``first`` is removed: ``gram - links.T @ shares``."""

    def __init__(self, first: _Effect, others: Sequence[Int[np.ndarray, "n"]], weights: Float[np.ndarray, "n"]) -> None:
        self.dummies: Any = sparse.hstack([_dummies(codes, np.ones(len(codes))) for codes in others], format="csr")
        self.weighted: Any = (sparse.diags_array(weights) @ self.dummies).T
        self.gram: Any = (self.weighted @ self.dummies).tocsr()
        self.links: Any = (first.weighted @ self.dummies).tocsr()
        self.shares: Any = (sparse.diags_array(first.inverse_totals) @ self.links).tocsr()
        self.totals = self.gram.diagonal()
        diagonal = self.totals - self.links.multiply(self.shares).sum(axis=0)
        # A level made of whole groups of the first effect is gone already; only rounding is left of its equation.
        self.live = diagonal > 1e-12 * self.totals
        self.scaling = _reciprocal(np.where(self.live, np.maximum(diagonal, 1e-4 * self.totals), 0.0))[:, None]

    def iterate(self, gradient: _Levels, spread: Float[np.ndarray, "k"], steps: int) -> tuple[_Levels, bool]:
        """Diagonally scaled conjugate gradients on all columns at once, and whether they converged."""
        effects, direction = np.zeros_like(gradient), np.zeros_like(gradient)
        previous = np.ones_like(spread)
        for _ in range(steps):
            scaled = self.scaling * gradient
            size = np.einsum("lk,lk->k", gradient, scaled)
            active = size > (_GRADIENT_TOLERANCE * spread) ** 2
            if not active.any():
                return effects, True
            direction = active * (scaled + size * _reciprocal(previous) * direction)
            image = self.gram @ direction - self.links.T @ (self.shares @ direction)
            length = size * _reciprocal(np.einsum("lk,lk->k", direction, image))
            effects += length * direction
            gradient, previous = gradient - length * image, size
        return effects, False

    def finish(self, gradient: _Levels, spread: Float[np.ndarray, "k"]) -> _Levels:
        """Iterate for as long as is reasonable."""
        effects, done = self.iterate(gradient, spread, _PATIENT_STEPS)
        if not done:
            raise _unconverged()
        return effects

    def factor(self) -> Callable[[_Levels], _Levels] | None:
        """A direct solver, or None if its factors would be too large."""
        from scipy.sparse.linalg import splu

        if np.sum(np.diff(self.links.indptr).astype(float) ** 2) > _MAX_ENTRIES:
            return None
        # The effects are defined only up to constants. A tiny ridge picks one solution, and refinement undoes its bias.
        matrix = (self.gram - self.links.T @ self.shares + sparse.diags_array(1e-14 * self.totals)).tocsr()
        live = np.flatnonzero(self.live)
        order = live[_banded_order(matrix[live][:, live])]
        matrix = matrix[order][:, order].tocsc()
        # Elimination fills at most the envelope: column j meets the later rows that begin at or before it.
        begins = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
        fronts = np.cumsum(np.bincount(begins, minlength=len(order)) - 1.0)
        if fronts.sum() > _MAX_ENTRIES or fronts @ fronts > _MAX_FLOPS:
            return None
        factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

        def solve(gradient: _Levels) -> _Levels:
            effects = np.zeros_like(gradient)
            effects[order] = factors.solve(gradient[order])
            return effects

        return solve


def _banded_order(matrix: Any) -> Int[np.ndarray, "levels"]:
    """An order that keeps entries near the diagonal. Levels that meet very many others, such as years, go last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    degrees = np.diff(matrix.indptr)
    hub = degrees > 10 * np.median(degrees)
    rest = np.flatnonzero(~hub)
    return np.concatenate([rest[reverse_cuthill_mckee(matrix[rest][:, rest], True)], np.flatnonzero(hub)])


def _linked_sets(first: Int[np.ndarray, "n"], second: Int[np.ndarray, "n"]) -> int:
    """How many sets of levels are linked by shared rows. Each makes one dummy redundant."""
    from scipy.sparse.csgraph import connected_components

    second = second.astype(np.int64) + int(first.max()) + 1
    size = int(second.max()) + 1
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return int(np.count_nonzero(np.bincount(connected_components(graph, directed=False)[1][first])))


def _dummies(codes: Int[np.ndarray, "n"], values: Float[np.ndarray, "n"]) -> Any:
    return sparse.csr_array((values, codes, np.arange(len(codes) + 1)), shape=(len(codes), int(codes.max()) + 1))


def _norm(columns: Float[np.ndarray, "n k"], weights: Float[np.ndarray, "n"]) -> Float[np.ndarray, "k"]:
    return np.sqrt(np.einsum("n,nk,nk->k", weights, columns, columns))


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _unconverged() -> EstimationError:
    return EstimationError(
        "the fixed effects could not be removed accurately: their levels are linked by very few rows, or by rows of "
        "very small weight. Absorb fewer effects, or keep only the well-linked part of the panel"
    )
