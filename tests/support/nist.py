"""NIST's Statistical Reference Datasets for nonlinear regression, as least-squares losses."""

import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi


def _cycles(b, x):
    angles = 2 * pi * x / jnp.array([12.0, b[3], b[6]])
    return b[0] + jnp.array([b[1], b[4], b[7]]) @ jnp.cos(angles) + jnp.array([b[2], b[5], b[8]]) @ jnp.sin(angles)


def _rational(b, x):
    top = len(b) // 2 + 1
    return sum(b[j] * x**j for j in range(top)) / (1 + sum(b[j] * x ** (j - top + 1) for j in range(top, len(b))))


_CURVES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": lambda b, x: b[0] * exp(-b[1] * x) + b[2::3] @ exp(-(((x - b[3::3]) / b[4::3]) ** 2)),
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: b[::2] @ exp(-b[1::2] * x),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1:3] @ exp(-x * b[3:]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}
CURVES = {name: curve for names, curve in _CURVES.items() for name in names.split()}


class Reference(NamedTuple):
    name: str
    far: np.ndarray
    near: np.ndarray
    certified: np.ndarray
    data: dict

    @classmethod
    def read(cls, path):
        text = path.read_text(encoding="utf-8")
        starts = np.array([line.split()[:3] for line in re.findall(r"^ *b\d+ *=(.*)$", text, re.MULTILINE)], float)
        y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
        data = {"y": np.log(y), "x": np.transpose(x)} if path.stem == "Nelson" else {"y": y, "x": x[0]}
        return cls(path.stem, *starts.T, data)

    def loss(self, params, row):
        return (row["y"] - CURVES[self.name](params, row["x"])) ** 2

    def is_reached_by(self, params):
        """To five digits."""
        return bool(np.allclose(params, self.certified, rtol=1e-5, atol=0))
