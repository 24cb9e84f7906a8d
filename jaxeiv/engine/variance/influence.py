"""Each row's influence on anything that is computed from sums over rows.

A computation is linearised by running it twice. The first run computes, and records every sum on a tape. The second
replays the tape with a zero perturbation added to each sum, under reverse-mode differentiation. A row's influence is
then the total, over the sums, of the derivative with respect to the perturbation times the row's term.

That work grows with the number of outputs. Where many follow from a few numbers, as the controls' coefficients do from
the slopes, those few are marked as a bottleneck. Their influences are found first, and then serve as one more term.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.rows import summands
from jaxeiv.engine.rows.columns import combine, stored
from jaxeiv.engine.rows.table import Block, Table

Influence = Callable[[Block], Float[Array, "k b"]]  # on k outputs; each row's is still to be multiplied by its share


@jax.custom_jvp
def derivative_only(zeros: Array) -> Array:
    """An expression whose value is 0, such as a mean less its fixed copy. Only its derivative is then compiled."""
    return jnp.where(False, zeros, 0)  # with plain zeros, vmap would batch the derivative but not the value


derivative_only.defjvp(lambda primals, tangents: (derivative_only(*primals), tangents[0]))


class _Record(NamedTuple):
    """A perturbable value on the tape: a sum over rows of count * share ** power * term, or a bottleneck."""

    value: PyTree
    terms: Callable[[Block], PyTree]  # for a bottleneck they are filled in after the replay
    power: int  # 0 for a bottleneck, whose terms are influences already


def _combined(entries: list[_Record], derivatives: list[PyTree], k: int) -> Influence:
    """The influences on ``k`` outputs, from their derivatives with respect to the entries."""
    # One more count adds the row's terms, and shrinks every share.
    values = ravel_pytree([jax.tree.map(partial(jnp.multiply, e.power), e.value) for e in entries])[0]
    shrink = jnp.real(jax.vmap(lambda own: ravel_pytree(own)[0])(derivatives) @ values) if values.size else jnp.zeros(k)

    def of_block(block: Block) -> Array:
        matrices, variables, finished = [-shrink[:, None]], [jnp.ones_like(block.share)[None]], []
        for entry, derivative in zip(entries, derivatives, strict=True):
            own_matrices, *parts = summands.contract_many(entry.terms(block), derivative, k)
            parts = jax.tree.map(lambda part: part * block.share[None], parts) if entry.power == 2 else parts
            matrices, variables, finished = matrices + own_matrices, variables + parts[0], finished + parts[1]
        return sum(finished, start=combine(jnp.hstack(matrices), jnp.concatenate(variables)))

    return of_block


def _instantiated(cotangent: Any) -> Any:
    zero: Any = cotangent.aval if isinstance(cotangent, SymbolicZero) else None
    return cotangent if zero is None else jnp.zeros(zero.shape, zero.dtype)


class _Ended(BaseException):
    """Ends a replay whose tape stops at a bottleneck, and carries the values there."""


@dataclass
class _Replay:
    """The second run.

    Attributes:
        bottlenecks: The values of those that it has passed, by their positions among the records.
        reached: The positions of the records that the outputs last differentiated depend on.
    """

    table: Table
    tape: Iterator[Any]
    perturbations: Iterator[tuple[int, PyTree]]
    bottlenecks: dict[int, Array] = field(default_factory=dict)
    reached: set[int] = field(default_factory=set)

    def sum(self, fn: Callable[[Block], PyTree], power: int) -> PyTree:
        """Where the terms use earlier results, their derivatives take a reverse pass over the rows."""

        def contracted(coefficients: PyTree, block: Block) -> Array:
            weight = block.count * block.share**power
            return jnp.broadcast_to(summands.contract(fn(block), coefficients), weight.shape) @ weight

        value = next(self.tape).value
        return self._perturbed(value, *jax.closure_convert(contracted, value, self.table.first_block()))[1]

    def bottleneck(self, values: Array) -> Array:
        if (record := next(self.tape, None)) is None:
            raise _Ended(values)
        position, perturbed = self._perturbed(record.value, None, [])
        self.bottlenecks[position] = values
        return perturbed

    def _perturbed(self, value: PyTree, of_block: Callable[..., Array] | None, earlier: list[Array]) -> tuple:
        position, perturbation = next(self.perturbations)
        moves: list[bool] = []  # whether each earlier result has a derivative

        @jax.custom_vjp
        def plus(perturbation: PyTree, earlier: list[Array]) -> PyTree:
            return jax.tree.map(jnp.add, value, perturbation)

        def forward(perturbation: PyTree, earlier: list[Any]) -> tuple[PyTree, list[Array]]:
            moves[:] = [one.perturbed for one in earlier]
            return jax.tree.map(lambda old, new: old + new.value, value, perturbation), [one.value for one in earlier]

        def backward(earlier: list[Array], cotangent: PyTree) -> tuple[PyTree, list[Array | None]]:
            self.reached.add(position)
            cotangent = jax.tree.map(_instantiated, cotangent)
            if of_block is None or not any(moves):
                return cotangent, [None] * len(earlier)
            moving, fixed = eqx.partition(earlier, moves)
            contracted = partial(of_block, cotangent)
            gradient = jax.grad(lambda moving, block: contracted(block, *eqx.combine(moving, fixed)))
            return cotangent, self.table.sum(partial(gradient, moving))

        plus.defvjp(forward, backward, symbolic_zeros=True)
        return position, plus(perturbation, list(earlier))


def _for_each_output(fn: Callable[[Array | np.ndarray], PyTree], k: int) -> PyTree:
    """``fn`` of each unit vector. A lone one goes without ``vmap``: XLA would copy what it could transpose."""
    return jax.vmap(fn)(np.eye(k)) if k != 1 else jax.tree.map(lambda a: a[None], fn(jnp.ones(1)))


class Tape:
    """Records and replays a computation on a table. Outside `linearize` it only computes."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._state: list[Any] | _Replay | None = None
        self._recorded: Callable[[], Any] = tuple  # the computation that is being recorded

    @property
    def is_recording(self) -> bool:
        return isinstance(self._state, list)

    @property
    def is_blank(self) -> bool:
        """Whether a recording has begun, and has no sum yet."""
        return isinstance(self._state, list) and not any(isinstance(entry, _Record) for entry in self._state)

    def once(self, thunk: Callable[[], Any]) -> Any:
        """``thunk()``, which a replay takes as a constant."""
        if isinstance(self._state, _Replay):
            return next(self._state.tape)[0]
        with self._using(None):
            result = thunk()
        if self._state is not None:
            self._state.append([result])
        return result

    def sum(self, compute: Callable[[], PyTree], fn: Callable[[Block], PyTree], power: int) -> PyTree:
        """``compute()``, the sum over rows of count * share ** power * term, where ``fn`` gives a block's terms."""
        if isinstance(self._state, _Replay):
            return self._state.sum(fn, power)
        value = compute()
        if self._state is not None:
            self._state.append(_Record(value, fn, power))
        return value

    def bottleneck(self, values: Float[Array, "p"]) -> Float[Array, "p"]:
        """``values`` as they are."""
        if isinstance(self._state, _Replay):
            return self._state.bottleneck(values)
        if self._state is not None:
            self._state.append(_Record(values, tuple, 0))
        return values

    def influence_on_demand(self, values: Float[Array, "m"]) -> Callable[[], Influence] | None:
        """In a recording, a function that finds the influences on ``values`` by a replay up to here."""
        before = list(self._state) if isinstance(self._state, list) else None
        self.bottleneck(values)
        return None if before is None else partial(self._influence, before, self._recorded)

    def linearize(self, fn: Callable[[], tuple[PyTree, Any]]) -> tuple[PyTree, Any, Influence]:
        """``fn()``, which returns a result to differentiate and anything else; and the influences on that result."""
        tape: list[Any] = []
        with self._using(tape, fn):
            value, aux = fn()
        return value, aux, self._influence(tape, fn)

    def _influence(self, tape: list[Any], fn: Callable[[], tuple[PyTree, Any]]) -> Influence:
        records, reached = [entry for entry in tape if isinstance(entry, _Record)], set()

        def replay(perturbations: list[PyTree]) -> dict[int, Array]:
            state = _Replay(self._table, iter(tape), enumerate(perturbations), reached=reached)
            try:
                with self._using(state):
                    outputs = ravel_pytree(fn()[0])[0]
            except _Ended as end:
                (outputs,) = end.args
            return state.bottlenecks | {len(records): outputs}

        zeros = jax.tree.map(jnp.zeros_like, [record.value for record in records])
        results, linear = jax.linearize(replay, zeros)

        @cache
        def influence_on(result: int) -> Influence:
            reached.clear()
            pull = jax.linear_transpose(lambda perturbations: linear(perturbations)[result], zeros)
            (derivatives,), used = _for_each_output(pull, k := len(results[result])), sorted(reached)
            return _combined([with_terms(i) for i in used], [derivatives[i] for i in used], k)

        def with_terms(position: int) -> _Record:
            if position not in results:
                return records[position]
            influence = influence_on(position)
            return records[position]._replace(terms=lambda block: stored(influence(block)))

        return influence_on(len(records))

    @contextmanager
    def _using(self, state: list[Any] | _Replay | None, recorded: Callable[[], Any] = tuple) -> Iterator[None]:
        outer, self._state, self._recorded = (self._state, self._recorded), state, recorded
        try:
            yield
        finally:
            self._state, self._recorded = outer
