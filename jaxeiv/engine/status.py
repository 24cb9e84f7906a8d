"""Why an estimate failed, as a value that passes through ``jit`` and ``vmap``."""

from enum import IntEnum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from jaxeiv.engine.pickles import storable


class Failure(IntEnum):
    """The causes of failure, numbered from 0. Add new ones last, so that no code changes its meaning.

    A message may show the two numbers of `Status.detail` as ``{0}`` and ``{1}``.
    """

    message: str

    def __new__(cls, message: str) -> "Failure":
        member = int.__new__(cls, len(cls.__members__))
        member._value_, member.message = len(cls.__members__), message
        return member

    NONE = "ok"
    NOT_FINITE_DATA = "the data hold NaN or infinity; drop those rows or give them count 0"
    BAD_WEIGHTS = "weights and counts must be finite and not negative, and {0:.0f} rows break that"
    BAD_CLUSTERS = (
        "cluster codes must be integers from 0 to n - 1, and {0:.0f} rows break that; "
        "numpy.unique(ids, return_inverse=True)[1] makes them"
    )
    TOO_FEW_ROWS = "too few rows: {0:g} for {1:.0f} parameters"
    ONE_CLUSTER = "clustered standard errors need at least two clusters"
    COLLINEAR = "the controls or instruments are collinear: column {0:.0f} (from 0) is constant or repeats others"
    NO_VARIATION = "column {0:.0f} (from 0) of x is constant, or collinear with the other regressors"
    NOT_IDENTIFIED = "the moments do not identify the parameters: their Jacobian is singular"
    TOO_FEW_CLUSTERS = (
        "{0:.0f} clusters are too few to weight {1:.0f} moments; use a lower order, fewer instruments, the method "
        '"2sls", or in gmm a matrix such as weighting=numpy.eye({1:.0f})'
    )
    NOT_FINITE_START = "the moments are not finite at the starting values; choose another start"
    NOT_CONVERGED = (
        "the solver did not converge in {0:.0f} steps; leave out optimizer= if you gave one. With a function of your "
        "own, try other starting values, or more steps with gmm's max_steps="
    )
    WEIGHTS_NOT_CONVERGED = "the iterated weights did not settle in {0:.0f} rounds; use fewer moments"
    NOT_FINITE_RESULT = "the estimate or its covariance is not finite"
    RELIABILITY_TOO_LOW = (
        "the reliability of column {0:.0f} (from 0) of x is too low for these data: it must exceed {1:.4g}"
    )
    ERROR_TOO_LARGE = (
        "the error covariance is too large for these data, most of all for column {0:.0f} (from 0) of x: it must be "
        "below {1:.4g} times the one given"
    )
    INSTRUMENT_IS_REGRESSOR = (
        "the instruments reproduce a mismeasured regressor exactly, which would give least squares; a regressor is its "
        "own instrument, or a driver is a dummy that singles out one row"
    )
    BOOTSTRAP_FAILED = "{0:.0f} of {1:.0f} bootstrap draws failed"
    NO_ROOT = "the system has no real root on the chosen branch"
    BAD_OPTION = "an option of the estimator is outside its range"
    TOO_FEW_ROWS_TO_WEIGHT = "{0:g} rows are too few to weight {1:.0f} moments; use fewer moments"
    COUNTS_IN_SERIES = "HAC needs one row for each period, so every count must be 0 or 1"
    USELESS_INSTRUMENTS = "too few instruments remain once those that repeat the controls or each other are set aside"
    REPLICATE_TOO_COARSE = (
        "each replicate must take at least {0:.0f} distinct values and not repeat another; lower the degree"
    )
    REPLICATE_IS_COPY = "column {0:.0f} (from 0) of x is its own replicate; give a second, separate measurement"
    INSTRUMENTS_TOO_COARSE = (
        "the fitted regressors must take at least {0:.0f} distinct values, and their powers must not repeat the "
        "controls; add an instrument that takes more values"
    )
    DRIVERS_COLLINEAR = "driver {0:.0f} (from 0) is constant or repeats others; leave it out"
    COMPLEX_SLOPES = (
        "no real slopes satisfy the moments: the errors' variances may not move with the drivers in two different ways,"
        " or their covariance may move too; try other drivers"
    )
    CURVE_NOT_FINITE = (
        "g or its derivative is not finite at the starting values. It must be so for every x, beyond the data too: "
        "choose another start, or give the logarithm of a regressor that must be positive, and write g in that"
    )
    CURVE_ALIVE = "the curve does not die out within the data, which WangHsiao needs; use Sieve"
    CURVE_FLAT = (
        "the search from the starting values in init ended where the moments do not identify the parameters. Choose a "
        "start that suits the units of x and y, so that g is not flat over the data; or remove a redundant parameter"
    )
    JACKKNIFE_FAILED = (
        "the model cannot be fitted without {0:.0f} of the clusters or rows, so it has no jackknife; if a dummy marks "
        "each, absorb those after | in the formula"
    )


@storable
class Status(eqx.Module):
    """The outcome of an estimation: ``code`` is 0 on success, and ``message`` says the rest in words.

    Examples:
        >>> import jaxeiv as eiv
        >>> print(eiv.estimate(eiv.OLS(), [1.0, 3.0, 2.0, 6.0], [0.0, 1.0, 2.0, 3.0]).status)
        ok
    """

    code: Int[Array, "..."]
    detail: Float[Array, "... 2"]

    @classmethod
    def success(cls) -> "Status":
        """The status of a step that cannot fail."""
        return cls(jnp.int32(0), jnp.zeros(2))

    @classmethod
    def require(cls, holds: ArrayLike, failure: Failure, first: ArrayLike = 0.0, second: ArrayLike = 0.0) -> "Status":
        """Success if ``holds``, else ``failure`` with two numbers for its message."""
        detail = jax.lax.stop_gradient(jnp.array([first, second], dtype=float))
        return cls(jnp.where(holds, jnp.int32(0), jnp.int32(failure)), detail)

    def __and__(self, later: "Status") -> "Status":
        """The earlier failure of the two, since it is the cause of any later one."""
        return jax.tree.map(lambda mine, theirs: jnp.where(self.code != 0, mine, theirs), self, later)

    @property
    def message(self) -> Any:
        """The outcome in words: a string, or nested lists of strings for a batch.

        Examples:
            >>> import jaxeiv as eiv
            >>> eiv.estimate(eiv.OLS(), [1.0, 3.0, 2.0, 6.0], [1.0, 1.0, 1.0, 1.0]).status.message
            'column 0 (from 0) of x is constant, or collinear with the other regressors'
        """
        code, detail = np.asarray(self.code), np.asarray(self.detail)
        words = [Failure(c).message.format(*d) for c, d in zip(code.ravel(), detail.reshape(-1, 2), strict=True)]
        return np.array(words, dtype=object).reshape(code.shape).tolist()

    def __str__(self) -> str:
        return repr(self) if isinstance(self.code, Tracer) else str(self.message)
