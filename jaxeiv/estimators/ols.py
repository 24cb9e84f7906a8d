"""Least squares, the benchmark that ignores measurement error."""

from typing import ClassVar

from jaxeiv.core.estimator import Estimator, Solution
from jaxeiv.core.linalg import inverse
from jaxeiv.core.sample import Sample
from jaxeiv.estimators.linear import all_coefficients, homoskedastic_covariance, partial_out


class OLS(Estimator):
    """Ordinary least squares. Measurement error in one regressor biases its slope towards 0."""

    corrects: ClassVar[bool] = False
    has_iid: ClassVar[bool] = True

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)
        bread, _ = inverse(partialled.covariance[:-1, :-1])
        slopes = bread @ partialled.covariance[:-1, -1]
        return Solution(
            all_coefficients(partialled, slopes),
            status=status,
            textbook=lambda iid: homoskedastic_covariance(sample, partialled, slopes, bread) if iid else None,
        )
