"""`shard_rows`: global arrays from the rows that each process holds."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.boundary.process import require_own_process
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.rows.by_label import in_one_order, on_one_index
from jaxeiv.engine.rows.keys import is_key


def shard_rows(arrays: PyTree, counts: Any = None) -> tuple[PyTree, Float[Array, "n"]]:
    """Spread this process's rows over its devices, as its part of arrays that span every process.

    JAX needs shards of one size, so shorter ones are padded with rows of count 0. Every process must call this, with
    the same pytree structure; they may hold different numbers of rows, or none. No row leaves its process.

    Args:
        arrays: A pytree of this process's arrays, with rows first.
        counts: Their frequency weights, if they have any.

    Returns:
        The global arrays, and the ``counts`` to pass along with them.

    Examples:
        >>> import numpy as np, jaxeiv as eiv
        >>> data, counts = eiv.shard_rows({"y": np.array([1.0, 3.0, 2.0, 6.0]), "x": np.arange(4.0)})
        >>> print(eiv.estimate(eiv.OLS(), **data, counts=counts).params.round(6))
        [1.4 0.9]
    """
    require_own_process()
    arrays, index = on_one_index(arrays, "arrays")
    arrays = jax.tree.map(lambda array: array if is_key(array) else np.asarray(array), arrays)
    counts = in_one_order({"counts": counts}, index)[0]["counts"]
    lengths = {len(a) for a in jax.tree.leaves((arrays, None if counts is None else np.asarray(counts)))}
    if len(lengths) != 1:
        raise InputError(f"the arrays must have the same number of rows, not {sorted(lengths)}")
    (rows,), local = lengths, jax.local_device_count()
    each = int(np.max(multihost_utils.process_allgather(np.array(-(-rows // local)))))
    sharding = NamedSharding(Mesh(jax.devices(), ("rows",), axis_types=(AxisType.Auto,)), PartitionSpec("rows"))

    def spread(array: np.ndarray | Array) -> Array:
        if is_key(array):
            return jax.random.wrap_key_data(
                spread(np.asarray(jax.random.key_data(array))), impl=jax.random.key_impl(array)
            )
        parts = []
        for number, device in enumerate(jax.local_devices()):
            part = array[number * each : (number + 1) * each]
            parts.append(jax.device_put(np.pad(part, [(0, each - len(part))] + [(0, 0)] * (part.ndim - 1)), device))
        return jax.make_array_from_single_device_arrays((each * jax.device_count(), *array.shape[1:]), sharding, parts)

    return jax.tree.map(spread, arrays), spread(np.ones(rows, np.int8) if counts is None else np.asarray(counts))
