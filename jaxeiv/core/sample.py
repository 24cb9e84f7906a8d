"""Means over rows, and each row's influence on anything computed from them.

A computation is linearised by running it twice. The first run computes, and records every mean on a tape. The second
replays the tape with a zero perturbation added to each mean, under reverse-mode differentiation. A row's influence is
then the sum, over the means, of the derivative with respect to the perturbation times the row's term.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.core import terms
from jaxeiv.core.covariance import Covariance, Influence, Sandwich, Textbook
from jaxeiv.core.table import Block, Table
from jaxeiv.core.terms import Bins, Outer

_THINNED_ROWS = 2**16


class Linearized(NamedTuple):
    """A result with its derivatives, which are those of the flattened ``value``."""

    value: PyTree
    aux: Any
    influence: Influence  # with respect to the counts of a block's rows, the inputs held fixed
    jacobian: PyTree  # with respect to the inputs


class _Entry(NamedTuple):
    """A perturbable value on the tape, and the influences on outputs whose derivatives with respect to it are given."""

    value: PyTree
    influence: Callable[[PyTree], Influence]


@dataclass
class _Replay:
    tape: Iterator[Any]
    perturbations: Iterator[PyTree]


@jax.custom_jvp
def _with_slope_of(value: PyTree, recomputed: PyTree) -> PyTree:
    """``value`` with the derivative of ``recomputed``, whose own pass over the rows is then dead code."""
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


class Sample:
    """The rows as an estimator sees them: through weighted means, and nothing else.

    Take means in the body of ``solve``. Inside a loop or a transformation of your own, such as ``lax.scan`` or
    ``jax.grad``, they belong under `once`.

    Attributes:
        intercept: Whether the model has an intercept.
    """

    def __init__(self, table: Table, cov: Covariance, intercept: bool) -> None:
        self.intercept = intercept
        self._table, self._cov = table, cov
        self._tape: list[Any] | _Replay | None = None

    @property
    def nobs(self) -> Float[Array, ""]:
        """The sum of the counts. Influences take it as a constant."""
        return self._table.nobs

    @property
    def effective_size(self) -> Float[Array, ""]:
        """Kish's effective number of rows, `nobs` without sampling weights. Influences go through it."""
        known = 1 / self.nobs if self._table.weights is None else None
        return 1 / self._sum(lambda block: jnp.ones_like(block.share), 2, known)

    @property
    def clustered(self) -> bool:
        """Whether the rows come in clusters."""
        return bool(self._table.slots)

    @property
    def units(self) -> Float[Array, ""]:
        """The number of clusters, or `nobs` without clusters."""
        return self._table.units

    @property
    def pivot(self) -> Any:
        """The mean row, which influences take as a constant: a source of shapes, and of shifts that save precision."""
        return self._table.centre

    @property
    def first_order(self) -> bool:
        """Whether the textbook's first-order influences were asked for."""
        return self._cov.first_order

    @property
    def homoskedastic(self) -> bool:
        """Whether the formulas for homoskedastic errors were asked for."""
        return isinstance(self._cov, Textbook) and self._cov.iid

    def mean(self, fn: Callable[[Any], PyTree], known: PyTree = None) -> PyTree:
        """The weighted mean of ``fn(row)``, a pytree of arrays, `Outer` products and `Bins`.

        ``fn`` may use earlier means. If the result is ``known`` from others, passing it saves a pass over the rows.
        """
        return self._sum(lambda block: jax.vmap(fn)(block.rows), 1, known)

    def spread(self, fn: Callable[[Any], Float[Array, "... m"]]) -> Float[Array, "... m m"]:
        """The covariance of the mean of ``fn(row)``, taken as centred; by cluster if there are clusters.

        It is meant for weight matrices, so influences go through it. With two dimensions of clusters it is the sum
        of the two one-way matrices, which cannot have a negative eigenvalue.
        """
        table = self._table
        if not table.slots:
            return self._sum(lambda block: Outer(*[jax.vmap(fn)(block.rows)] * 2), 2)

        def by_cluster(block: Block) -> list[Bins]:
            values = jax.vmap(fn)(block.rows)
            return [Bins(block.cluster[way], values, table.slots[way]) for way in range(table.ways)]

        totals = jnp.concatenate(self._sum(by_cluster, 1))
        copies = jnp.ones(len(totals)) if table.copies is None else jnp.maximum(jnp.concatenate(table.copies), 1)
        return jnp.einsum("g...a,g...b->...ab", totals / copies.reshape(-1, *[1] * (totals.ndim - 1)), totals)

    def covariance(self, fn: Callable[[Any], PyTree], spread: Array | None = None) -> PyTree:
        """Like `spread`, but for tests: it follows the user's choice of covariance, and influences ignore it.

        ``fn`` returns a vector, or a pytree of vectors that each get their own matrix from the same pass. If
        ``spread(fn)`` is at hand, passing it saves the pass where the two are the same.
        """
        if spread is not None and self._cov.equals_spread(self._table):
            return spread
        if not self.clustered and self._cov.equals_spread(self._table):  # the same sums, with one product fewer
            return self.once(lambda: self._sum(lambda b: jax.tree.map(lambda a: Outer(a, a), jax.vmap(fn)(b.rows)), 2))
        return self._covariance(lambda b: jax.tree.map(lambda a: b.share[:, None] * a, jax.vmap(fn)(b.rows)))

    def with_covariance(self, thunk: Callable[[], PyTree]) -> tuple[PyTree, Float[Array, "m m"]]:
        """Any statistic of the sample, and the covariance of its flattened value through every stage of ``thunk``."""
        value, _, influence, _ = self._linearize(lambda: (thunk(), None))
        return value, self._covariance(influence)

    def once(self, thunk: Callable[[], Any]) -> Any:
        """``thunk()``, which influences take as a constant: for starting values, checks and other side results."""
        if isinstance(self._tape, _Replay):
            return next(self._tape.tape)[0]
        with self._using(None):
            result = thunk()
        if self._tape is not None:
            self._tape.append([result])
        return result

    def given(self, value: PyTree) -> PyTree:
        """``value``, which the textbook's first-order formula takes as known although it was estimated."""
        return self.once(lambda: value) if self.first_order else value

    def stage(self, fn: Callable[..., tuple[PyTree, Any]], *inputs: PyTree) -> tuple[PyTree, Any]:
        """``fn(*inputs)``, which returns a small result and anything else, linearised on its own.

        Each output of a linearisation costs its own reverse pass. So find a few slopes in a stage, and the many
        coefficients that follow from them outside it. Influences take what ``fn`` closes over as constant.
        """
        if self._tape is None:
            return fn(*inputs)
        if isinstance(self._tape, list):
            inner = self._linearize(fn, *inputs)
            entry = _Entry(ravel_pytree(inner.value)[0], lambda slope: lambda block: inner.influence(block) @ slope.T)
            self._tape += [entry, [inner, inputs]]
            return inner.value, inner.aux
        value = next(self._tape.tape).value + next(self._tape.perturbations)
        inner, recorded = next(self._tape.tape)
        now, before = (jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array)) for tree in (inputs, recorded))
        for jacobian, new, old in zip(jax.tree.leaves(inner.jacobian), now, before, strict=True):
            value += jnp.tensordot(jacobian, new - old, new.ndim)
        return ravel_pytree(inner.value)[1](value), inner.aux

    def thinned(self) -> "Sample":
        """Evenly spaced blocks of a large sample, for exploring under `once`; a small sample is returned as it is."""
        stride = self._table.length // _THINNED_ROWS
        if stride < 2:
            return self
        return Sample(replace(self._table, stride=stride).census()[0], self._cov, self.intercept)

    def _covariance(self, influence: Callable[[Block], PyTree]) -> PyTree:
        def compute() -> PyTree:
            sandwiches = self._cov.sandwich(self._table, influence)
            return jax.tree.map(Sandwich.for_tests, sandwiches, is_leaf=lambda node: isinstance(node, Sandwich))

        return self.once(compute)

    def _sum(self, fn: Callable[[Block], PyTree], power: int, known: PyTree = None) -> PyTree:
        """The sum over rows of count * share ** power * term."""

        def compute() -> PyTree:
            return self._table.sum(fn, terms.zeros, lambda sums, new, b: terms.add(sums, new, b.count * b.share**power))

        if isinstance(self._tape, _Replay):
            known = next(self._tape.tape).value
            return jax.tree.map(jnp.add, _with_slope_of(known, compute()), next(self._tape.perturbations))
        value = compute() if known is None else known

        def influence(slope: PyTree) -> Influence:
            # One more count adds the row's term, and shrinks every share.
            shrink = power * terms.contract(jax.tree.map(lambda a: a[None], value), slope)
            return lambda b: (
                b.share[:, None] * (b.share[:, None] ** (power - 1) * terms.contract(fn(b), slope) - shrink)
            )

        if self._tape is not None:
            self._tape.append(_Entry(value, influence))
        return value

    def _linearize(self, fn: Callable[..., tuple[PyTree, Any]], *inputs: PyTree) -> Linearized:
        tape: list[Any] = []
        with self._using(tape):
            value, aux = fn(*inputs)
        entries = [entry for entry in tape if isinstance(entry, _Entry)]
        arrays, rest = eqx.partition(inputs, eqx.is_inexact_array)

        def replay(perturbations: list[PyTree], arrays: PyTree) -> Array:
            with self._using(_Replay(iter(tape), iter(perturbations))):
                return ravel_pytree(fn(*eqx.combine(arrays, rest))[0])[0]

        zeros = jax.tree.map(jnp.zeros_like, [entry.value for entry in entries])
        slopes, jacobian = self._table.layout.mean(jax.jacrev(replay, argnums=(0, 1))(zeros, arrays))
        parts = [entry.influence(slope) for entry, slope in zip(entries, slopes, strict=True)]
        width = ravel_pytree(value)[0].size

        def influence(block: Block) -> Array:
            return sum((part(block) for part in parts), start=jnp.zeros((len(block.share), width)))

        return Linearized(value, aux, influence, jacobian)

    @contextmanager
    def _using(self, tape: list[Any] | _Replay | None) -> Iterator[None]:
        outer, self._tape = self._tape, tape
        try:
            yield
        finally:
            self._tape = outer
