"""Each row's influence on anything that is computed from sums over rows.

A computation is linearised by running it twice. The first run computes, and records every sum on a tape. The second
replays the tape with a zero perturbation added to each sum, under reverse-mode differentiation. A row's influence is
then the total, over the sums, of the derivative with respect to the perturbation times the row's term.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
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


class Linearized(NamedTuple):
    """A result with its derivatives, which are those of the flattened ``value``."""

    value: PyTree
    aux: Any
    influence: Influence  # with respect to the counts of a block's rows, the inputs held fixed
    jacobian: list[Array]  # with respect to each array of real numbers among the inputs


class _Record(NamedTuple):
    """A perturbable value on the tape: a sum over rows of count * share ** power * term, or the result of a stage."""

    value: PyTree
    terms: Callable[[Block], PyTree]
    power: int  # 0 where the terms are influences already, as a stage's are


def _influence(entries: list[_Record], derivatives: list[PyTree], k: int) -> Influence:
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


@dataclass
class _ReplayedSum:
    """A sum in a replay, with the derivatives that it has through the earlier results that its terms use.

    They take a reverse pass, which differentiates one number for each row, and no loop.

    Attributes:
        of_block: From coefficients, a block and the earlier results: the coefficients times the block's sum.
        as_input: For each earlier result, its position among the inputs of the linearisation, if it is one.
        moving: For each earlier result, whether it has a derivative.
        reached: Whether any output depends on the sum.
    """

    table: Table
    of_block: Callable[..., Array]
    as_input: list[int | None]
    moving: list[bool] = field(default_factory=list)
    reached: bool = False

    @property
    def waits(self) -> bool:
        """Whether only inputs move its terms. No other sum then needs its reverse pass, so all such can share one."""
        return any(self.moving) and all(i is not None for i in compress(self.as_input, self.moving))

    def perturbed(self, value: PyTree, perturbation: PyTree, earlier: list[Array]) -> PyTree:
        @jax.custom_vjp
        def plus(perturbation: PyTree, earlier: list[Array]) -> PyTree:
            return jax.tree.map(jnp.add, value, perturbation)

        def forward(perturbation: PyTree, earlier: list[Any]) -> tuple[PyTree, list[Array]]:
            self.moving = [one.perturbed for one in earlier]
            return jax.tree.map(lambda old, new: old + new.value, value, perturbation), [one.value for one in earlier]

        plus.defvjp(forward, self._backward, symbolic_zeros=True)
        return plus(perturbation, earlier)

    def _backward(self, earlier: list[Array], cotangent: PyTree) -> tuple[PyTree, list[Array | None]]:
        self.reached = True
        cotangent = jax.tree.map(_instantiated, cotangent)
        if self.waits or not any(self.moving):
            return cotangent, [None] * len(earlier)
        moving, fixed = eqx.partition(earlier, self.moving)
        gradient = jax.grad(lambda moving, block: self.of_block(cotangent, block, *eqx.combine(moving, fixed)))
        return cotangent, self.table.sum(lambda block: gradient(moving, block))


@dataclass
class _Replay:
    records: Iterator[Any]
    perturbations: Iterator[PyTree]
    inputs: list[Array]
    sums: list[_ReplayedSum | None] = field(default_factory=list)  # for each entry; None for a stage
    earlier: list[list[Array]] = field(default_factory=list)  # what each entry's terms use

    def sum(self, table: Table, fn: Callable[[Block], PyTree], power: int) -> PyTree:
        def contracted(coefficients: PyTree, block: Block) -> Array:
            weight = block.count * block.share**power
            return jnp.broadcast_to(summands.contract(fn(block), coefficients), weight.shape) @ weight

        value = next(self.records).value
        of_block, earlier = jax.closure_convert(contracted, value, table.first_block())
        positions = {id(leaf): i for i, leaf in enumerate(self.inputs)}
        replayed = _ReplayedSum(table, of_block, [positions.get(id(one)) for one in earlier])
        self.sums.append(replayed)
        self.earlier.append(list(earlier))
        return replayed.perturbed(value, next(self.perturbations), list(earlier))

    def stage(self, inputs: PyTree) -> tuple[PyTree, Any]:
        value = next(self.records).value + next(self.perturbations)
        inner, before = next(self.records)
        for jacobian, new, old in zip(inner.jacobian, _differentiable(inputs), _differentiable(before), strict=True):
            value += derivative_only(jnp.tensordot(jacobian, new - old, new.ndim))
        self.sums.append(None)
        self.earlier.append([])
        return ravel_pytree(inner.value)[1](value), inner.aux


class _Branching(BaseException):
    """Ends a replay at a `Tape.branch`, whose function it carries."""


def _for_each_output(fn: Callable[[PyTree], PyTree], stacked: PyTree) -> PyTree:
    """``vmap(fn)``. A lone output goes without, since an axis of length 1 makes XLA copy what it could transpose."""
    if len(jax.tree.leaves(stacked)[0]) != 1:
        return jax.vmap(fn)(stacked)
    return jax.tree.map(lambda a: a[None], fn(jax.tree.map(lambda a: a[0], stacked)))


def _differentiable(tree: PyTree) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))


class Tape:
    """Records and replays a computation on a table. Outside `linearize` it only computes."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._state: list[Any] | _Replay | None = None
        self._recorded: Callable[[], Any] = tuple  # the computation that is being recorded

    @property
    def is_blank(self) -> bool:
        """Whether a recording has begun, and has no sum yet."""
        return isinstance(self._state, list) and not any(isinstance(entry, _Record) for entry in self._state)

    def once(self, thunk: Callable[[], Any]) -> Any:
        """``thunk()``, which a replay takes as a constant."""
        if isinstance(self._state, _Replay):
            return next(self._state.records)[0]
        with self._using(None):
            result = thunk()
        if self._state is not None:
            self._state.append([result])
        return result

    def sum(self, compute: Callable[[], PyTree], fn: Callable[[Block], PyTree], power: int) -> PyTree:
        """``compute()``, the sum over rows of count * share ** power * term, where ``fn`` gives a block's terms."""
        if isinstance(self._state, _Replay):
            return self._state.sum(self._table, fn, power)
        value = compute()
        if self._state is not None:
            self._state.append(_Record(value, fn, power))
        return value

    def stage(self, fn: Callable[..., tuple[PyTree, Any]], *inputs: PyTree) -> tuple[PyTree, Any]:
        """``fn(*inputs)``, whose first result is linearised on its own, with what ``fn`` closes over held fixed."""
        if self._state is None:
            return fn(*inputs)
        if isinstance(self._state, list):
            inner = self.linearize(fn, *inputs)
            entry = _Record(ravel_pytree(inner.value)[0], lambda block: stored(inner.influence(block)), 0)
            self._state += [entry, [inner, inputs]]
            return inner.value, inner.aux
        return self._state.stage(inputs)

    def linearize(self, fn: Callable[..., tuple[PyTree, Any]], *inputs: PyTree) -> Linearized:
        """``fn(*inputs)``, which returns a result to differentiate and anything else."""
        records: list[Any] = []
        outer, self._recorded = self._recorded, partial(fn, *inputs)
        with self._using(records):
            value, aux = fn(*inputs)
        self._recorded = outer
        return Linearized(value, aux, *self._derivatives(records, fn, inputs))

    def branch(self, thunk: Callable[[], PyTree]) -> Callable[[], Influence] | None:
        """A function that finds the influences on ``thunk()`` through all that is on the tape; None off the tape.

        Only when it is called is the computation replayed up to here, with ``thunk`` in place of the rest.
        """
        if isinstance(self._state, _Replay) and next(self._state.records) is _Branching:
            raise _Branching(thunk)
        if not isinstance(self._state, list):
            return None
        before, whole = list(self._state), self._recorded
        self._state.append(None)

        def branched() -> Any:
            try:
                whole()
            except _Branching as branching:
                return branching.args[0](), None

        def influence() -> Influence:
            with self._using(records := [*before, _Branching]):
                thunk()
            return self._derivatives(records, branched, ())[0]

        return influence

    def _derivatives(self, records: list[Any], fn: Callable, inputs: tuple) -> tuple[Influence, list[Array]]:
        """Those of `Linearized`, from a replay of ``fn(*inputs)``."""
        entries = [entry for entry in records if isinstance(entry, _Record)]
        arrays, rest = eqx.partition(inputs, eqx.is_inexact_array)
        (leaves, structure), sums = jax.tree.flatten(arrays), []

        def replay(perturbations: list[PyTree], leaves: list[Array]) -> tuple[Array, list]:
            state = _Replay(iter(records), iter(perturbations), leaves, sums)
            with self._using(state):
                return ravel_pytree(fn(*eqx.combine(structure.unflatten(leaves), rest))[0])[0], state.earlier

        zeros = jax.tree.map(jnp.zeros_like, [entry.value for entry in entries])
        flat, pull, earlier = jax.vjp(replay, zeros, leaves, has_aux=True)
        derivatives, jacobian = _for_each_output(pull, np.eye(k := len(flat)))
        needed = [i for i, one in enumerate(sums) if one is None or one.reached]
        if waiting := [i for i in needed if sums[i] and sums[i].waits]:
            shared = self._shared_reverse_pass([(sums[i], earlier[i]) for i in waiting], leaves)
            jacobian = jax.tree.map(jnp.add, jacobian, _for_each_output(shared, [derivatives[i] for i in waiting]))
        return _influence([entries[i] for i in needed], [derivatives[i] for i in needed], k), jacobian

    def _shared_reverse_pass(self, sums: list[tuple[_ReplayedSum, list]], inputs: list[Array]) -> Callable:
        """From coefficients for each of the sums, the gradient of the total with respect to the inputs."""

        def total(inputs: list[Array], coefficients: list[PyTree], block: Block) -> Array:
            result = jnp.zeros(())
            for (one, earlier), own in zip(sums, coefficients, strict=True):
                used = [fixed if i is None else inputs[i] for i, fixed in zip(one.as_input, earlier, strict=True)]
                result += one.of_block(own, block, *used)
            return result

        return lambda coefficients: self._table.sum(partial(jax.grad(total), inputs, coefficients))

    @contextmanager
    def _using(self, state: list[Any] | _Replay | None) -> Iterator[None]:
        outer, self._state = self._state, state
        try:
            yield
        finally:
            self._state = outer
