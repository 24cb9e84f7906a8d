"""Conditions on `TiltedMeans` at points that move with the slopes: their minimum, weights, covariance and leverage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxeiv.engine.primitives.bands import band_average, within_bands
from jaxeiv.engine.primitives.standardised import Standardised
from jaxeiv.engine.primitives.tilted_means import Tilted, TiltedMeans, as_complex, tilted_products
from jaxeiv.engine.rows.columns import Columnwise, combine_lazily, pairs, stored
from jaxeiv.engine.rows.powers import Exponents, neighbours, with_factor
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer, contract
from jaxeiv.engine.solving.gauss_newton import converged
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.optimum import Optimum, differentiate_optimum, with_data_derivatives
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.subsample import Exploration
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.variance.influence import derivative_only

Loadings = Float[Array, "4 nodes *m bands*monomials"]  # on each of the four waves of a node


@dataclass(frozen=True)
class TiltedConditions:
    """For each node, a function of the means of exp(i s′z) times monomials of z at two points on a line.

    The points are a base s₀ and the end s₀ + (slopes, −1)·v. The function is applied within each band, and the results
    are averaged. The real parts of a node's conditions come first, and then the imaginary ones.

    Attributes:
        z: The variables, (x, y).
        bases: The values of s₀. The first is 0.
        lines: For each node, the number of its base.
        steps: For each node, v.
        exponents: Those of the monomials. The first is 1, and with each monomial all that divide it are there.
        transform: A node's conditions, from the means at its base and at its end. It may use them only in ratios to
            φ(s), the first at the same point. Those are the means under the weights exp(i s′z)/φ(s).
        used: Whether each node counts, if some may not. The conditions of the others are 0.
    """

    z: Standardised
    bases: Float[Array, "bases p+1"]
    lines: Int[np.ndarray, "nodes"]
    steps: Float[Array, "nodes"]
    exponents: Exponents
    transform: Callable[[Complex[Array, "2 monomials"]], Complex[Array, "conditions"]]
    used: Bool[Array, "nodes"] | None = None

    def with_covariance(self, slopes: Float[Array, "p"]) -> tuple[Float[Array, "nodes m"], Float[Array, "all all"]]:
        """The conditions, and the `Sample.covariance` of them all."""
        means = TiltedMeans(self.z, self._points(slopes), self.exponents)
        return self._conditions(means.value), self._covariance(means)

    def weight(self, slopes: Float[Array, "p"], importance: Float[np.ndarray, "nodes"]) -> WeightMatrix:
        """``importance`` times each node's inverse covariance, as if there were no clusters and no regression."""
        sample, means = self.z.sample, TiltedMeans(self.z, self._points(slopes), self.exponents)
        loadings = self._loadings(means.value) * importance[None, :, None, None] ** -0.5
        fixed = sample.once(lambda: loadings)

        def waves_times_terms(rows: Row) -> list[Array]:
            products = means.products(rows)
            terms = stored(self._terms(fixed, products))
            return [lax.collapse(wave[:, None] * terms, 0, 2) for wave in self._waves(products)]

        # The covariance is a sum of products of two terms. Hold one still: the other is linear in the tilted products,
        # so the sum is linear in tilted means. Its derivative is then half that of the covariance.
        nodes, m = loadings.shape[1:3]
        sums = means.spread_with(waves_times_terms, np.repeat(self._pairs.T, m))
        sums = jnp.swapaxes(sums, 0, 1).reshape(2, nodes, m, -1)
        half = jnp.einsum("wnaf,wnbf->nab", loadings, jnp.concatenate([sums.real, sums.imag]))
        covariance, change = sample.once(lambda: (half + half.mT) / 2), half - sample.once(lambda: half)

        def form(first: Float[Array, "nodes m"], second: Float[Array, "nodes m"], rows: Row) -> Float[Array, "b"]:
            products = means.products(rows)
            both = (self._terms(jnp.einsum("nm,wnmf->wnf", one, fixed), products) for one in (first, second))
            return jnp.ones(nodes) @ jnp.multiply(*both)

        through_counts = WeightMatrix.from_form(sample, covariance, form).drift
        return WeightMatrix(
            sample, covariance, lambda v: through_counts(v) + derivative_only(jnp.matvec(change + change.mT, v))
        )

    def minimum(
        self, starts: Sequence[Float[Array, "p"]], weight: WeightMatrix, optimizer: Optimizer | None = None
    ) -> "TiltedMinimum":
        """Search from each of the ``starts``, and give the lowest minimum its influences."""
        sample = self.z.sample
        plain = Problem(
            sample,
            Columnwise(lambda slopes, rows: tilted_products(self.z, self._points(slopes), self.exponents, rows)),
            lambda _, means: self._conditions(as_complex(means, len(self.exponents))),
            optimizer,
        )
        explored = sample.detached(lambda: plain.explore(starts, weight.root))
        found = with_data_derivatives(plain, explored.best.theta, lambda _: weight)
        own = with_factor(self.exponents, len(found))  # the Jacobian needs these, with their influences
        means = TiltedMeans(self.z, self._points(found), own)

        def near(slopes: Float[Array, "p"]) -> Float[Array, "nodes m"]:
            """The conditions from the means' Taylor series of second order, which takes no pass over the rows."""
            halfway = means.value + means.change_with_points(self._along_lines(slopes - found) / 2)
            change = self._derivative(halfway, own, slopes - found)
            return self._conditions(means.value[..., : len(self.exponents)] + change)

        local = Problem(sample, None, lambda slopes, _: near(slopes))
        optimum = differentiate_optimum(local, found, lambda _: weight, converged(explored.best))
        leverage = sample.once(lambda: self._leverage(means, optimum.sensitivity))
        return TiltedMinimum(optimum, explored, lambda: self._covariance(means), leverage)

    @property
    def _pairs(self) -> Int[np.ndarray, "nodes 2"]:
        """Where each node's base and end stand among the points."""
        return np.column_stack([self.lines, len(self.bases) + np.arange(len(self.lines))])

    def _points(self, slopes: Float[Array, "p"]) -> Float[Array, "points p+1"]:
        """The bases, and then the ends."""
        on_bases = np.eye(len(self.bases))[np.append(np.arange(len(self.bases)), self.lines)]
        return jnp.matmul(on_bases, self.bases) + self._along_lines(jnp.append(slopes, -1.0))

    def _along_lines(self, direction: Float[Array, "d"]) -> Float[Array, "points d"]:
        return jnp.outer(jnp.pad(self.steps, (len(self.bases), 0)), direction)

    def _derivative(self, means: Tilted, among: Exponents, direction: Float[Array, "p"]) -> Tilted:
        """The derivative of the means in a ``direction`` of the slopes, from the means for the monomials ``among``.

        That by slope j has the further factor i·v·xⱼ.
        """
        raised = neighbours(self.exponents, np.eye(len(direction), len(among[0]), dtype=int), among)
        combinations = jnp.einsum("mja,j->am", np.eye(len(among))[raised], direction)
        return 1j * self._along_lines(jnp.ones(1))[None] * (means @ combinations)

    def _by_node(self, means: Complex[Array, "points all"]) -> Complex[Array, "nodes 2 monomials"]:
        """The means at each node's base and end. A matrix picks them, since its derivative compiles faster."""
        return jnp.tensordot(np.eye(len(means))[self._pairs], means[:, : len(self.exponents)], 1)

    def _of_node(self, means: Complex[Array, "2 monomials"]) -> Float[Array, "m"]:
        conditions = self.transform(means)
        return jnp.concatenate([conditions.real, conditions.imag])

    def _conditions(self, means: Tilted) -> Float[Array, "nodes m"]:
        conditions = band_average(lambda own: jax.vmap(self._of_node)(self._by_node(own)), means)
        return conditions if self.used is None else conditions * self.used[:, None]

    def _loadings(self, means: Tilted) -> Loadings:
        """The Jacobian of each node's conditions by each band's own means. It takes the bands' shares as known."""
        own = jax.vmap(self._by_node)(within_bands(means)[1])
        jacobian = jax.jacfwd(lambda parts: self._of_node(lax.complex(*parts)))
        found = jax.vmap(jax.vmap(jacobian))(jnp.stack([own.real, own.imag], 2))
        loadings = jnp.einsum("gnmcef->cenmgf", found).reshape(4, *found.shape[1:3], -1)
        return loadings if self.used is None else loadings * self.used[None, :, None, None]

    def _waves(self, products: Outer) -> list[Float[Array, "nodes b"]]:
        """The cosine at each node's base and that at its end, and then the sines."""
        cosine, cosine_at_end, sine, sine_at_end = lax.split(products.left, [len(self.bases), len(self.lines)] * 2)
        return [cosine[self.lines], cosine_at_end, sine[self.lines], sine_at_end]

    def _terms(self, loadings: Loadings, products: Outer) -> Float[Array, "nodes *m b"]:
        """A row's influence through the means alone, on each node's conditions or on one combination of them."""
        parts = (
            jnp.expand_dims(wave, range(1, on_wave.ndim - 1)) * combine_lazily(on_wave, products.right)
            for wave, on_wave in zip(self._waves(products), loadings, strict=True)
        )
        return reduce(jnp.add, parts)

    def _covariance(self, means: TiltedMeans) -> Float[Array, "all all"]:
        """A row moves the conditions through the means, and through its scores in the regression."""
        partialled, loadings = self.z.partialled, self._loadings(means.value)

        def through_regression(scores: Float[Array, "k t"]) -> Float[Array, "all"]:
            return self._conditions(means.value - means.change_with_design(partialled.precision @ scores)).ravel()

        response = lax.collapse(jax.jacfwd(through_regression)(jnp.zeros_like(partialled.coefficients)), 1)

        def influences(rows: Row) -> Float[Array, "all b"]:
            terms = lax.collapse(self._terms(loadings, means.products(rows, self.exponents)), 0, 2)
            return terms + response @ pairs(partialled.design(rows), self.z(rows))

        return self.z.sample.covariance(Columnwise(influences))

    def _leverage(self, means: TiltedMeans, sensitivity: Float[Array, "p nodes m"]) -> Columnwise:
        """The trace of ``sensitivity`` times a row's part in the conditions' Jacobian is linear in its products."""
        linear = jax.linearize(self._conditions, means.value[..., : len(self.exponents)])[1]

        def trace(products: Float[Array, "2*points bands*monomials"]) -> Float[Array, ""]:
            def by_slope(unit: Float[Array, "p"]) -> Float[Array, "nodes m"]:
                own = as_complex(products, len(means.exponents))
                return linear(self._derivative(own, means.exponents, unit))

            return jnp.vdot(sensitivity, jax.vmap(by_slope)(jnp.eye(len(sensitivity))))

        bands, points, monomials = means.value.shape
        coefficients = jax.grad(trace)(jnp.zeros((2 * points, bands * monomials)))
        return Columnwise(lambda rows: contract(means.products(rows), coefficients))


@dataclass(frozen=True)
class TiltedMinimum:
    """What `TiltedConditions.minimum` finds.

    Attributes:
        optimum: The lowest minimum.
        explored: The searches from all the starts.
        covariance: Computes the `Sample.covariance` of all the conditions there.
        leverage: For `Solution.leverage`.
    """

    optimum: Optimum
    explored: Exploration
    covariance: Callable[[], Float[Array, "all all"]]
    leverage: Columnwise
