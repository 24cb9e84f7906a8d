"""The only loop over rows: block by block, on each device."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from jaxeiv.core.devices import Layout
from jaxeiv.core.status import Failure, Status


class Block(NamedTuple):
    """Consecutive rows. An absent row holds a copy of a present one, so that any function of it is finite."""

    rows: PyTree
    count: Float[Array, "b"]  # 0 for an absent row, and for one that the block before has covered
    share: Float[Array, "b"]  # what one count of the row weighs in a mean; 0 for an absent row
    cluster: tuple[Int[Array, "b"], ...]  # codes in each dimension; with two dimensions, their cells come third
    start: Int[Array, ""] | int


class Table(eqx.Module):
    """Arrays with rows first, and how to go through them. `census` fills in the fields from ``total`` on."""

    rows: PyTree
    weights: Array | None
    counts: Array | None
    cluster: Array | None
    slots: tuple[int, ...] = eqx.field(static=True)  # a bound on the codes in each dimension of `Block.cluster`
    layout: Layout = eqx.field(static=True)
    numeric: bool = eqx.field(static=True)  # whether every column is a number that must be finite
    stride: int = eqx.field(static=True, default=1)  # take only one block in so many

    total: Any = 1.0  # sum of counts times weights
    nobs: Any = None
    sizes: Any = ()  # for each dimension of `Block.cluster`, the counts summed by code
    centre: PyTree = None  # the mean row, if numeric
    donor: PyTree = None  # the row that stands in for absent ones
    cells: Array | None = None
    copies: Any = None  # in a cluster bootstrap, how many times each cluster was drawn

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def ways(self) -> int:
        return min(len(self.slots), 2)

    @property
    def clusters(self) -> Float[Array, "dimensions"]:
        """How many clusters have rows, in each dimension of `Block.cluster`."""
        return jnp.array([jnp.count_nonzero(size) for size in self.sizes], dtype=float)

    @property
    def units(self) -> Float[Array, ""]:
        """How many independent pieces the data hold."""
        return self.clusters[: self.ways].min() if self.slots else self.nobs

    def fold(self, step: Callable[[Any, Block], Any], init: PyTree, stack: bool = False) -> PyTree:
        """Carry ``init`` through every block, then sum the devices' results, or ``stack`` them on a new first axis."""
        mesh, axes = self.layout.mesh, self.layout.axes
        arrays = (self.rows, self.weights, self.counts, self.cluster, self.cells)
        length = self.length // self.layout.shards
        blocks = math.ceil(length / self.layout.block)
        size = math.ceil(length / blocks)

        def local(arrays: tuple) -> PyTree:
            carry = init if mesh is None else jax.tree.map(lambda a: lax.pcast(a, axes, to="varying"), init)
            if blocks == 1:
                carry = step(carry, self._block(arrays, jnp.ones(size), 0))
            else:

                def body(carry: PyTree, first: Array) -> tuple[PyTree, None]:
                    start = jnp.minimum(first, length - size)  # the last block overlaps, so nothing is padded
                    sliced = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), arrays)
                    return step(carry, self._block(sliced, 1.0 * (start + jnp.arange(size) >= first), start)), None

                # Reverse mode then recomputes each block instead of keeping something for every row.
                carry, _ = lax.scan(
                    jax.checkpoint(body, prevent_cse=False), carry, size * jnp.arange(0, blocks, self.stride)
                )
            if stack:
                return jax.tree.map(lambda a: a[None], carry)
            return carry if mesh is None else lax.psum(carry, axes)

        if mesh is None:
            return local(arrays)
        by_row = PartitionSpec(axes)
        return jax.shard_map(local, mesh=mesh, in_specs=by_row, out_specs=by_row if stack else PartitionSpec())(arrays)

    def collect(self, fn: Callable[[Block], Float[Array, "b k"]], width: int) -> Float[Array, "n k"]:
        """``fn`` for every row."""
        empty = jnp.zeros((self.length // self.layout.shards, width))
        filled = self.fold(lambda out, b: lax.dynamic_update_slice_in_dim(out, fn(b), b.start, 0), empty, stack=True)
        return filled.reshape(self.length, width)

    def shape_of(self, fn: Callable[[Block], PyTree]) -> PyTree:
        """What ``fn`` returns for a block of one row, as shapes."""
        arrays = (self.rows, self.weights, self.counts, self.cluster, self.cells)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape[1:]), a.dtype), arrays)
        return jax.eval_shape(lambda arrays: fn(self._block(arrays, jnp.ones(1), 0)), one)

    def _block(self, arrays: tuple, fresh: Array, start: Array | int) -> Block:
        rows, weights, counts, cluster, cells = arrays
        rows = jax.tree.map(self._widen, rows)
        count, share = fresh, jnp.ones_like(fresh) / self.total
        codes = () if cluster is None else tuple(cluster.reshape(len(fresh), -1).astype(int).T)
        if len(codes) == 2:
            codes += (codes[0] * self.slots[1] + codes[1] if cells is None else cells,)
        if weights is not None or counts is not None:
            counts, weights = (jnp.ones_like(fresh) if a is None else a.astype(float) for a in (counts, weights))
            present = (counts != 0) & (weights != 0)
            count, share = fresh * jnp.where(present, counts, 0), share * jnp.where(present, weights, 0)
            codes = tuple(jnp.where(present, code, 0) for code in codes)
            donor = jax.tree.map(lambda a: jnp.zeros_like(a[0]), rows) if self.donor is None else self.donor
            rows = jax.tree.map(lambda a, d: jnp.where(present.reshape(-1, *[1] * d.ndim), a, d), rows, donor)
        return Block(rows, count, share, codes, start)

    def _widen(self, column: Array) -> Array:
        if self.numeric or jnp.issubdtype(column.dtype, jnp.floating):
            return column.astype(float)
        if jnp.issubdtype(column.dtype, jnp.complexfloating):
            return column.astype(complex)
        return column.astype(int) if jnp.issubdtype(column.dtype, jnp.integer) else column

    def census(self) -> tuple["Table", Status]:
        """Count the rows, weights and clusters in one pass, and check them."""
        table = replace(self._with_cells(), total=1.0)
        row = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), table.shape_of(lambda block: block.rows))
        masked = self.weights is not None or self.counts is not None

        def step(carry: tuple, block: Block) -> tuple:
            tallies, sizes, sums, donor = carry
            weight = block.count * block.share
            bad_weight = ~((block.count >= 0) & (block.share >= 0) & jnp.isfinite(weight))
            bad_code = jnp.zeros_like(bad_weight)
            for code, slots in zip(block.cluster[:2], table.slots, strict=False):
                bad_code |= (block.count != 0) & ((code < 0) | (code >= slots))
            if masked:
                first = jnp.argmax(block.count != 0)
                donor = jax.tree.map(lambda d, a: jnp.where(tallies[1] > 0, d, a[first]), donor, block.rows)
            if self.numeric:
                sums = jax.tree.map(lambda s, a: s + jnp.tensordot(weight, a, 1), sums, block.rows)
            sizes = tuple(size.at[code].add(block.count) for size, code in zip(sizes, block.cluster, strict=True))
            return tallies + jnp.stack([weight, block.count, bad_weight, bad_code]).sum(1), sizes, sums, donor

        sizes = tuple(jnp.zeros(slots) for slots in table.slots)
        init = (jnp.zeros(4), sizes, row if self.numeric else None, row if masked else None)
        *added, donors = table.fold(step, init, stack=True)
        donor = jax.tree.map(lambda d: lax.stop_gradient(d[jnp.argmax(added[0][:, 1] > 0)]), donors)
        (total, nobs, bad_weights, bad_codes), sizes, sums = jax.tree.map(lambda a: a.sum(0), added)
        centre = jax.tree.map(lambda s: s / total, sums)
        table = replace(table, total=total, nobs=nobs, sizes=sizes, centre=centre, donor=donor)
        finite = jnp.isfinite(sum(s.sum() for s in jax.tree.leaves(sums)))
        return table, (
            Status.require(bad_weights == 0, Failure.BAD_WEIGHTS, bad_weights)
            & Status.require(bad_codes == 0, Failure.BAD_CLUSTERS, bad_codes)
            & Status.require(finite, Failure.NOT_FINITE_DATA)
        )

    def _with_cells(self) -> "Table":
        """Two dimensions of clusters also need their cells: a full grid if it is small, else the ones that occur."""
        if len(self.slots) != 2 or self.cluster is None:
            return self
        grid = self.slots[0] * self.slots[1]
        if grid <= max(self.length, self.layout.block):
            return replace(self, slots=(*self.slots, grid))
        pairs = self.cluster[:, 0].astype(int) * self.slots[1] + self.cluster[:, 1].astype(int)
        return replace(self, slots=(*self.slots, self.length), cells=jnp.searchsorted(jnp.sort(pairs), pairs))
