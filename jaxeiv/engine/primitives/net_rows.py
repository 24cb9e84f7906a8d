"""Means of functions of residuals and centred columns, with each row's influence on them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.primitives.regress import Regression, regress
from jaxeiv.engine.rows.columns import Columnwise, combine, on_columns, shifted, stored
from jaxeiv.engine.rows.row import Row, drivers_of
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.variance.influence import derivative_only


class NetMean(NamedTuple):
    """A mean; a row's influence on it, for tests; and the inverse of their `Sample.spread`.

    Influences go through the first and the last.
    """

    value: Float[Array, "m"]
    terms: Columnwise
    weight: WeightMatrix


class NetRows:
    """Gives a row with y, x, the instruments and the replicate net of the controls, and the rest centred.

    Args:
        sample: The rows.
        partialled: The regression of ``(x, y)`` on the controls.
        reads: The fields that will be read. The controls are centred only if they are, as such or as drivers.
    """

    def __init__(self, sample: Sample, partialled: Regression, reads: set[str]) -> None:
        self.sample, pivot = sample, sample.pivot
        self._centres_controls = "controls" in reads or "drivers" in reads and not len(pivot.drivers)
        if len(pivot.instruments) + len(pivot.replicate):
            partialled = regress(sample, _targets, lambda row: row.controls, sample.intercept)
        self._regression, zeros = partialled, jnp.zeros_like(self._to_centre(pivot))
        self._centre = sample.mean(Columnwise(self._shifted), known=zeros) if len(zeros) else zeros

    def __call__(self, row: Row) -> Row:
        return self._net(row, self._regression.residual(row), self._centred(row))

    def mean(self, fn: Callable[[Row], Float[Array, "m"]]) -> NetMean:
        """The mean of ``fn`` of such a row."""
        sample, regression = self.sample, self._regression

        def of_parts(row: Row, residual: Float[Array, "t"], centred: Float[Array, "d"]) -> Float[Array, "m"]:
            return fn(self._net(row, residual, centred))

        def on_block(fn: Callable[..., PyTree], rows: Row, residual: Float[Array, "t b"] | None = None) -> PyTree:
            """The parts are made for the whole block, since reverse mode is slow where a row reads a shared value."""
            residual = regression.residual(rows) if residual is None else residual
            return on_columns(lambda parts: fn(*parts))((rows, residual, self._centred(rows)))

        mean, net = regression.mean(Columnwise(partial(on_block, of_parts)))
        if not len(self._centre):
            return NetMean(mean, Columnwise(net), WeightMatrix.from_terms(sample, net))
        response = sample.once(lambda: sample.mean(Columnwise(partial(on_block, jax.jacfwd(of_parts, 2)))))

        def with_centred(rows: Row) -> Float[Array, "m+d b"]:
            centred = self._centred(rows)
            return stored(jnp.concatenate([net(rows) - combine(response, centred), centred]))

        joint, m = WeightMatrix.from_terms(sample, Columnwise(with_centred)), len(mean)

        def drift(vector: Float[Array, "m"]) -> Float[Array, "m"]:
            """``response`` counts only through its products with two vectors, which are far cheaper than itself."""
            cross = joint.covariance[:m, m:]
            along = vector @ cross

            def products(row: Row, residual: Array, centred: Array) -> tuple[Float[Array, "m"], Float[Array, "d"]]:
                own = partial(of_parts, row, residual)
                return jax.jvp(own, (centred,), (along,))[1], jax.vjp(own, centred)[1](vector)[0]

            known = response @ along, vector @ response
            right, left = jax.tree.map(jnp.subtract, sample.mean(Columnwise(partial(on_block, products)), known), known)
            return joint.drift(jnp.pad(vector, (0, len(along))))[:m] - derivative_only(right + cross @ left)

        terms = Columnwise(lambda rows: with_centred(rows)[:m])
        return NetMean(mean, terms, WeightMatrix(sample, joint.covariance[:m, :m], drift))

    def _to_centre(self, rows: Row) -> Float[Array, "d *b"]:
        return jnp.concatenate([rows.controls, rows.drivers]) if self._centres_controls else rows.drivers

    def _shifted(self, rows: Row) -> Float[Array, "d *b"]:
        return shifted(self._to_centre(rows), self._to_centre(self.sample.pivot))

    def _centred(self, rows: Row) -> Float[Array, "d *b"]:
        return shifted(self._shifted(rows), self._centre)

    def _net(self, row: Row, residual: Float[Array, "t"], centred: Float[Array, "d"]) -> Row:
        x, instruments, replicate = jnp.split(residual[:-1], np.cumsum([len(row.x), len(row.instruments)]))
        controls, drivers = (
            jnp.split(centred, [len(row.controls)]) if self._centres_controls else (row.controls, centred)
        )
        net = Row(residual[-1], x, controls, instruments, replicate, drivers, row.extra)
        return net._replace(drivers=drivers_of(net))


def _targets(row: Row) -> Float[Array, "t"]:
    return jnp.concatenate([row.x, row.instruments, row.replicate, row.y[None]])
