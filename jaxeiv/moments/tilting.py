"""Covariances under the complex weights exp(i s′z)/φ(s), where φ is the characteristic function.

They are minus the second derivatives of log φ (Ben-Moshe 2020). The arrays may be NumPy's or JAX's.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Int

Pairs = tuple[Int[np.ndarray, "pairs"], Int[np.ndarray, "pairs"]]  # the first and the second column of each


def tilting_factors(columns: Any, pairs: Pairs) -> list[Any]:
    """What `Tilted.of` needs the means of, each times exp(i s′z): 1, each column, then each pair's product."""
    return [columns[0] ** 0, *columns, *(columns[a] * columns[b] for a, b in zip(*pairs, strict=True))]


class Tilted(NamedTuple):
    """At each point s: the characteristic function, and the tilted means and covariances."""

    characteristic: Complex[Array, "points"]
    mean: Complex[Array, "points d"]
    covariance: Complex[Array, "points pairs"]
    pairs: Pairs

    @classmethod
    def of(cls, moments: Any, pairs: Pairs) -> "Tilted":
        """From the means of exp(i s′z) times the `tilting_factors`, with a row for each point."""
        (first, second), scaled = pairs, moments[:, 1:] / moments[:, :1]
        mean, product = scaled[:, : -len(first)], scaled[:, -len(first) :]
        return cls(moments[:, 0], mean, product - mean[:, first] * mean[:, second], pairs)

    def influence_coefficients(self) -> Complex[Array, "points pairs factors"]:
        """A row's influence on each covariance is exp(i s′z) times these coefficients on its `tilting_factors`.

        For the covariance T of columns A and B, that is (exp(i s′z)/φ)·((A − μ_A)(B − μ_B) − T).
        """
        (first, second), mean, d = self.pairs, self.mean, self.mean.shape[1]
        unit: Any = np.eye(1 + d + len(first))[None]  # picks a factor's coefficient, for each point and pair
        return (
            unit[:, 1 + d :]
            - unit[:, 1 + first] * mean[:, second, None]
            - unit[:, 1 + second] * mean[:, first, None]
            + unit[:, :1] * (mean[:, first] * mean[:, second] - self.covariance)[..., None]
        ) / self.characteristic[:, None, None]
