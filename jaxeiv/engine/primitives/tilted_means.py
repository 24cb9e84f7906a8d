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
from jaxeiv.engine.rows.powers import Exponents, neighbours, power_products, with_factor
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.rows.trigonometry import cos_sin
from jaxeiv.engine.variance.influence import derivative_only

Tilted = Complex[Array, "bands points monomials"]
WithDesign = Complex[Array, "bands points k monomials"]  # with a column of the design as a further factor


def tilted_products(z: Standardised, points: Float[Array, "points t"], exponents: Exponents, rows: Row) -> Outer:
    """The plain definition: the cosines and then the sines of s′z, times the monomials of z in each band."""
    columns = z(rows)
    waves = jnp.concatenate(cos_sin(stored(points @ columns)))
    return Outer(stored(waves), by_band(rows, power_products(columns, exponents)))


def as_complex(means: Float[Array, "2*points bands*m"], m: int) -> Tilted:
    """The mean of such products, in complex numbers."""
    return jnp.swapaxes(lax.complex(*means.reshape(2, len(means) // 2, means.shape[1] // m, m)), 0, 1)


def change_with_points(
    means: Tilted, among: Exponents, exponents: Exponents, moved: Float[Array, "points d"]
) -> Tilted:
    """To first order, how the means for ``exponents`` change when the first d entries of each point are ``moved``.

    The derivative by sⱼ has a further factor i·zⱼ, so it is read off the ``means`` of a larger set, ``among``.
    """
    raised = neighbours(exponents, np.eye(moved.shape[1], len(among[0]), dtype=int), among)
    return 1j * jnp.sum(means[..., raised] * moved[None, :, None], axis=-1)


class TiltedMeans:
    """The mean of `tilted_products`, with influences going through the points and the regression too.

    Args:
        z: The variables.
        points: The values of s.
        exponents: Those of the monomials. With each monomial, all that divide it are there.

    Attributes:
        value: The means.
        higher: The same for the monomials ``higher_exponents``, which have one more factor. Influences ignore them.
    """

    def __init__(self, z: Standardised, points: Float[Array, "points t"], exponents: Exponents) -> None:
        sample, self.exponents, self.higher_exponents = z.sample, exponents, with_factor(exponents, len(z.scale))
        self._z, self._points = sample.once(lambda: (z, points))
        # Zeros that have the derivatives of the points, and of the coefficients of the design in z.
        self._moved = points - self._points
        self._added = (self._z.partialled.coefficients - z.partialled.coefficients) / z.scale[None]

        wide = Columnwise(lambda rows: self._with_factors(self.products(rows).left, rows))
        self.higher, self._with_design = sample.once(lambda: self._as_complex(sample.mean(wide)))
        known = jnp.swapaxes(self.higher[..., : len(exponents)], 0, 1).reshape(len(points), -1)
        through_counts = sample.mean(Columnwise(self.products), known=jnp.concatenate([known.real, known.imag]))
        change = self._change(self.higher, self._with_design, np.arange(len(points)))
        self.value = as_complex(through_counts, len(exponents)) + change

    def products(self, rows: Row, exponents: Exponents | None = None) -> Outer:
        """`tilted_products`, at points and coefficients that influences take as constant."""
        return tilted_products(self._z, self._points, exponents or self.exponents, rows)

    def change_with_design(self, added: Float[Array, "k t"]) -> Tilted:
        """To first order, how `value` changes when ``design @ added`` is added to z."""
        return self._change_with_design(self._with_design, self._points, added)

    def spread_with(self, waves: Callable[[Row], list[Float[Array, "2*q b"]]], at: Int[np.ndarray, "all"]) -> Tilted:
        """Tilted sums with a further factor in each row, and with the row's share squared as in `Sample.spread`.

        Influences go through the points and the regression. They ignore the factors and the rows' counts.

        Args:
            waves: In one or more parts, cosines and then sines of s′z, each already multiplied by its factor.
            at: The number of the point s of each cosine, in all the parts.
        """
        sample = self._z.sample
        wide = Columnwise(lambda rows: [self._with_factors(part, rows) for part in waves(rows)])
        parts = map(self._as_complex, sample.mean_and_spread(wide)[1])
        higher, with_design = (jnp.concatenate(sums, axis=1) for sums in zip(*parts, strict=True))
        return higher[..., : len(self.exponents)] + self._change(higher, with_design, at)

    def _with_factors(self, waves: Float[Array, "2*q b"], rows: Row) -> tuple[Outer, Outer]:
        """The waves times the higher monomials, and times the products of the design and the monomials."""
        higher = stored(power_products(self._z(rows), self.higher_exponents))
        with_design = stored(self._z.partialled.design(rows))[:, None] * higher[None, : len(self.exponents)]
        return Outer(waves, by_band(rows, higher)), Outer(waves, by_band(rows, lax.collapse(with_design, 0, 2)))

    def _as_complex(self, sums: tuple[Array, Array]) -> tuple[Tilted, WithDesign]:
        higher = as_complex(sums[0], len(self.higher_exponents))
        shape = len(sums[1]) // 2, len(higher), len(self._added), len(self.exponents)
        return higher, jnp.swapaxes(lax.complex(*sums[1].reshape(2, *shape)), 0, 1)

    def _change(self, higher: Tilted, with_design: WithDesign, at: Int[np.ndarray, "points"]) -> Tilted:
        """Zeros that have the derivatives of the means at the points numbered ``at``."""
        with_points = change_with_points(higher, self.higher_exponents, self.exponents, self._moved[at])
        return derivative_only(with_points + self._change_with_design(with_design, self._points[at], self._added))

    def _change_with_design(self, with_design: WithDesign, points: Array, added: Float[Array, "k t"]) -> Tilted:
        """The derivative by zⱼ lowers the monomial and multiplies it by its exponent, or else multiplies it by i·sⱼ."""
        t, with_added = added.shape[1], jnp.einsum("gpkm,kt->gpmt", with_design, added)
        lowered = with_added[:, :, neighbours(self.exponents, -np.eye(t, dtype=int), self.exponents), np.arange(t)]
        of_monomials, of_waves = lowered * np.array(self.exponents)[None, None], 1j * points[None, :, None] * with_added
        return jnp.sum(of_monomials + of_waves, axis=-1)
