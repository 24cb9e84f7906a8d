"""Finding redundant columns, and a well-conditioned basis for those that remain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

ROUNDING = 1e-14  # the relative error that a float64 column may have gathered
SINGLE_ROUNDING = 1.2e-7
_WELL_CONDITIONED = 1e6  # of a correlation matrix: the estimators work from Gram matrices, which square the error
_BLOCK = 4096
_MANY = 50  # columns


def blocks(columns: Sequence[np.ndarray], shift: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """The matrix of these columns, less ``shift``, in blocks of rows that fit the cache."""
    rows = max(_BLOCK, 4 * len(columns))
    for start in range(0, len(columns[0]), rows):
        block = np.array([column[start : start + rows] for column in columns])
        if shift is not None:
            block -= shift[:, None]
        yield block.T


@dataclass(frozen=True)
class Span:
    """The geometry of some columns, about their means if the model has a constant.

    Attributes:
        root: A small matrix whose columns have the same inner products.
        means: What was subtracted from each column.
        noise: The length of each column's rounding error.
        single: The same for a column that was stored in single precision, and 0 for any other.
    """

    root: np.ndarray
    means: np.ndarray
    noise: np.ndarray
    single: np.ndarray

    @classmethod
    def of(
        cls,
        columns: Sequence[np.ndarray],
        centre: bool,
        noise: Sequence[float] | None = None,
        single: Sequence[bool] | None = None,
    ) -> "Span":
        """From the Gram matrix where that is accurate enough, and otherwise by QR. ``noise`` adds to rounding."""
        means = np.array([column.mean() if centre else 0.0 for column in columns])
        gram = sum((block.T @ block for block in blocks(columns, means)), np.zeros((len(columns),) * 2))
        size = np.sqrt(np.diag(gram) + len(columns[0]) * means**2)
        if _is_well_conditioned(gram):
            root = np.linalg.cholesky(gram).T
        else:
            root = np.zeros_like(gram)
            for block in blocks(columns, means):
                root = np.asarray(np.linalg.qr(np.vstack([root, block]), mode="r"))
        stored = SINGLE_ROUNDING * size * np.array(single or False)
        return cls(root, means, ROUNDING * size + np.array(noise or 0.0), stored)

    def independent(self, order: Sequence[int]) -> list[int]:
        """Those of ``order`` that earlier ones do not explain to within the rounding errors of all involved."""
        if len(order) > _MANY and self._are_clearly_independent(list(order)):
            return list(order)
        kept: list[int] = []
        basis, triangle = np.zeros((len(order), len(self.root))), np.zeros((len(order), len(order)))
        for position in order:
            rank, left = len(kept), self.root[:, position]
            loading = np.zeros(rank)
            for _ in range(2):  # Gram-Schmidt is accurate when done twice
                step = basis[:rank] @ left
                loading, left = loading + step, left - step @ basis[:rank]
            slopes = solve_triangular(triangle[:rank, :rank], loading, check_finite=False) if rank else loading
            noise = self.noise + self.single * (self.single[position] > 0)
            length = np.linalg.norm(left)
            if length > noise[position] + np.abs(slopes) @ noise[kept]:
                basis[rank], triangle[:rank, rank], triangle[rank, rank] = left / length, loading, length
                kept.append(position)
        return kept

    def _are_clearly_independent(self, order: list[int]) -> bool:
        """Whether `independent` would keep them all. One factorisation tells, which is far quicker than its loop."""
        triangle = np.asarray(np.linalg.qr(self.root[:, order], mode="r"))
        if not np.diag(triangle).all():
            return False
        with np.errstate(all="ignore"):
            inverse = solve_triangular(triangle, np.eye(len(order)), check_finite=False)
            return bool(np.all((self.noise + self.single)[order] @ np.abs(inverse) < 0.5))

    def basis(self, positions: Sequence[int], rows: int) -> "Basis | None":
        """A change to orthogonal columns of unit variance, or None if these are well enough conditioned."""
        root = self.root[:, positions]
        if not positions or _is_well_conditioned(root.T @ root):
            return None
        return Basis(self.means[positions], np.linalg.qr(root, mode="r") / np.sqrt(rows))


@dataclass(frozen=True)
class Basis:
    """New columns ``(old - means) @ inverse(triangle)``: each is made from the old ones up to its own position."""

    means: np.ndarray
    triangle: np.ndarray

    def __call__(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The new columns."""
        return list(solve_triangular(self.triangle, np.array(columns) - self.means[:, None], trans=1))

    @property
    def slopes(self) -> np.ndarray:
        """The matrix that takes coefficients on the new columns to those on the old."""
        return solve_triangular(self.triangle, np.eye(len(self.means)))


def _is_well_conditioned(gram: np.ndarray) -> bool:
    spread = np.sqrt(np.diag(gram))
    if not np.all((spread > 0) & np.isfinite(spread)):
        return False
    eigenvalues = np.linalg.eigvalsh(gram / spread / spread[:, None])
    return bool(eigenvalues[0] * _WELL_CONDITIONED > eigenvalues[-1])
