"""Means of exp(i s′z) times monomials of z, the standardised and partialled (x, y).

Their derivatives with respect to s and to the partialling are means of the same kind, with one more factor. So one
wide product gives them all, and influences need no reverse pass over the rows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.rows.columns import Columnwise, pairs, per_row, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer, contract
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.variance.influence import derivative_only
from jaxeiv.moments.characteristic import Rays, as_complex
from jaxeiv.moments.series import Exponents, power_products


def standardised(partialled: Regression, scale: Float[Array, "t"]) -> Callable[[Row], Float[Array, "t b"]]:
    """z for a block."""
    factors = 1 / scale[:, None]
    return lambda rows: partialled.residual(rows) * factors


def search_problem(sample: Sample, z: Callable[[Row], Array], rays: Rays, optimizer: Any) -> Problem:
    """The conditions with their first derivatives alone, which is all that a search needs."""
    own, count = _with_factor(rays.exponents, range(rays.p)), len(rays.exponents)

    @Columnwise
    def moments(slopes: Float[Array, "p"], rows: Row) -> Outer:
        return rays.products(lax.stop_gradient(slopes), own)(z(rows), rows.extra)

    def conditions(slopes: Float[Array, "p"], means: Array) -> Array:
        derivative = _along_lines(rays, rays.exponents, own, as_complex(means))
        return rays.conditions(means[:, :count] + _as_parts(derivative) @ (slopes - lax.stop_gradient(slopes)))

    return Problem(sample, moments, conditions, optimizer)


class TiltedMoments:
    """The means of `Rays.products` at ``slopes``, with influences going through every argument but ``scale``.

    With ``movable``, they are also known to second order around these slopes.
    """

    def __init__(
        self, sample: Sample, partialled: Regression, scale: Array, rays: Rays, slopes: Array, movable: bool = False
    ) -> None:
        self._sample, self._rays, self._slopes = sample, rays, slopes
        self._own = _with_factor(rays.exponents, range(rays.p if movable else 0))
        self._higher = _with_factor(self._own, range(rays.p + 1))
        self._partialled, self._points, self._z, self._products = sample.once(
            lambda: (partialled, rays.points(slopes), standardised(partialled, scale), rays.products(slopes))
        )
        # Zeros that have the derivatives of the points, and of the coefficients of the design in z.
        self._moved = rays.points(slopes) - self._points
        self._added = (self._partialled.coefficients - partialled.coefficients) / scale[None]

        wide = Columnwise(lambda rows: Outer(self._waves(rows), self._columns(rows)))
        self._sums = as_complex(sample.once(lambda: sample.mean(wide)))
        own = sample.mean(Columnwise(self._own_products), known=_as_parts(self._sums[:, : len(self._own)]))
        self._moments = as_complex(own) + derivative_only(
            self._change(self._sums, self._points, self._moved, self._added)
        )

    @property
    def means(self) -> Float[Array, "2*points products"]:
        """The means at the slopes that were given."""
        return _as_parts(self._moments[:, : len(self._rays.exponents)])

    def means_at(self, slopes: Float[Array, "p"]) -> Float[Array, "2*points products"]:
        """The means at nearby slopes, with exact first and second derivatives at the slopes that were given."""
        rays, change = self._rays, slopes - self._slopes
        first = _along_lines(rays, rays.exponents, self._own, self._moments)
        second = _along_lines(rays, rays.exponents, self._own, _along_lines(rays, self._own, self._higher, self._sums))
        return self.means + (_as_parts(first) + _as_parts(second) @ (change / 2)) @ change

    def weight(self) -> WeightMatrix:
        """For each node, the inverse covariance of its conditions, as if there were no clusters and no partialling."""
        rays, sample, count = self._rays, self._sample, len(self._rays.exponents)
        coefficients = rays.term_coefficients(self.means) * rays.importance[None, :, None, None] ** -0.5
        fixed = sample.once(lambda: coefficients)

        def with_terms(rows: Row) -> list[Outer]:
            terms, waves = stored(rays.terms(fixed, self._own_products(rows))), rays.of_conditions(self._waves(rows))
            return [Outer(lax.collapse(terms * wave[:, None], 0, 2), self._columns(rows)) for wave in waves]

        # A term is linear in the products, so its products with the others' terms are tilted moments too.
        sums = jnp.stack(sample.mean_and_spread(Columnwise(with_terms))[1]).reshape(
            len(rays.ends), 2, *fixed.shape[1:3], -1
        )
        sums = lax.complex(sums[:, 0], sums[:, 1])
        points, moved = (one[rays.ends][:, :, None] for one in (self._points, self._moved))
        moments = (sums[..., : len(self._own)] + derivative_only(self._change(sums, points, moved, self._added)))[
            ..., :count
        ]
        half = jnp.einsum(
            "wnam,wnbm->nab", lax.collapse(jnp.stack([moments.real, moments.imag], 1), 0, 2), coefficients
        )
        covariance, change = sample.once(lambda: (half + half.mT) / 2), half - sample.once(lambda: half)

        def form(first: Float[Array, "nodes 2*pairs"], second: Float[Array, "nodes 2*pairs"], rows: Row) -> Array:
            products = self._own_products(rows)
            both = (rays.terms(jnp.einsum("na,wnam->wnm", one, fixed), products) for one in (first, second))
            return jnp.ones(len(first)) @ jnp.multiply(*both)

        own = WeightMatrix.from_form(sample, covariance, form)
        return WeightMatrix(
            sample,
            covariance,
            lambda vector: own.drift(vector) + derivative_only(jnp.matvec(change + change.mT, vector)),
        )

    def covariance(self) -> Float[Array, "m m"]:
        """The covariance of all the conditions, partialling included."""
        partialled, rays = self._partialled, self._rays
        coefficients, linear = rays.term_coefficients(self.means), jax.linearize(rays.conditions, self.means)[1]

        def through_partialling(scores: Float[Array, "k t"]) -> Array:
            change = self._change(self._sums, self._points, 0 * self._points, partialled.precision @ scores)
            return linear(_as_parts(change[:, : len(rays.exponents)])).ravel()

        response = lax.collapse(jax.jacfwd(through_partialling)(jnp.zeros_like(partialled.coefficients)), 1, 3)

        def of_block(rows: Row) -> Array:
            terms = lax.collapse(rays.terms(coefficients, self._own_products(rows)), 0, 2)
            return terms - response @ pairs(partialled.design(rows), self._z(rows))

        return self._sample.covariance(Columnwise(of_block))

    def leverage(self, sensitivity: Float[Array, "p nodes 2*pairs"]) -> Columnwise:
        """`Solution.leverage`, from the `Optimum.sensitivity` of slopes that minimise the conditions."""
        linear = jax.linearize(self._rays.conditions, self.means)[1]

        def trace(own: Float[Array, "2*points m"]) -> Array:
            derivative = _as_parts(_along_lines(self._rays, self._rays.exponents, self._own, as_complex(own)))
            return jnp.vdot(sensitivity, jax.vmap(linear, -1)(derivative))

        coefficients = jax.grad(trace)(_as_parts(self._moments))
        return Columnwise(lambda rows: contract(self._own_products(rows), coefficients))

    def _waves(self, rows: Row) -> Float[Array, "2*points b"]:
        return self._products(self._z(rows), rows.extra).left

    def _own_products(self, rows: Row) -> Outer:
        return Outer(self._waves(rows), stored(power_products(self._z(rows), self._own)))

    def _columns(self, rows: Row) -> Float[Array, "columns b"]:
        """The monomials with a further factor of z, then the products of the regressors and the others."""
        higher = stored(power_products(self._z(rows), self._higher))
        return stored(jnp.concatenate([higher, pairs(self._partialled.regressors(rows), higher[: len(self._own)])]))

    def _change(self, sums: Complex[Array, "... columns"], points: Array, moved: Array, added: Array) -> Array:
        """To first order, how tilted moments at ``points`` change when those move and ``design @ added`` is added to z.

        ``sums`` are the means of the waves times `_columns`.
        """
        exponents, (k, t) = np.array(self._own), added.shape
        with_design = jnp.concatenate([sums[..., len(self._higher) :], sums[..., : len(exponents)]], axis=-1)
        with_design = with_design[..., : k * len(exponents)].reshape(*sums.shape[:-1], k, len(exponents))
        with_added = jnp.einsum("...km,ka->...ma", with_design, added)
        below = [
            [self._own.index(tuple(np.maximum(row - one, 0))) for one in np.eye(t, dtype=int)] for row in exponents
        ]
        of_monomials = with_added[..., np.array(below), np.arange(t)] * jnp.broadcast_to(exponents, with_added.shape)
        of_angles = (
            points[..., None, :] * with_added + moved[..., None, :] * sums[..., _raised(self._own, self._higher, t)]
        )
        return jnp.sum(of_monomials + 1j * of_angles, axis=-1)


def _along_lines(rays: Rays, exponents: Exponents, among: Exponents, moments: Complex[Array, "points m ..."]) -> Array:
    """The derivatives by each slope of the moments with ``exponents``, from ``moments``, whose own are ``among``."""
    raised = moments[:, _raised(exponents, among, rays.p)]
    return 1j * per_row(rays.steps, raised) * raised


def _raised(exponents: Exponents, among: Exponents, variables: int) -> np.ndarray:
    """Where each monomial's product with each of the first so many variables stands."""
    unit = np.eye(variables, len(among[0]), dtype=int)
    return np.array([[among.index(tuple(one + row)) for one in unit] for row in exponents])


def _with_factor(exponents: Exponents, variables: range) -> Exponents:
    """These monomials, followed by the new ones among their products with each of the variables."""
    raised = [(*row[:j], row[j] + 1, *row[j + 1 :]) for row in exponents for j in variables]
    return tuple(dict.fromkeys([*exponents, *raised]))


def _as_parts(values: Complex[Array, "points m"]) -> Float[Array, "2*points m"]:
    return jnp.concatenate([values.real, values.imag])
