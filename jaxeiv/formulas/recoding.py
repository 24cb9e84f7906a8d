"""A well-conditioned basis for the regressors, and the way from its coefficients to those of the formula."""

from dataclasses import dataclass, replace

import numpy as np

from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.result import Estimate, with_details_of
from jaxeiv.formulas.rank import Basis, Span
from jaxeiv.formulas.view import DataView
from jaxeiv.inference.delta_method import least_df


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

    @classmethod
    def of(cls, view: DataView, span: Span, estimator: Estimator) -> "Recoding":
        """The best basis among those that the estimator says leave its fit as it is."""
        names, origin = view.names, np.array([column.mean() for column in view.within.x.values()])
        k, p = len(names.controls), len(names.x)
        if estimator.equivariant and (p > 1 or not estimator.has_slope_test):  # a lone slope is tested in its own units
            width, equations = k + p, [[*range(p, p + k), *range(p), *[p + k] * names.intercept]]
        else:
            equations = estimator.control_positions(names)
            width = k if equations else 0
        basis, shift = span.basis(list(range(width)), len(view.rows)), estimator.origin_matrix(origin, names)
        matrix = None if basis is None else _from_basis(basis, equations, len(estimator.labels(names)))
        if shift is None:
            return cls(basis, matrix=matrix)
        return cls(basis, matrix=shift if matrix is None else shift @ matrix, origin=origin)

    def with_helpers(self, helpers: int, parameters: int) -> "Recoding":
        """For so many further controls. They come only with fixed effects, so no intercept follows them."""
        if not helpers:
            return self
        matrix = np.eye(parameters) if self.matrix is None else self.matrix
        return replace(self, helpers=helpers, matrix=np.pad(matrix, ((0, 0), (0, helpers))))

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
            with_details_of(estimate, np.arange(len(matrix))),  # less those of the helpers
            **{name: None if value is None else value @ matrix.T for name, value in linear.items()},
            cov=(cov + cov.T) / 2,
            bse=np.sqrt(np.maximum(np.diag(cov), 0.0)),
            df=least_df(matrix, estimate.df),
        )


def _from_basis(basis: Basis, equations: list[list[int]], parameters: int) -> np.ndarray:
    """`Recoding.matrix`, given where each equation has its coefficients on the basis, and then any intercept."""
    matrix, shifted = np.eye(parameters), np.vstack([basis.slopes, -basis.means @ basis.slopes])
    for positions in equations:
        matrix[np.ix_(positions, positions[: len(basis.means)])] = shifted[: len(positions)]
    return matrix
