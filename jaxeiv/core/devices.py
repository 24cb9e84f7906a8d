"""Where the rows live, and how many of them to take at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree

from jaxeiv.core.errors import InputError


@dataclass(frozen=True)
class Layout:
    """Rows to a block, the kind of device, and the mesh axes over which the rows are split."""

    block: int
    platform: str
    mesh: AbstractMesh | None = None
    axes: tuple[str, ...] = ()

    @property
    def shards(self) -> int:
        return 1 if self.mesh is None else math.prod(self.mesh.shape[axis] for axis in self.axes)

    def sum(self, tree: PyTree) -> PyTree:
        """The sum over devices."""
        return lax.psum(tree, self.axes) if self.axes else tree

    def any_of(self, tree: PyTree, eligible: Array) -> PyTree:
        """One eligible device's ``tree``, on all of them."""
        if not self.axes:
            return tree
        device = lax.axis_index(self.axes)
        chosen = device == lax.pmax(jnp.where(eligible, device, 0), self.axes)
        return jax.tree.map(lambda a: self.sum(jnp.where(chosen, a, 0)).astype(a.dtype), tree)

    def map(self, fn: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], rows: PyTree, shared: PyTree) -> tuple:
        """Run ``fn(rows, shared)`` on each device's rows. It too returns a result by row, and a shared one."""
        if self.mesh is None:
            return fn(rows, shared)
        specs = (PartitionSpec(self.axes), PartitionSpec())
        if self.mesh.explicit_axes:
            rows = jax.sharding.reshard(rows, NamedSharding(self.mesh, specs[0]))
        arrays, rest = eqx.partition(shared, eqx.is_array)

        def on_device(rows: PyTree, arrays: PyTree) -> tuple:
            return fn(rows, eqx.combine(arrays, rest))

        # Checked types would put a sum over devices in every block of a reverse pass, in place of one at its end.
        return jax.shard_map(on_device, mesh=self.mesh, in_specs=specs, out_specs=specs, check_vma=False)(rows, arrays)


def block_rows(width: int, platform: str) -> int:
    """A CPU wants a block that stays in its cache, and an accelerator one that keeps all its threads busy.

    Reverse passes hold about width² numbers for each row, so wide data get shorter blocks.
    """
    most, numbers = (8192, 2**23) if platform == "cpu" else (2**18, 2**27)
    return max(512, min(most, numbers // max(width, 1) ** 2))


def layout_of(arrays: PyTree) -> Layout:
    """Follow the first array that is split by row. Under ``jit`` a mesh with automatic axes hides how, so use all."""
    leaves = jax.tree.leaves(arrays)
    concrete = [a for a in leaves if isinstance(a, jax.Array) and not isinstance(a, Tracer)]
    platform = next(iter(concrete[0].devices())).platform if concrete else jax.default_backend()
    block = block_rows(sum(math.prod(a.shape[1:]) for a in leaves), platform)
    for array in leaves:
        traced = isinstance(array, Tracer)
        sharding: Any = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.empty:
            continue
        mesh, first = sharding.mesh.abstract_mesh, sharding.spec[0] if len(sharding.spec) else None
        axes = (first,) if isinstance(first, str) else tuple(first or (mesh.auto_axes if traced else ()))
        layout = Layout(block, platform, mesh, axes)
        if layout.shards > 1 and len(array) % layout.shards == 0:
            return layout
    return Layout(block, platform)


def shard_rows(arrays: PyTree, counts: Any = None) -> tuple[PyTree, Float[Array, "n"]]:
    """Spread this process's rows over its devices, as its part of arrays that span every process.

    JAX needs shards of one size, so shorter ones are padded with rows of count 0. Every process must call this, with
    the same pytree structure; they may hold different numbers of rows, or none. No row leaves its process.

    Args:
        arrays: A pytree of this process's arrays, with rows first.
        counts: Their frequency weights, if they have any.

    Returns:
        The global arrays, and the ``counts`` to pass along with them.
    """
    arrays = jax.tree.map(np.asarray, arrays)
    lengths = {len(a) for a in jax.tree.leaves((arrays, None if counts is None else np.asarray(counts)))}
    if len(lengths) != 1:
        raise InputError(f"the arrays must have the same number of rows, not {sorted(lengths)}")
    (rows,), local = lengths, jax.local_device_count()
    each = int(np.max(multihost_utils.process_allgather(np.array(-(-rows // local)))))
    sharding = NamedSharding(Mesh(jax.devices(), ("rows",), axis_types=(AxisType.Auto,)), PartitionSpec("rows"))

    def spread(array: np.ndarray) -> Array:
        parts = []
        for number, device in enumerate(jax.local_devices()):
            part = array[number * each : (number + 1) * each]
            parts.append(jax.device_put(np.pad(part, [(0, each - len(part))] + [(0, 0)] * (part.ndim - 1)), device))
        return jax.make_array_from_single_device_arrays((each * jax.device_count(), *array.shape[1:]), sharding, parts)

    return jax.tree.map(spread, arrays), spread(np.ones(rows, np.int8) if counts is None else np.asarray(counts))
