"""From a design to the padded, well-conditioned arrays that the compiled program takes, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxeiv.core.arrays import prepare
from jaxeiv.core.covariance import Textbook
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator
from jaxeiv.core.result import Estimate
from jaxeiv.estimators.iv import IV
from jaxeiv.estimators.lewbel import Lewbel
from jaxeiv.estimators.ols import OLS
from jaxeiv.estimators.polynomial import Polynomial
from jaxeiv.estimators.reliability import Reliability
from jaxeiv.moments.series import convolution_matrix, multi_indices
from jaxeiv.tables.design import Design, control_blocks
from jaxeiv.tables.rank import Basis, Span, blocks
from jaxeiv.tables.terms import MAX_COLUMNS

_SMALLEST_BUCKET = 256


def bucket(rows: int) -> int:
    """The padded size: four sizes to each doubling up to 65,536 rows, where compiling costs most, and then 32."""
    step = 2 ** max(0, (rows - 1).bit_length() - (3 if rows <= 2**16 else 6))
    return max(_SMALLEST_BUCKET, -(-rows // step) * step)


def stacked(columns: list[np.ndarray], size: int, dtype: Any = np.float64) -> np.ndarray:
    """The columns side by side above rows of zeros, aligned in memory so that JAX on a CPU need not copy them."""
    length = size * len(columns) * np.dtype(dtype).itemsize
    memory = np.empty(length + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    matrix, row = memory[start : start + length].view(dtype).reshape(size, len(columns)), 0
    for block in blocks(columns) if columns else ():
        matrix[row : row + len(block)] = block
        row += len(block)
    matrix[row:] = 0
    return matrix


@dataclass(frozen=True)
class Recoding:
    """How the regressors that the estimator sees differ from the formula's.

    Attributes:
        basis: Orthogonalises the controls, and ``x`` after them if it is wide enough.
        helpers: The number of controls added at the end, whose coefficients are 0.
        matrix: Takes the estimator's flattened parameters to the formula's; None if they are the same.
        origin: What was taken off ``x``, so that the variance of a polynomial's value cancels no digits.
    """

    basis: Basis | None = None
    helpers: int = 0
    matrix: np.ndarray | None = None
    origin: np.ndarray | None = None

    def regressors(self, x: list[np.ndarray], controls: list[np.ndarray]) -> tuple[list, list]:
        """``x`` and the controls in the new basis."""
        if self.origin is not None:
            x = [column - origin for column, origin in zip(x, self.origin, strict=True)]
        columns = [*controls, *x]
        if self.basis is not None:
            columns[: len(self.basis.means)] = self.basis(columns[: len(self.basis.means)])
        return columns[len(controls) :], columns[: len(controls)]

    def restore(self, estimate: Estimate) -> Estimate:
        """An estimate of NumPy arrays in the formula's terms."""
        if (matrix := self.matrix) is None:
            return estimate
        cov = matrix @ estimate.cov @ matrix.T
        linear = {name: getattr(estimate, name) for name in ("params", "influence", "draws")}
        return replace(
            estimate,
            **{name: None if value is None else value @ matrix.T for name, value in linear.items()},
            cov=(cov + cov.T) / 2,
            bse=np.sqrt(np.maximum(np.diag(cov), 0.0)),
            df=np.where(matrix != 0, estimate.df, np.inf).min(axis=1),
        )


def pack(
    design: Design, estimator: Estimator, cov: Any, table_rows: int, positions: np.ndarray
) -> tuple[Any, Recoding]:
    """The `Inputs` for a design whose rows lie at ``positions`` in a table of ``table_rows``."""
    within, rows = design.within, len(design.rows)
    size = bucket(rows)
    origin = np.array([column.mean() for column in within.x.values()]) if isinstance(estimator, Polynomial) else None
    recoding = Recoding(_basis(design, estimator), origin=origin)
    x, controls = recoding.regressors(list(within.x.values()), list(within.controls.values()))
    drivers = _conditioned(list(within.drivers.values()), centre=True)
    if "drivers" in estimator.accepts and len(x) * len(drivers or controls) > MAX_COLUMNS:
        raise InputError(f"{estimator} would generate more than {MAX_COLUMNS:,} instruments; name fewer drivers")
    helpers = []
    if design.effects is not None and isinstance(estimator, Lewbel) and drivers:
        helpers = design.effects.between_instruments(x, controls, drivers)
    recoding = replace(recoding, helpers=len(helpers))

    def matrix(columns: list[np.ndarray], dtype: Any = np.float64) -> np.ndarray | None:
        return stacked(columns, size, dtype) if columns else None

    def vector(column: np.ndarray) -> np.ndarray:
        return stacked([column], size)[:, 0]

    cluster = matrix(design.cluster, np.int32)
    counted_twice = len(helpers) if isinstance(cov, Textbook) and cov.small else 0  # as controls and as effects
    inputs = prepare(
        _follow_rows(design, estimator, table_rows, positions, size),
        vector(*within.y.values()),
        stacked(x, size),
        controls=matrix(controls + helpers),
        instruments=matrix(_instruments(design, estimator)),
        replicate=matrix(list(within.replicate.values())),
        drivers=matrix(drivers),
        intercept=design.model.intercept,
        weights=None if design.weights is None else vector(design.weights),
        counts=vector(np.ones(rows) if design.counts is None else design.counts),
        cluster=cluster[:, 0] if cluster is not None and cluster.shape[1] == 1 else cluster,
        cov=cov,
        absorbed=0 if design.effects is None else design.effects.rank(design.cluster) - counted_twice,
    )
    return inputs, replace(recoding, matrix=_way_back(design, estimator, recoding))


def _basis(design: Design, estimator: Estimator) -> Basis | None:
    k, p = len(design.raw.controls), len(design.raw.x)
    if isinstance(estimator, OLS) or (p > 1 and isinstance(estimator, IV | Lewbel)):  # x may be mixed too
        return design.span.basis(list(range(k + p)), len(design.rows))
    if control_blocks(estimator, design.names) is None:
        return None
    return design.span.basis(list(range(k)), len(design.rows))


def _way_back(design: Design, estimator: Estimator, recoding: Recoding) -> np.ndarray | None:
    basis, names = recoding.basis, design.names
    if basis is None and not recoding.helpers and recoding.origin is None:
        return None
    matrix = np.eye(len(estimator.labels(names)))
    if basis is not None:
        k, p, width = len(names.controls), len(names.x), len(basis.means)
        mixed = [[*range(p, p + k), *range(p), *[p + k] * names.intercept]]
        for positions in mixed if width > k else control_blocks(estimator, names) or []:
            shifted = np.vstack([basis.slopes, -basis.means @ basis.slopes])
            matrix[np.ix_(positions, positions[:width])] = shifted[: len(positions)]
    if isinstance(estimator, Polynomial) and (origin := recoding.origin) is not None:
        powers = np.prod((-origin) ** np.array(multi_indices(len(origin), estimator.degree)), axis=1)
        terms = np.arange(-1, len(powers) - 1)  # the intercept first
        matrix[np.ix_(terms, terms)] = convolution_matrix(powers, len(origin), estimator.degree).T
    # Helpers come only with fixed effects, so no intercept follows them.
    return np.pad(matrix, ((0, 0), (0, recoding.helpers)))


def _conditioned(columns: list[np.ndarray], centre: bool) -> list[np.ndarray]:
    basis = Span.of(columns, centre).basis(list(range(len(columns))), len(columns[0])) if len(columns) > 1 else None
    return columns if basis is None else basis(columns)


def _instruments(design: Design, estimator: Estimator) -> list[np.ndarray]:
    """In a linear model only the space that instruments span with the controls matters."""
    controls, instruments = list(design.within.controls.values()), list(design.within.instruments.values())
    if not instruments or not estimator.linear:
        return _conditioned(instruments, design.model.intercept)
    first = len(controls) + len(design.raw.x)
    basis = design.span.basis([*range(len(controls)), *range(first, first + len(instruments))], len(design.rows))
    return instruments if basis is None else basis(controls + instruments)[len(controls) :]


def _follow_rows(design: Design, estimator: Estimator, table_rows: int, positions: np.ndarray, size: int) -> Estimator:
    """The estimator with any option that has an entry per row cut to the rows used, and padded."""

    def padded(data: np.ndarray) -> np.ndarray:
        return np.pad(data, [(0, size - len(data))] + [(0, 0)] * (data.ndim - 1))

    p = len(design.raw.x)
    if design.effects is not None and isinstance(estimator, Reliability) and estimator.reliability is not None:
        # A reliability is a share of the variance before demeaning, as it is with dummies.
        shares = 1 - np.ravel(estimator.reliability)
        estimator.check({"x": p}, intercept=False)
        x = np.array(list(design.raw.x.values())).T
        variances = shares * (x - np.average(x, axis=0, weights=design.mass)) ** 2
        return Reliability(error_cov=padded(variances[:, :, None] * np.eye(p)))
    if (data := estimator.row_data(p)) is None:
        return estimator
    if len(data) != table_rows:
        raise InputError(f"{estimator} has an option for each of {len(data):,} rows, but the table has {table_rows:,}")
    return estimator.with_row_data(padded(np.asarray(data)[positions]))
