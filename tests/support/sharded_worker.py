"""Fits sharded rows for test_devices.py and prints the results as JSON: sharded_worker.py [PORT PROCESS].

The number of devices, and the other processes, must be settled before JAX starts. Hence a script.
"""

import json
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxeiv as eiv

ROWS, SPLIT = 1001, 389


def make_rows():
    """Most clusters have rows on every device, and the last one only on the last."""
    rng = np.random.default_rng(0)
    z, cluster = rng.normal(size=(ROWS, 2)), np.append(rng.integers(40, size=ROWS - 5), [40] * 5)
    true = z[:, 0] + np.exp(0.5 * z[:, 1]) * rng.normal(size=ROWS)
    y = true + z.sum(1) + rng.normal(size=41)[cluster] + rng.normal(size=ROWS)
    return {"y": y, "x": true + rng.normal(size=ROWS), "z": z, "cluster": cluster}


def moments(params, row):
    error = row["y"] - jnp.exp(params[0]) * row["x"] - params[1] * row["z"][1]
    return jnp.append(row["z"], 1.0) * error


def lewbel(rows, counts=None):
    return eiv.estimate(eiv.Lewbel(), rows["y"], rows["x"], controls=rows["z"], cluster=rows["cluster"], counts=counts)


def gmm(rows, counts=None):
    return eiv.gmm(moments, np.zeros(2), rows, cluster=rows["cluster"], counts=counts)


def minimize(rows, counts=None):
    def loss(params, row):
        return (row["y"] - jnp.exp(params[0]) * row["x"] - params[1] * row["z"][1]) ** 2

    return eiv.minimize(
        eiv.moments.corrected(loss, "x", 0.5), np.zeros(2), rows, cluster=rows["cluster"], counts=counts
    )


def numbers(estimate):
    tests = [test.statistic for test in estimate.diagnostics.values()]
    parts = [estimate.params, estimate.cov, estimate.df, estimate.nobs, estimate.clusters, *tests]
    return np.concatenate([np.asarray(part).ravel() for part in parts]).tolist()


def under_jit(fit, *arguments):
    program = jax.jit(fit).lower(*arguments).compile()
    text = program.as_text()
    sent = [name for name in ("all-reduce", "all-gather", "all-to-all", "collective-permute") if name in text]
    return {"numbers": numbers(program(*arguments)), "collectives": sent}


def one_process():
    sharded = eiv.shard_rows(make_rows())
    explicit = NamedSharding(jax.make_mesh((4,), ("data",), (AxisType.Explicit,)), PartitionSpec("data"))
    return {
        "shards": [len(shard.data) for shard in sharded[0]["y"].addressable_shards],
        "lewbel": under_jit(lewbel, *sharded),
        "gmm": under_jit(gmm, *jax.device_put(sharded, explicit)),
        "minimize": under_jit(minimize, *sharded),
    }


def one_of_two(port, process):
    from jaxlib import _jax

    # JAX has no option for this, and would send the sums through whichever address the machine's name has.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    sharded = eiv.shard_rows({name: np.split(column, [SPLIT])[process] for name, column in make_rows().items()})
    held = sum(int(np.asarray(shard.data).sum()) for shard in sharded[1].addressable_shards)
    return {
        "held": held,
        "lewbel": numbers(lewbel(*sharded)),
        "gmm": numbers(gmm(*sharded)),
        "minimize": numbers(minimize(*sharded)),
    }


if __name__ == "__main__":
    print(json.dumps(one_of_two(*map(int, sys.argv[1:])) if sys.argv[1:] else one_process()))
