"""Means of functions of residuals and centred columns, with each row's influence on them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.primitives.regress import Regression, regress
from jaxeiv.engine.rows.columns import Columnwise, combine, on_columns, shifted, stored
from jaxeiv.engine.rows.row import Row, drivers_of
from jaxeiv.engine.sample import Sample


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
        self._centre = sample.mean(self._shifted, known=zeros) if len(zeros) else zeros

    def __call__(self, row: Row) -> Row:
        return self._net(row, self._regression.residual(row), self._centre)

    def mean(self, fn: Callable[[Row], Float[Array, "m"]]) -> tuple[Float[Array, "m"], Columnwise]:
        """The mean of ``fn`` of such a row, and a row's influence on it. Influences go through both."""
        regression, centre = self._regression, self._centre
        mean, net = regression.mean(lambda row, residual: fn(self._net(row, residual, centre)))
        if not len(centre):
            return mean, Columnwise(on_columns(net))

        def by_centre(row: Row) -> Float[Array, "m d"]:
            return jax.jacfwd(lambda at: fn(self._net(row, regression.residual(row), at)))(centre)

        response = self.sample.mean(by_centre)

        def terms(rows: Row) -> Float[Array, "m b"]:
            return stored(net(rows) + combine(response, shifted(on_columns(self._shifted)(rows), centre)))

        return mean, Columnwise(terms)

    def _to_centre(self, row: Row) -> Float[Array, "d"]:
        return jnp.concatenate([row.controls, row.drivers]) if self._centres_controls else row.drivers

    def _shifted(self, row: Row) -> Float[Array, "d"]:
        return self._to_centre(row) - self._to_centre(self.sample.pivot)

    def _net(self, row: Row, residual: Float[Array, "t"], centre: Float[Array, "d"]) -> Row:
        x, instruments, replicate = jnp.split(residual[:-1], np.cumsum([len(row.x), len(row.instruments)]))
        controls, drivers = row.controls, self._shifted(row) - centre
        if self._centres_controls:
            controls, drivers = jnp.split(drivers, [len(controls)])
        net = Row(residual[-1], x, controls, instruments, replicate, drivers, row.extra)
        return net._replace(drivers=drivers_of(net))


def _targets(row: Row) -> Float[Array, "t"]:
    return jnp.concatenate([row.x, row.instruments, row.replicate, row.y[None]])
