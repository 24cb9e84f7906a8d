"""Any curve in a mismeasured regressor: Newey's series estimator, as Wang and Hsiao (1995) set it out."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int, PyTree
from numpy.polynomial import hermite_e
from numpy.polynomial.chebyshev import cheb2poly

from jaxeiv.core.checks import require_whole
from jaxeiv.core.columns import Columnwise, add_up, combine, pairs, products, shifted, stored
from jaxeiv.core.diagnostics import distance_test
from jaxeiv.core.estimator import Row, Solution
from jaxeiv.core.gmm import Optimum, Problem, enough_rows, minimise
from jaxeiv.core.linalg import cholesky, inverse
from jaxeiv.core.pytrees import leaf_labels
from jaxeiv.core.regression import Regression
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.terms import Bins, Outer
from jaxeiv.core.weight import Weight
from jaxeiv.estimators.curve import CurveEstimator, FirstStage, curve_status, first_stage
from jaxeiv.moments.series import power_products

_NODES = {1: 32, 2: 12}  # of the Gauss-Hermite rule along each axis, by the number of regressors
_DEGREE = {1: 7, 2: 6}  # of the polynomials in v that serve as instruments
_TABLE = np.linspace(-7.6, 7.6, 512)  # asinh of the standardised v: fine in the middle, and 1,000 spreads wide
_PULL = 2.0  # the spread of the pull on each parameter of the law; an exponential law has Hermite terms near 1

_UNIDENTIFIED = (
    "The data do not identify {}: another value of it, with another law for the part of x that the instruments miss, "
    "fits as well. The height of an exponential curve is such a parameter. Its estimate rests on that law being near "
    "to normal, and its interval is too short."
)
_NEGATIVE = (
    "The fit implies a negative variance for the measurement error, so the model does not suit the data. Check the "
    "form of the curve, and that the instruments shift x without changing its spread."
)
_MISFIT = (
    "The curve fits the data very badly: the overid test rejects it by a wide margin. Its form may be wrong, or the "
    "search may have stopped at a poor local minimum; try other starting values."
)


def _orders(p: int, least: int, most: int) -> np.ndarray:
    """The multi-indices over ``p`` variables whose total is from ``least`` to ``most``, lowest total first."""
    found = [order for order in itertools.product(range(most + 1), repeat=p) if least <= sum(order) <= most]
    return np.array(sorted(found, key=sum), dtype=int).reshape(-1, p)


def _factor(law: Float[Array, "l"], root: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A root of the covariance of ``u``.

    ``law`` measures departures from a normal law whose root is ``root``: first the logarithms of ``p`` scales, then a
    shear if there are two regressors, then the coefficients of the orthonormal Hermite polynomials from order 3.
    """
    scaled = root * jnp.exp(law[: len(root)])
    return scaled if len(root) == 1 else scaled.at[1, 0].add(root[1, 1] * law[2])


def _quadrature(p: int, terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal vector, and at them the polynomial that each entry of ``law`` scales."""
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


class Sieve(CurveEstimator):
    """Any curve ``E(y | true x) = g(true x, params)``, logistic curves and binary outcomes included.

    The true regressor is ``v + u``, where ``v`` is linear in the instruments and controls and ``u`` is independent of
    them. It matches ``E(y | v)`` and ``E(xy | v)``, equation (2.4) of Wang and Hsiao (1995), with a density for ``u``
    that is a normal one times a Hermite series. ``extras`` has the variances of ``u`` and of the measurement error.

    Args:
        g: ``g(x, params)`` for one row, or ``g(x, params, controls)``. ``x`` is a number, or a pair for two regressors.
        init: Starting values: a number, an array or any pytree of them, such as a ``dict`` by name.
        terms: The highest order of the series, from 2 (a normal ``u``) to 10.
        optimizer: An optax optimizer; damped Gauss-Newton steps by default.
    """

    terms: int = eqx.field(static=True, default=4)

    def __check_init__(self) -> None:
        require_whole("terms", self.terms, 2, 10)

    def solve(self, sample: Sample) -> Solution:
        first = first_stage(sample)
        p, k, regression = len(first.scale), len(sample.pivot.controls), first.regression
        curve, (nodes, weights, hermite) = self._curve(p, k), _quadrature(p, self.terms)
        shift = sample.once(lambda: sample.pivot.controls)
        root, tabulated = cholesky(regression.covariance / 2), p == 1 and k == 0

        def basis(rows: Row) -> Array:
            return _basis(first.standardised(rows), shifted(rows.controls, shift))

        def integrals(params: tuple[PyTree, Array], v: Array, controls: Array) -> Float[Array, "1+p"]:
            """``E g(v + u)`` and ``E u g(v + u)``, at a standardised ``v``."""
            theta, law = params
            u = nodes @ _factor(law, root).T
            values = jax.vmap(curve, (0, None, None))(first.centre + first.scale * v + u, theta, controls)
            return values @ ((weights * (1 + hermite @ law))[:, None] * jnp.pad(u, ((0, 0), (1, 0)), constant_values=1))

        outcomes = _Outcomes.fit(sample, regression, basis)

        def sums(rows: Row) -> tuple[Outer, Outer, Bins | None]:
            instruments = basis(rows)
            values, noise = outcomes.at(instruments, rows.y, regression.residual(rows))
            nearest, shares = _table_place(first.standardised(rows)[0])
            bins = Bins(nearest, products(shares, instruments), len(_TABLE)) if tabulated else None
            return Outer(values, instruments), Outer(noise, noise), bins

        observed, noise, binned = sample.mean(Columnwise(sums))
        if tabulated:
            binned = sum(jnp.roll(binned[:, j], j - 1, axis=0) for j in range(3))

        def table(params: tuple[PyTree, Array]) -> Float[Array, "nodes 2"]:
            return jax.vmap(lambda v: integrals(params, v, shift))(places[:, None])

        by_row = jax.vmap(integrals, (None, -1, -1), -1)

        @Columnwise
        def moments(params: tuple[PyTree, Array], rows: Row) -> Outer:
            return Outer(by_row(params, first.standardised(rows), rows.controls), basis(rows))

        def conditions(params: tuple[PyTree, Array], implied: Array | None) -> Array:
            implied = table(params).T @ binned if implied is None else implied
            return jnp.concatenate(
                [(observed - implied).ravel(), tether(params[0]) / jnp.sqrt(noise[0, 0]), params[1] / _PULL]
            )

        tether = self._tether(sample, first, first.weakness**2)
        places = sample.once(lambda: _occupied(binned[:, 0]) if tabulated else np.zeros(0))
        start = np.zeros(hermite.shape[1])
        # The weight is that of homoskedastic outcomes. An efficient one leans on the few events in the tails of a
        # binary outcome, and makes the curve too steep. The pull on the law, which fades as 1/n, lets the solver
        # finish when a curve says nothing about some part of it, as a straight line does about its skewness.
        pulls = len(leaf_labels(self.init)) + len(start)
        covariance = block_diag(jnp.kron(noise, outcomes.gram) / first.size, np.eye(pulls))
        problem = Problem(sample, None if tabulated else moments, conditions, self.optimizer)
        optimum = minimise(problem, (self.init, start), Weight.from_covariance(sample, covariance))
        theta, law = optimum.params
        u_variance = jnp.sum(_factor(law, root) ** 2, axis=1)

        def overid() -> Test:
            fitted = table(optimum.params) if tabulated else None

            def term(rows: Row, residual: Array) -> Array:
                v = first.standardised(rows) + (regression.residual(rows) - residual) / first.scale[:, None]
                if fitted is None:
                    implied = by_row(optimum.params, v, rows.controls)
                else:
                    nearest, shares = _table_place(v[0])
                    implied = sum(shares[j, None] * fitted.T[:, nearest + j - 1] for j in range(3))
                return pairs(stored(outcomes.at(basis(rows), rows.y, residual)[0] - implied), basis(rows))

            mean, terms = regression.mean(sample, term)
            return distance_test(mean, optimum.jacobian[: len(mean)], sample.covariance(terms), sample.units)

        return Solution(
            theta,
            extras={"u_variance": u_variance, "error_variance": jnp.diag(regression.covariance) - u_variance},
            status=first.status & enough_rows(sample, observed.size) & curve_status(optimum.status),
            diagnose=lambda: first.findings() | self._findings(optimum, first, overid()),
        )

    def _findings(self, optimum: Optimum, first: FirstStage, overid: Test) -> dict[str, Test | Concern]:
        """Which parameters only the pull on the law holds in place, and whether the fit is impossible or very poor."""
        labels, law, p = leaf_labels(self.init), optimum.params[1], len(first.scale)
        whitened, pulls = optimum.root @ optimum.jacobian, len(law)
        whitened = whitened.at[-pulls:].multiply(1e-4)
        loose = jnp.diag(inverse(whitened.T @ whitened)[0]) > 25 * jnp.diag(optimum.bread)
        concerns = {
            f"unidentified[{name}]": Concern(loose[j], _UNIDENTIFIED.format(name)) for j, name in enumerate(labels)
        }
        se = jnp.sqrt(jnp.diag(optimum.bread)[len(labels) :][:p] + 0.5 / first.size)
        return {
            "overid": overid,
            **concerns,
            "negative_variance": Concern(jnp.any(law[:p] - 3 * se > np.log(2) / 2), _NEGATIVE),
            # With enough rows the test rejects any finite series, so the misfit must be large as well as significant.
            "misfit": Concern((overid.pvalue < 1e-5) & (overid.statistic > 0.01 * first.size), _MISFIT),
        }

    def __str__(self) -> str:
        return "Sieve" if self.terms == 4 else f"Sieve({self.terms})"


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
