"""Sums and matrix products over a block, each in the form that XLA's CPU code is quickest at."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_UNROLLED = 4  # so few terms are written out, and fuse with their neighbours
_VECTORS = 6  # for up to so many, a product with each vector beats one matrix product


class Labelled(NamedTuple):
    """An array with a label for each axis."""

    value: Array
    labels: tuple[int, ...]

    @property
    def sizes(self) -> dict[int, int]:
        return dict(zip(self.labels, jnp.shape(self.value), strict=True))

    def arranged(self, labels: Iterable[int]) -> Array:
        """With the axes in this order."""
        permutation = [self.labels.index(label) for label in labels]
        return self.value if permutation == sorted(permutation) else lax.transpose(self.value, permutation)

    def grouped(self, *groups: Sequence[int]) -> Array:
        """With one axis for each group of labels."""
        value, sizes = self.arranged(label for group in groups for label in group), self.sizes
        return lax.reshape(value, [math.prod(sizes[label] for label in group) for group in groups])

    def spread(self, sizes: dict[int, int]) -> Array:
        """Broadcast to these axes."""
        places = {label: place for place, label in enumerate(sizes) if label in self.labels}
        return lax.broadcast_in_dim(self.arranged(places), list(sizes.values()), list(places.values()))


def summed(array: Labelled, labels: Sequence[int]) -> Array:
    """The sum over some axes. XLA's own reductions handle one number at a time, so it is a product with ones."""
    sizes = array.sizes
    over, kept = ([label for label in sizes if (label in labels) == wanted] for wanted in (True, False))
    ones, result = jnp.ones(math.prod(sizes[label] for label in over)), [sizes[label] for label in kept]
    if 0 < len(ones) <= _UNROLLED:
        first, *rest = jnp.unstack(array.grouped(over, *([label] for label in kept)))
        return sum(rest, first)
    if over and over[-1] == array.labels[-1]:
        return lax.reshape(lax.dot(array.grouped(kept, over), ones), result)
    return lax.reshape(lax.dot(ones, array.grouped(over, kept)), result)


def product(left: Labelled, right: Labelled, result: tuple[int, ...], rows: int) -> Array:
    """The product with the axes ``result``, summed over the others. An axis of length ``rows`` is stored last."""
    left, right = sorted([left, right], key=lambda array: (rows in array.value.shape, array.value.size))
    sizes = left.sizes | right.sizes
    over = [label for label in right.labels if label not in result]
    batch = [label for label in result if label in left.labels and label in right.labels]
    mine, yours = ([label for label in array.labels if label not in batch + over] for array in (left, right))

    def count(labels: list[int]) -> int:
        return math.prod(sizes[label] for label in labels)

    over_rows = any(sizes[label] == rows for label in over)
    narrow = count(batch) > 1 and count(mine) <= _VECTORS if over_rows else count(over) <= _UNROLLED
    if narrow or any(sizes[label] == rows for label in batch):
        every = {label: sizes[label] for label in ([*result, *over] if over_rows else [*over, *result])}
        return summed(Labelled(left.spread(every) * right.spread(every), tuple(every)), over)
    stack = [batch] * (count(batch) != 1)
    small = left.grouped(*stack, batch * (not stack) + mine, over)
    if not over_rows:
        found = small @ right.grouped(*stack, over, batch * (not stack) + yours)
    elif 0 < count(mine) <= _VECTORS and not stack:
        found = jnp.stack([lax.dot(right.grouped(batch + yours, over), vector) for vector in small])
    else:
        found = jnp.einsum("...an,...bn->...ab", small, right.grouped(*stack, batch * (not stack) + yours, over))
    labels = (*batch, *mine, *yours)
    return Labelled(lax.reshape(found, [sizes[label] for label in labels]), labels).arranged(result)
