"""One fit on rows that are spread over several devices.

Without an accelerator, the processor stands in for four devices. On several machines, run this on each, with
`jax.distributed.initialize()` as its first call: each process then makes, and keeps, only its own rows.
"""

import jax
import numpy as np

import jaxeiv as eiv

jax.config.update("jax_num_cpu_devices", 4)

# Any number of rows will do, and cluster codes mean the same in every process.
rng, n = np.random.default_rng(jax.process_index()), 100_003
z, firm = rng.normal(size=(n, 2)), rng.integers(500, size=n)
true = z[:, 0] + np.exp(0.5 * z[:, 1]) * rng.normal(size=n)
y, x = true + z.sum(axis=1) + rng.normal(size=n), true + rng.normal(size=n)

# Shards must be equally long, so short ones are padded with rows whose count is 0.
(y, x, z, firm), counts = eiv.shard_rows((y, x, z, firm))
estimate = eiv.estimate(eiv.Lewbel(), y, x, controls=z, cluster=firm, counts=counts)

if not estimate.ok:
    raise SystemExit(estimate.status.message)
print(f"{int(estimate.nobs):,} rows on {len(y.devices())} devices")
print(f"slope {np.asarray(estimate.params)[0]:.3f} ({np.asarray(estimate.bse)[0]:.3f}), where the truth is 1")
