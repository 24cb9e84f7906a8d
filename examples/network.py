"""A small neural network that learns the true curve from a mismeasured input.

A network's weights are not identified, so they have no standard errors, and `eiv.minimize` is not the tool. A corrected
loss is a plain JAX function, which any training loop can use. The activation must be smooth. The data are simulated.

Run ``python examples/network.py``. It writes ``network.png``.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxeiv as eiv

ERROR_VARIANCE, STEPS, BATCH = 0.1, 3000, 256


def curve(x):
    return np.sin(1.5 * x)


def squared_error(network, row):
    return (row["y"] - network(row["x"])) ** 2


@eqx.filter_jit
def train(loss, network, data, key):
    optimizer = optax.adamw(optax.cosine_decay_schedule(0.02, STEPS), weight_decay=0.01)  # decay keeps the curve smooth
    weights, rest = eqx.partition(network, eqx.is_array)

    def mean_loss(weights, rows):
        return jax.vmap(lambda row: loss(eqx.combine(weights, rest), row))(rows).mean()

    def step(carry, chosen):
        weights, state = carry
        gradient = jax.grad(mean_loss)(weights, {name: column[chosen] for name, column in data.items()})
        updates, state = optimizer.update(gradient, state, weights)
        return (optax.apply_updates(weights, updates), state), None

    batches = jax.random.randint(key, (STEPS, BATCH), 0, len(data["y"]))
    return eqx.combine(jax.lax.scan(step, (weights, optimizer.init(weights)), batches)[0][0], rest)


rng, n = np.random.default_rng(0), 20_000
true = rng.normal(size=n)
data = {"x": true + ERROR_VARIANCE**0.5 * rng.normal(size=n), "y": curve(true) + 0.3 * rng.normal(size=n)}

start = eqx.nn.MLP("scalar", "scalar", width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))
losses = {"Naive": squared_error, "Corrected": eiv.moments.corrected(squared_error, "x", ERROR_VARIANCE)}

grid, (figure, ax) = np.linspace(-2, 2, 101), plt.subplots(figsize=(5.5, 3.8), layout="constrained")
ax.plot(grid, curve(grid), ":", color="black", label="Truth")
for name, loss in losses.items():
    fitted = jax.vmap(train(loss, start, data, jax.random.key(1)))(grid)
    print(f"{name}: root mean squared distance from the true curve {np.sqrt(np.mean((fitted - curve(grid)) ** 2)):.3f}")
    ax.plot(grid, fitted, label=name)
ax.set(xlabel="True x", ylabel="y")
ax.legend(frameon=False)
figure.savefig("network.png", dpi=150)
