"""The conditions of `Sieve`: what the data show of E(y | v) and E(xy | v), less what a curve implies."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from numpy.polynomial import hermite_e
from numpy.polynomial.chebyshev import cheb2poly

from jaxeiv.engine.linalg import cholesky, inverse
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, pairs, products, shifted, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Bins, Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimum import Optimum
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.curves.curve import Curve
from jaxeiv.estimators.curves.predicted import FirstStage
from jaxeiv.moments.series import power_products

_NODES = {1: 32, 2: 12}  # of the Gauss-Hermite rule along each axis, by the number of regressors
_DEGREE = {1: 7, 2: 6}  # of the polynomials in v that serve as instruments
_TABLE = np.linspace(-7.6, 7.6, 512)  # asinh of the standardised v: fine in the middle, and 1,000 s.d. wide


def _orders(p: int, least: int, most: int) -> np.ndarray:
    """The multi-indices over ``p`` variables whose total is from ``least`` to ``most``, lowest total first."""
    found = [order for order in itertools.product(range(most + 1), repeat=p) if least <= sum(order) <= most]
    return np.array(sorted(found, key=sum), dtype=int).reshape(-1, p)


def _factor(density: Float[Array, "l"], root: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A root of the covariance of ``u``.

    ``density`` measures departures from a normal one whose root is ``root``: first the logarithms of ``p`` scales, then
    a shear if there are two regressors, then the coefficients of the orthonormal Hermite polynomials from order 3.
    """
    scaled = root * jnp.exp(density[None, : len(root)])
    return scaled if len(root) == 1 else scaled.at[1, 0].add(root[1, 1] * density[2])


def _quadrature(p: int, terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal vector, and there the polynomial that each density parameter scales."""
    nodes, weights = hermite_e.hermegauss(_NODES[p])
    values = hermite_e.hermevander(nodes, terms) / np.sqrt([math.factorial(j) for j in range(terms + 1)])
    index = np.indices((len(nodes),) * p).reshape(p, -1).T
    hermite = np.pad(values[index[:, None], _orders(p, 3, terms)].prod(-1), ((0, 0), (2 * p - 1, 0)))
    return nodes[index], (weights / weights.sum())[index].prod(1), hermite


@jax.jit
def _basis(v: Float[Array, "p b"], controls: Float[Array, "k b"]) -> Float[Array, "q b"]:
    """The instruments: Chebyshev polynomials in a bounded map of ``v``, and the controls times 1 and times that map."""
    bounded, orders = stored(v / jnp.sqrt(v**2 + 4)), _orders(len(v), 0, _DEGREE[len(v)])
    chebyshev = np.array([np.pad(cheb2poly([0] * j + [1]), (0, orders.max() - j)) for j in range(orders.max() + 1)])
    coefficients = chebyshev[orders[:, None], orders[None]].prod(-1)
    polynomials = coefficients @ power_products(bounded, tuple(map(tuple, orders.tolist())))
    return stored(jnp.concatenate([polynomials, controls, pairs(bounded, controls)]))


class _Outcomes(NamedTuple):
    """Outcomes whose means given ``v`` are ``E g`` and ``E ug``, rid of the noise that the data can predict.

    The residual ``r = x - v`` has mean 0 given ``v``. So any multiple of it can be taken off ``y``, and any function
    of ``v`` can be taken off ``y`` in ``ry``. Regressions on the instruments choose both.
    """

    gram: Float[Array, "q q"]
    level: Float[Array, "q"]  # the coefficients of y
    product: Float[Array, "q p"]  # those of r times the residual of y
    precision: Float[Array, "p p"]  # of r
    origin: Float[Array, ""]

    @classmethod
    def fit(cls, sample: Sample, first: Regression, basis: Callable[[Row], Array]) -> "_Outcomes":
        origin = sample.once(lambda: sample.pivot.y)

        def with_outcome(rows: Row) -> tuple[Outer, Outer]:
            instruments = basis(rows)
            return Outer(instruments, instruments), Outer(instruments, rows.y[None] - origin)

        gram, cross = sample.mean(Columnwise(with_outcome))
        gram *= 1 + 1e-9 * jnp.eye(len(gram))  # a discrete instrument makes the polynomials collinear
        precision = inverse(gram)[0]
        level = precision @ cross[:, 0]

        def with_products(rows: Row) -> Outer:
            instruments = basis(rows)
            return Outer(instruments, first.residual(rows) * (rows.y - origin - level @ instruments)[None])

        product = sample.mean(Columnwise(with_products))
        return cls(gram, level, precision @ product, inverse(first.covariance)[0], origin)

    def at(self, basis: Float[Array, "q b"], y: Array, residual: Float[Array, "p b"]) -> tuple[Array, Array]:
        """A block's ``1 + p`` outcomes, and what the instruments leave unexplained of them."""
        level, product = self.origin + self.level[None] @ basis, self.product.T @ basis
        predictable = add_up(product * combine(self.precision, residual))
        outcomes = stored(jnp.concatenate([(y - predictable)[None], residual * (y[None] - level)]))
        return outcomes, outcomes - jnp.concatenate([level, product])


class SieveParams(NamedTuple):
    """The curve's parameters, and those of the distribution of ``u`` as `_factor` takes them."""

    curve: PyTree
    density: Float[Array, "l"]


class SieveConditions:
    """The instruments times the outcomes, less the instruments times their means under the curve and the density.

    With one regressor and no controls those means are tabulated in ``v``, which spares the search its passes.

    Attributes:
        observed: The first of those, from the data.
        noise: The covariance of what the instruments leave unexplained of the outcomes.
        gram: The instruments' second moments.
        size: The number of the density's parameters.
    """

    def __init__(self, sample: Sample, first: FirstStage, curve: Curve, terms: int) -> None:
        self._sample, self._first, self._curve = sample, first, curve
        self._nodes, self._weights, self._hermite = _quadrature(len(first.scale), terms)
        self._shift = sample.once(lambda: sample.pivot.controls)
        self._root = cholesky(first.regression.covariance / 2)
        self._tabulated = len(first.scale) == 1 and not len(self._shift)
        self._outcomes = _Outcomes.fit(sample, first.regression, self._basis)
        self.observed, self.noise, binned = sample.mean(Columnwise(self._sums))
        self.gram, self.size = self._outcomes.gram, self._hermite.shape[1]
        if self._tabulated:
            self._binned: Any = sum(jnp.roll(binned[:, j], j - 1, axis=0) for j in range(3))
            self._places = sample.once(lambda: _occupied(self._binned[:, 0]))

    @property
    def moments(self) -> Columnwise | None:
        """The terms whose means `gaps` needs, if any."""

        def of_block(params: SieveParams, rows: Row) -> Outer:
            return Outer(self._by_row(params, self._first.standardised(rows), rows.controls), self._basis(rows))

        return None if self._tabulated else Columnwise(of_block)

    def gaps(self, params: SieveParams, means: Any) -> Float[Array, "m"]:
        return (self.observed - (self._table(params).T @ self._binned if self._tabulated else means)).ravel()

    def u_variance(self, params: SieveParams) -> Float[Array, "p"]:
        return jnp.sum(_factor(params.density, self._root) ** 2, axis=1)

    def overid(self, optimum: Optimum) -> Test:
        """The test of the gaps, with the first stage's share in their covariance."""
        sample, first = self._sample, self._first
        fitted = self._table(optimum.params) if self._tabulated else None

        def term(rows: Row, residual: Array) -> Array:
            v = first.standardised(rows) + (first.regression.residual(rows) - residual) / first.scale[:, None]
            if fitted is None:
                implied = self._by_row(optimum.params, v, rows.controls)
            else:
                nearest, shares = _table_place(v[0])
                implied = sum(shares[j, None] * fitted.T[:, nearest + j - 1] for j in range(3))
            return pairs(stored(self._outcomes.at(self._basis(rows), rows.y, residual)[0] - implied), self._basis(rows))

        mean, terms = first.regression.mean(Columnwise(term))
        return distance_test(mean, optimum.jacobian[: len(mean)], sample.covariance(terms), sample.units)

    def _basis(self, rows: Row) -> Float[Array, "q b"]:
        return _basis(self._first.standardised(rows), shifted(rows.controls, self._shift))

    def _sums(self, rows: Row) -> tuple[Outer, Outer, Bins | None]:
        instruments = self._basis(rows)
        values, noise = self._outcomes.at(instruments, rows.y, self._first.regression.residual(rows))
        nearest, shares = _table_place(self._first.standardised(rows)[0])
        bins = Bins(nearest, products(shares, instruments), len(_TABLE)) if self._tabulated else None
        return Outer(values, instruments), Outer(noise, noise), bins

    def _integrals(self, params: SieveParams, v: Float[Array, "p"], controls: Array) -> Float[Array, "1+p"]:
        """``E g(v + u)`` and ``E u g(v + u)``, at a standardised ``v``."""
        u, first = self._nodes @ _factor(params.density, self._root).T, self._first
        values = jax.vmap(self._curve, (0, None, None))(
            (first.centre + first.scale * v)[None] + u, params.curve, controls
        )
        mass = self._weights * (1 + self._hermite @ params.density)
        return values @ (mass[:, None] * jnp.pad(u, ((0, 0), (1, 0)), constant_values=1))

    def _by_row(self, params: SieveParams, v: Float[Array, "p b"], controls: Array) -> Float[Array, "1+p b"]:
        return jax.vmap(self._integrals, (None, -1, -1), -1)(params, v, controls)

    def _table(self, params: SieveParams) -> Float[Array, "nodes 2"]:
        return jax.vmap(lambda v: self._integrals(params, v, self._shift))(self._places[:, None])


def _table_place(v: Float[Array, "b"]) -> tuple[Int[Array, "b"], Float[Array, "3 b"]]:
    """The nearest node, and the weights on it and its neighbours of a quadratic B-spline, which is smooth in ``v``."""
    position = stored(jnp.clip((jnp.arcsinh(v) - _TABLE[0]) / (_TABLE[1] - _TABLE[0]), 1, len(_TABLE) - 2))
    nearest = (position + 0.5).astype(int)
    off = position - nearest
    return nearest, stored(jnp.stack([(0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2]))


def _occupied(mass: Float[Array, "nodes"]) -> Float[Array, "nodes"]:
    """The table's values of ``v``, with those beyond the data drawn in, since the curve may overflow out there."""
    reach = jnp.where(mass > 0, np.abs(_TABLE), 0.0).max() + (_TABLE[1] - _TABLE[0])
    return jnp.clip(np.sinh(_TABLE), -jnp.sinh(reach), jnp.sinh(reach))
