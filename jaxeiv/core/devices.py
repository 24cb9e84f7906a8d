"""Where the rows live, and how many of them to take at a time."""

import math
from dataclasses import dataclass

import jax
from jax.sharding import AbstractMesh
from jaxtyping import PyTree


@dataclass(frozen=True)
class Layout:
    """Rows to a block, and the mesh axes over which the rows are split."""

    block: int
    mesh: AbstractMesh | None = None
    axes: tuple[str, ...] = ()

    @property
    def shards(self) -> int:
        return 1 if self.mesh is None else math.prod(self.mesh.shape[axis] for axis in self.axes)


def layout_of(arrays: PyTree) -> tuple[PyTree, Layout]:
    width = sum(math.prod(a.shape[1:]) for a in jax.tree.leaves(arrays))
    return arrays, Layout(block_rows(width))


def block_rows(width: int) -> int:
    return max(512, min(8192, 2**23 // max(width, 1) ** 2))
