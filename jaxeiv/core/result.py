"""What an estimation returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaincc
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxeiv.core.chi_square import chi_square_tail
from jaxeiv.core.errors import InputError
from jaxeiv.core.status import Status
from jaxeiv.core.student import t_quantile


class Test(eqx.Module):
    """A hypothesis test, with its null in words. ``pvalue`` is NaN when ``df`` is 0: nothing is left to test."""

    __test__ = False  # not a test case, whatever pytest makes of the name

    statistic: Float[Array, ""]
    df: Float[Array, ""]
    pvalue: Float[Array, ""]
    null: str = eqx.field(static=True, default="")

    @classmethod
    def chi_square(cls, statistic: ArrayLike, df: ArrayLike, null: str, most: int | None = None) -> "Test":
        """A test whose statistic has the chi-square distribution under the null.

        If ``df`` is known to be a whole number no larger than ``most``, saying so shortens the compile.
        """
        df = jnp.asarray(df, dtype=float)
        statistic = jnp.where(df > 0, jnp.maximum(statistic, 0.0), 0.0)
        tail = gammaincc(df / 2, statistic / 2) if most is None else chi_square_tail(statistic, df, most)
        return cls(statistic, df, jnp.where(df > 0, tail, jnp.nan), null)


class Quantity(eqx.Module):
    """An estimated quantity beyond the parameters, with its standard error."""

    value: Float[Array, "..."]
    se: Float[Array, "..."]


class Concern(eqx.Module):
    """A reason to doubt an estimate, and whether the data raised it. `jaxeiv.fit` turns it into a warning."""

    raised: Bool[Array, ""]
    message: str = eqx.field(static=True)


class Estimate(eqx.Module):
    """An immutable pytree of results. After a failure ``ok`` is false and the estimates are NaN.

    Attributes:
        params: The terms of ``x``, then the controls, then the intercept; or a pytree shaped like ``init``.
        bse: Standard errors, shaped like ``params``.
        cov: Covariance of the flattened ``params``.
        df: Degrees of freedom of each flattened parameter's t interval; infinite for a normal one.
        influence: Derivative of the flattened ``params`` with respect to each row's count, if asked for.
        nobs: The sum of the counts.
        clusters: The number of clusters in each dimension of ``cluster``.
        status: Why the estimate failed, if it did.
        diagnostics: Tests by name.
        extras: Further quantities by name.
        concerns: Reasons for doubt by name; `warnings` lists the raised ones.
        details: Arrays without standard errors, such as an estimated density.
        draws: Bootstrap draws of the flattened ``params``, NaN where a draw failed.
        repaired: Whether a two-way cluster covariance had negative eigenvalues, which one-way variances replaced.
    """

    params: PyTree
    bse: PyTree
    cov: Float[Array, "k k"]
    df: Float[Array, "k"]
    influence: Float[Array, "n k"] | None
    nobs: Float[Array, ""]
    clusters: Float[Array, "ways"]
    status: Status
    diagnostics: dict[str, Test]
    extras: dict[str, Quantity]
    concerns: dict[str, Concern]
    details: dict[str, Any]
    draws: Float[Array, "reps k"] | None
    repaired: Bool[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the estimation succeeded."""
        return self.status.code == 0

    @property
    def warned(self) -> Bool[Array, ""]:
        """Whether any concern was raised. Unlike `warnings`, it works under ``jit`` and ``vmap``."""
        raised = jnp.zeros_like(self.ok)
        for concern in self.concerns.values():
            raised |= concern.raised
        return raised

    @property
    def warnings(self) -> list[str]:
        """The messages of the concerns that were raised."""
        return [concern.message for concern in self.concerns.values() if np.any(concern.raised)]

    @property
    def failed_draws(self) -> Array:
        """How many bootstrap draws failed."""
        return jnp.int32(0) if self.draws is None else jnp.isnan(self.draws[..., 0]).sum(-1)

    def conf_int(self, alpha: float = 0.05) -> Float[Array, "... k 2"]:
        """Intervals for the flattened parameters: percentiles after a bootstrap, else t intervals on ``df``."""
        if isinstance(alpha, int | float) and not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, not {alpha}")
        if jnp.ndim(self.df) > 1:  # a batch from vmap
            return jax.vmap(lambda one: one.conf_int(alpha))(self)
        if self.draws is not None:
            return jnp.nanquantile(self.draws, jnp.array([alpha / 2, 1 - alpha / 2]), axis=0).T
        centre = ravel_pytree(self.params)[0]
        reach = t_quantile(1 - alpha / 2, self.df) * ravel_pytree(self.bse)[0]
        return jnp.stack([centre - reach, centre + reach], axis=-1)
