"""The ways from influences to a covariance matrix."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PyTree

from jaxeiv.core.checks import require_whole
from jaxeiv.core.columns import cross, stored
from jaxeiv.core.errors import InputError
from jaxeiv.core.linalg import cholesky, scale_of
from jaxeiv.core.result import Estimate
from jaxeiv.core.table import Block, Table
from jaxeiv.core.terms import Bins

_MOST_LEVERAGE = 0.9


class Scores(NamedTuple):
    """What a block adds to a `Sandwich`.

    Attributes:
        values: The influences of the block's rows, before they are multiplied by ``share``.
        share: That of the block.
        leverage: Each row's leverage, if the sandwich is to have tails.
        others: Further influences, of which only the variances are wanted.
    """

    values: Float[Array, "k b"]
    share: Float[Array, "b"]
    leverage: Float[Array, "b"] | None = None
    others: Float[Array, "q b"] | None = None

    def stacked(self) -> Float[Array, "k+q b"]:
        values = self.values if self.others is None else jnp.concatenate([self.values, self.others])
        return values * self.share[None]


def _is_scores(node: Any) -> bool:
    return isinstance(node, Scores)


def _tails(values: Float[Array, "k b"], share: Array | float, leverage: Array, count: Array) -> Float[Array, "2 k"]:
    """Sums of the influences' fourth powers, and of the squared changes on leaving a row or cluster out."""
    squares, kept = values * values, 1 - jnp.clip(leverage, 0.0, _MOST_LEVERAGE)
    return jnp.stack([(squares * squares) @ (count * share**4), squares @ (count * (share / kept) ** 2)])


class Sandwich(NamedTuple):
    """Sums of outer products of influences: over rows, or over the clusters of each dimension of `Block.cluster`."""

    parts: Float[Array, "dimensions k k"]
    tails: Float[Array, "2 k"] | None = None  # see `_tails`

    def effective_df(self) -> Float[Array, "k"]:
        """Degrees of freedom for t intervals when a few rows carry most of a variance.

        The first term is Satterthwaite's, for a sum of squares that are each as uncertain as they are large. The second
        widens a 95% interval about as much as the jackknife would: a row of high leverage hides its own error.
        """
        if self.tails is None:
            return jnp.full(self.parts.shape[-1], jnp.inf)
        fourth, deleted = self.tails
        second = jnp.diag(self.parts[0])[: len(fourth)]
        inverse = fourth / (2 * second**2) + 0.4 * jnp.log(jnp.maximum(deleted / second, 1.0))
        return lax.stop_gradient(jnp.where(inverse > 0, jnp.maximum(1 / inverse, 1.0), jnp.inf))

    def combined(self, factors: Array | float = 1.0) -> tuple[Float[Array, "k k"], Float[Array, "k k"]]:
        """The covariance (Cameron, Gelbach and Miller 2011), and a bound on it that has no negative eigenvalue."""
        parts = self.parts * jnp.reshape(factors, (-1, 1, 1))
        return parts[:2].sum(0) - parts[2:].sum(0), parts[:2].sum(0)

    def for_tests(self) -> Float[Array, "k k"]:
        """A matrix that is safe to invert."""
        matrix, bound = self.combined()
        if len(self.parts) == 1:
            return matrix
        return jnp.where(jnp.isfinite(cholesky(lax.stop_gradient(matrix - 1e-3 * bound)).sum()), matrix, bound)


class _RowSums(NamedTuple):
    """A `Sandwich` in the making, without clusters."""

    square: Float[Array, "k k"]
    tails: Float[Array, "2 k"] | None
    variances: Float[Array, "q"]

    @classmethod
    def of(cls, scores: Scores, block: Block, table: Table) -> "_RowSums":
        values, share, leverage, others = scores
        values, weight = stored(values), block.count * share**2
        tails = None if leverage is None else _tails(values, share, leverage, block.count)
        return cls(cross(values, values, weight), tails, jnp.zeros(0) if others is None else others**2 @ weight)

    def finish(self) -> Sandwich:
        return Sandwich(block_diag(self.square, jnp.diag(self.variances))[None], self.tails)


class _ClusterSums(NamedTuple):
    """Each cluster's influence in each dimension, and its leverage in the first."""

    influences: list[Any]
    leverage: Any

    @classmethod
    def of(cls, scores: Scores, block: Block, table: Table) -> "_ClusterSums":
        counted = scores.stacked() * block.count[None]
        influences = [Bins(code, counted, slots) for code, slots in zip(block.cluster, table.slots, strict=True)]
        if scores.leverage is None:
            return cls(influences, None)
        return cls(influences, Bins(block.cluster[0], block.count * scores.leverage, table.slots[0]))

    def finish(self) -> Sandwich:
        first, leverage = self.influences[0].T, self.leverage
        tails = None if leverage is None else _tails(first, 1.0, leverage, jnp.ones_like(leverage))
        return Sandwich(jnp.stack([total.T @ total for total in self.influences]), tails)


class Covariance(eqx.Module):
    """A choice of covariance."""

    @property
    def first_order(self) -> bool:
        """Whether influences should leave out what the textbook's formula leaves out."""
        return False

    def equals_spread(self, table: Table) -> bool:
        """Whether the sandwich is the matrix that efficient weights invert."""
        return table.ways < 2

    def sandwich(self, table: Table, scores: Callable[[Block], PyTree]) -> Any:
        """A `Sandwich` for each `Scores` in the pytree that ``scores`` returns, all from one pass."""
        kind = _ClusterSums if table.slots else _RowSums
        sums = table.sum(lambda b: jax.tree.map(lambda one: kind.of(one, b, table), scores(b), is_leaf=_is_scores))
        return jax.tree.map(kind.finish, sums, is_leaf=lambda node: isinstance(node, kind))

    def correction(self, table: Table, k: int, absorbed: Array) -> tuple[Array | float, Array | float]:
        """The factor for each part of the sandwich, and the degrees of freedom, with ``k`` parameters."""
        return (table.clusters / (table.clusters - 1), table.units - 1) if table.slots else (1.0, jnp.inf)

    def check(self, table: Table) -> None:
        """Refuse inputs that this choice cannot handle."""

    def describe(self, estimate: Estimate) -> str:
        """The method and its correction, in words."""
        raise NotImplementedError


def _clusters(estimate: Estimate) -> str:
    return " and ".join(f"{count:,.0f}" for count in np.asarray(estimate.clusters)) + " clusters"


class Robust(Covariance):
    """The sum of outer products of the rows' influences, through every stage of the estimator.

    With G clusters it sums over clusters and multiplies by G/(G − 1), and intervals use t(G − 1). With two dimensions
    of clusters each of the three terms has its own factor, and intervals use the smaller G. Estimators built on higher
    moments lower the degrees of freedom further when a few rows or clusters carry most of the variance.
    """

    def describe(self, estimate: Estimate) -> str:
        clusters, df = np.asarray(estimate.clusters), np.asarray(estimate.df)
        words = "heteroskedasticity-robust from full influences, no small-sample factor"
        if clusters.size:
            words = f"cluster-robust from full influences, {_clusters(estimate)}, times G/(G-1)"
        if df.min() < clusters.min(initial=np.inf) - 1:
            words += f"; t intervals allow for heavy tails, with {df[0]:,.0f} df for the first term"
        return words


class Textbook(Covariance):
    """The first-order formula that Stata and R print, which takes weights and generated instruments as known.

    Args:
        iid: Assume homoskedastic errors.
        small: Stata's option: multiply by n/(n − k), or with G clusters by (n − 1)/(n − k) · G/(G − 1), and use t
            intervals. Without it there is no factor, and intervals are normal.
    """

    iid: bool = eqx.field(static=True, default=False)
    small: bool = eqx.field(static=True, default=False)

    @property
    def first_order(self) -> bool:
        return True

    def correction(self, table: Table, k: int, absorbed: Array) -> tuple[Array | float, Array | float]:
        n = table.nobs
        if not self.small:
            return (n / (n - absorbed) if self.iid else 1.0), jnp.inf
        if not table.slots:
            return n / (n - k - absorbed), n - k - absorbed
        factors, df = super().correction(table, k, absorbed)
        return factors * (n - 1) / (n - k - absorbed), df

    def check(self, table: Table) -> None:
        if self.iid and table.slots:
            raise InputError('cov="iid" would ignore the clusters; drop cluster=, or use cov="textbook"')

    def describe(self, estimate: Estimate) -> str:
        if estimate.clusters.size:
            kind, factor = f"cluster-robust, {_clusters(estimate)}", "(n-1)/(n-k) * G/(G-1)"
        else:
            kind, factor = "homoskedastic" if self.iid else "heteroskedasticity-robust", "n/(n-k)"
        return f"textbook first-order formula, {kind}, " + (
            f"times {factor}" if self.small else "no small-sample factor"
        )


def _automatic_lags(n: Any) -> Any:
    return 4 * (n / 100) ** (2 / 9) // 1


class HAC(Covariance):
    """Newey and West's Bartlett kernel on the influences, in row order. Rows of count 0 leave no gap.

    Args:
        lags: The last lag with a positive weight; by default the whole part of 4 (n/100)^(2/9).
    """

    lags: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.lags is not None:
            require_whole("lags", self.lags, 0)

    def equals_spread(self, table: Table) -> bool:
        return False

    def sandwich(self, table: Table, scores: Callable[[Block], PyTree]) -> Any:
        def influences(block: Block) -> PyTree:
            return jax.tree.map(lambda one: one.stacked().T, scores(block), is_leaf=_is_scores)

        shapes, structure = jax.tree.flatten(table.shape_of(influences))
        sums = [
            self._kernel_sum(table, lambda block, i=i: jax.tree.leaves(influences(block))[i], shape.shape[1])
            for i, shape in enumerate(shapes)
        ]
        return jax.tree.unflatten(structure, sums)

    def _kernel_sum(self, table: Table, influence: Callable[[Block], Float[Array, "b k"]], k: int) -> Sandwich:
        most = min(int(_automatic_lags(table.length)) if self.lags is None else self.lags, table.length)
        lags = _automatic_lags(lax.stop_gradient(table.nobs)) if self.lags is None else self.lags

        def step(carry: tuple, block: Block) -> tuple:
            half, recent = carry
            present, size = block.count != 0, len(block.count)
            place = jnp.where(present, jnp.cumsum(present) - 1, size)
            values = jnp.zeros((size, k)).at[place].add(influence(block), mode="drop")
            series = jnp.concatenate([recent, values])

            def add_lag(lag: Array, total: Array) -> Array:
                return total + jnp.maximum(1 - lag / (lags + 1), 0) * lax.dynamic_slice_in_dim(series, most - lag, size)

            half += values.T @ lax.fori_loop(1, most + 1, add_lag, values / 2)
            return half, lax.dynamic_slice_in_dim(series, present.sum(), most)

        half, _ = table.fold(step, (jnp.zeros((k, k)), jnp.zeros((most, k))))
        return Sandwich((half + half.T)[None])

    def check(self, table: Table) -> None:
        if table.slots:
            raise InputError("HAC would ignore the clusters; use one or the other")
        if table.layout.shards > 1:
            raise InputError("HAC needs all rows in order on one device; cluster on blocks of time instead")

    def describe(self, estimate: Estimate) -> str:
        lags = math.floor(_automatic_lags(float(estimate.nobs))) if self.lags is None else self.lags
        return f"HAC from full influences, Bartlett kernel with {lags} lags, no small-sample factor"


class Bootstrap(Covariance):
    """Refits with random counts, and percentile intervals. Diagnostics are those of `Robust`.

    Clusters are drawn with replacement, each dimension on its own. Without clusters each row gets a Poisson count.

    Args:
        reps: The number of draws.
        seed: The seed of the draws.
    """

    reps: int = eqx.field(static=True, default=999)
    seed: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        require_whole("reps", self.reps, 2)
        require_whole("seed", self.seed, 0)

    def describe(self, estimate: Estimate) -> str:
        over = _clusters(estimate) if estimate.clusters.size else "rows"
        return f"bootstrap over {over}, {self.reps} draws, percentile intervals"


def as_covariance(cov: Covariance | str) -> Covariance:
    """The object that a name stands for."""
    named = {
        "robust": Robust(),
        "textbook": Textbook(),
        "iid": Textbook(iid=True),
        "bootstrap": Bootstrap(),
        "hac": HAC(),
    }
    if isinstance(cov, Covariance):
        return cov
    if isinstance(cov, str) and cov in named:
        return named[cov]
    raise InputError(f"cov must be one of {', '.join(map(repr, named))}, or an object such as HAC(4); not {cov!r}")


def repaired(matrix: Float[Array, "k k"], bound: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Array]:
    """``matrix`` with the variance of ``bound`` along its negative eigenvectors, and whether it had any.

    The usual repair puts 0 there, which claims that a combination of the estimates is known exactly.
    """
    scale = jnp.outer(scale_of(bound), scale_of(bound))
    values, vectors = jnp.linalg.eigh(matrix / scale)
    negative = values[0] < -1e-12
    values = jnp.where(values < 0, jnp.sum(vectors * (bound / scale @ vectors), axis=0), values)
    return jnp.where(negative, (vectors * values) @ vectors.T * scale, matrix), negative
