"""Means of the waves exp(i s′z) times monomials of z, at some points s.

Their derivatives by s, and by the coefficients of the regression behind z, are means of the same kind with one more
factor. So one wide product gives them all, and influences need no reverse pass over the rows.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxeiv.engine.primitives.bands import by_band
from jaxeiv.engine.primitives.standardised import Standardised
from jaxeiv.engine.rows.columns import Columnwise, stored
from jaxeiv.engine.rows.powers import Exponents, neighbours, power_products
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.rows.trigonometry import cos_sin
from jaxeiv.engine.variance.influence import derivative_only

Tilted = Complex[Array, "bands points monomials"]
WithFactors = Complex[Array, "bands points factors monomials"]  # times each regressor, then 1, then each variable of z


def tilted_products(z: Standardised, points: Float[Array, "points t"], exponents: Exponents, rows: Row) -> Outer:
    """The plain definition: the cosines and then the sines of s′z, times the monomials of z in each band."""
    columns = z(rows)
    waves = jnp.concatenate(cos_sin(stored(points @ columns)))
    return Outer(stored(waves), by_band(rows, power_products(columns, exponents)))


def as_complex(means: Float[Array, "2*points bands*m"], m: int) -> Tilted:
    """The mean of such products, in complex numbers."""
    return jnp.swapaxes(lax.complex(*means.reshape(2, len(means) // 2, means.shape[1] // m, m)), 0, 1)


class TiltedMeans:
    """The mean of `tilted_products`, with influences going through the points and the regression too.

    Args:
        z: The variables.
        points: The values of s.
        exponents: Those of the monomials. With each monomial, all that divide it are there.

    Attributes:
        value: The means.
    """

    def __init__(self, z: Standardised, points: Float[Array, "points t"], exponents: Exponents) -> None:
        sample, self.exponents = z.sample, exponents
        self._z, self._points = sample.once(lambda: (z, points))
        # Zeros that have the derivatives of the points, and of the coefficients of the design in z.
        self._moved = points - self._points
        self._added = (self._z.partialled.coefficients - z.partialled.coefficients) / z.scale[None]

        wide = Columnwise(lambda rows: Outer(self.products(rows).left, self._columns(rows)))
        self._sums = sample.once(lambda: self._as_complex(sample.mean(wide)))
        known = jnp.swapaxes(self._without_factor(self._sums), 0, 1).reshape(len(points), -1)
        through_counts = sample.mean(Columnwise(self.products), known=jnp.concatenate([known.real, known.imag]))
        change = self._change(self._sums, self._points, self._moved, self._added)
        self.value = as_complex(through_counts, len(exponents)) + derivative_only(change)

    def products(self, rows: Row, exponents: Exponents | None = None) -> Outer:
        """`tilted_products`, at points and coefficients that influences take as constant."""
        return tilted_products(self._z, self._points, exponents or self.exponents, rows)

    def change_with_points(self, moved: Float[Array, "points d"]) -> Tilted:
        """To first order, how `value` changes when the first d entries of each point are ``moved``."""
        return self._change_with_points(self._sums, moved)

    def change_with_design(self, added: Float[Array, "k t"]) -> Tilted:
        """To first order, how `value` changes when ``design @ added`` is added to z."""
        return self._change_with_design(self._sums, self._points, added)

    def spread_with(self, waves: Callable[[Row], list[Float[Array, "part b"]]], at: Int[np.ndarray, "all"]) -> Tilted:
        """Tilted sums with a further factor in each row, and with the row's share squared as in `Sample.spread`.

        Influences go through the points and the regression. They ignore the factors and the rows' counts.

        Args:
            waves: Cosines and then sines of s′z, each already multiplied by its factor. Parts save memory.
            at: The number of the point s of each cosine.
        """
        wide = Columnwise(lambda rows: [Outer(part, self._columns(rows)) for part in waves(rows)])
        sums = self._as_complex(jnp.concatenate(self._z.sample.sum_with_squared_shares(wide)))
        picks = np.eye(len(self._points))[at]
        change = self._change(sums, picks @ self._points, picks @ self._moved, self._added)
        return self._without_factor(sums) + derivative_only(change)

    def _columns(self, rows: Row) -> Float[Array, "bands*factors*monomials b"]:
        """The monomials times each of the factors of `WithFactors`."""
        z = self._z(rows)
        factors = stored(jnp.concatenate([self._z.partialled.regressors(rows), jnp.ones_like(z[:1]), z]))
        return by_band(rows, lax.collapse(factors[:, None] * stored(power_products(z, self.exponents))[None], 0, 2))

    def _as_complex(self, sums: Float[Array, "2*points all"]) -> WithFactors:
        k, t = self._added.shape
        factors, m = k + (not self._z.sample.intercept) + t, len(self.exponents)
        return as_complex(sums, factors * m).reshape(-1, len(sums) // 2, factors, m)

    def _without_factor(self, sums: WithFactors) -> Tilted:
        return sums[:, :, -len(self._z.scale) - 1]

    def _change(self, sums: WithFactors, points: Array, moved: Array, added: Float[Array, "k t"]) -> Tilted:
        return self._change_with_points(sums, moved) + self._change_with_design(sums, points, added)

    def _change_with_points(self, sums: WithFactors, moved: Float[Array, "points d"]) -> Tilted:
        """The derivative by sⱼ has the further factor i·zⱼ."""
        with_z = sums[:, :, -len(self._z.scale) :]
        return 1j * jnp.sum(with_z[:, :, : moved.shape[1]] * moved[None, :, :, None], axis=2)

    def _change_with_design(self, sums: WithFactors, points: Float[Array, "points t"], added: Array) -> Tilted:
        """The derivative by zⱼ has two terms: the monomial's own derivative, and the monomial times i·sⱼ."""
        (k, t), exponents = added.shape, self.exponents
        with_added = jnp.einsum("gpkm,kt->gptm", sums[:, :, :k], added)
        lowered = np.eye(len(exponents))[neighbours(exponents, -np.eye(t, dtype=int), exponents)]
        of_monomials = jnp.einsum("gptl,mtl->gpm", with_added, lowered * np.array(exponents)[..., None])
        return of_monomials + 1j * jnp.sum(with_added * points[None, :, :, None], axis=2)
