"""Whether enough true variation is left, once the errors' is taken from the regressors'."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.primitives.regress import OfRow
from jaxeiv.engine.result import Concern
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.concerns import WEAK_F

_NEAR_LIMIT = (
    "The {} measurement error is nearly all the variation in a regressor, once the controls are partialled out. "
    "So little true variation is left that the estimate is unstable and its interval unreliable."
)


class Noise(NamedTuple):
    """The combination of the regressors that has most error.

    Attributes:
        direction: Its coefficients, which give it a variance of 1.
        share: The share of that variance which is error.
        column: The regressor that adds most to the error.
        is_valid: Whether no combination's error has a negative variance.
    """

    direction: Float[Array, "k"]
    share: Float[Array, ""]
    column: Int[Array, ""]
    is_valid: Bool[Array, ""]

    @property
    def status(self) -> Status:
        """Whether stated errors are possible, and leave some true variance in every combination."""
        valid = Status.require(self.is_valid, Failure.BAD_OPTION)
        return valid & Status.require(self.share < 1, Failure.ERROR_TOO_LARGE, self.column, 1 / self.share)


def noisiest(total: Float[Array, "k k"], error: Float[Array, "k k"]) -> Noise:
    """From the regressors' covariance, and the errors' part of it."""
    total, error = jax.lax.stop_gradient((total, error))
    root, _ = whitener(total)
    shares, vectors = jnp.linalg.eigh(root @ error @ root.T)
    direction = root.T @ vectors[:, -1]
    return Noise(direction, shares[-1], jnp.argmax(direction**2 * jnp.diag(error)), shares[0] > -1e-10)


def faint_signal(sample: Sample, noise: Noise, variables: OfRow, errors: OfRow, source: str) -> Concern:
    """Raised if the true variance is under half of the total, and within about three standard errors of 0.

    ``variables`` begin with a row's regressors. ``errors`` gives its part in the error covariance of the first p.
    """
    direction, left = noise.direction, 1 - noise.share

    def centred_signal(row: Row) -> Float[Array, "1"]:
        own = direction[: len(error := errors(row))]
        return ((direction @ variables(row)[: len(direction)]) ** 2 - own @ error @ own - left)[None]

    faint = left**2 < WEAK_F * sample.covariance(centred_signal)[0, 0]
    return Concern((left < 0.5) & faint, _NEAR_LIMIT.format(source))
