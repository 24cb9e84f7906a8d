"""Fits in the coverage study that are not a plain call of `estimate`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxeiv as eiv
from jaxeiv.moments import corrected, prediction_powered

SKEWED = (0.16, 0.4**3, 4.5 * 0.4**4)  # the central moments of the error in `noisy_quadratic`


class Call(NamedTuple):
    """``fn(draw, cov)`` gives an `Estimate` whose first flattened parameters are those of the draw's truth."""

    name: str
    fn: Callable

    def __str__(self):
        return self.name


def _split(draw):
    """The rows as a dict, and the options that say how they count."""
    options = {name: draw.inputs[name] for name in ("weights", "counts", "cluster") if name in draw.inputs}
    return {"y": draw.y, "x": draw.x} | {name: a for name, a in draw.inputs.items() if name not in options}, options


def _york(draw, cov):
    inputs = dict(draw.inputs)
    return eiv.estimate(eiv.York(*inputs.pop("stated").T), draw.y, draw.x, **inputs, cov=cov)


def _minimize(loss):
    def fit(draw, cov):
        rows, options = _split(draw)
        return eiv.minimize(loss, np.zeros(3), rows, **options, cov=cov)

    return fit


def _logit(b, row):
    index = b[0] * row["x"] + b[1] * row["controls"] + b[2]
    return jax.nn.softplus(index) - row["y"] * index


def _residual(b, row):
    return row["y"] - b[0] * row["x"] - b[1] * row["x"] ** 2 - b[2]


def _estimated_variance(draw, cov):
    def moments(b, row):
        x, z = row["x"], row["instrument"]
        return _residual(b, row) * jnp.array([1, x, z, z**2, x * z, z**3])

    rows, options = _split(draw)
    fn = corrected(moments, "x", lambda b, row: (b[3], b[4]))
    return eiv.gmm(fn, np.array([0.8, 0.4, 0.0, 0.1, 0.0]), rows, **options, cov=cov)


YORK, LOGIT = Call("York", _york), Call("minimize", _minimize(_logit))
CORRECTED = Call("corrected", _minimize(corrected(lambda b, row: _residual(b, row) ** 2, "x", SKEWED)))
ESTIMATED = Call("corrected", _estimated_variance)
POWERED = Call("prediction_powered", _minimize(prediction_powered(_logit, {"x": "truth"}, "probability")))
SHARE = Call("prediction_powered", _minimize(prediction_powered(_logit, {"x": "truth"})))
