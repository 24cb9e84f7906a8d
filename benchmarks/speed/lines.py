"""York regression beside ODRPACK."""

import jax
import numpy as np
import odrpack
from clock import Result, checked, timed_in_turn

import jaxeiv as eiv


def york(scale):
    """ODRPACK gets analytic derivatives, and starts from least squares."""
    n, rng = int(1e5 * scale), np.random.default_rng(0)
    true, (vx, vy) = rng.normal(size=n), rng.uniform(0.05, 0.5, (2, n))
    x, y = true + vx**0.5 * rng.normal(size=n), 1 + 2 * true + vy**0.5 * rng.normal(size=n)
    start, (dy, dx, dvx, dvy) = np.polyfit(x, y, 1), jax.device_put((y, x, vx, vy))

    def theirs():
        derivatives = {
            "jac_beta": lambda x, b: np.stack([x, np.ones_like(x)]),
            "jac_x": lambda x, b: np.full_like(x, b[0]),
        }
        weights = {"weight_x": 1 / vx, "weight_y": 1 / vy}
        return odrpack.odr_fit(lambda x, b: b[0] * x + b[1], x, y, start, **weights, **derivatives).beta

    (estimate, ours), (params, peer) = timed_in_turn(
        [lambda: eiv.estimate(eiv.York(dvx, dvy), dy, dx), theirs], seconds=3, least=5
    )
    own, errors = checked(estimate)
    if not np.max(np.abs(own - params) / errors) < 0.01:
        raise RuntimeError("ODRPACK gives another estimate")
    details = {"seconds": ours.run, "beside": peer.run, "compile": ours.compile}
    yield Result(f"York, {n:,} points", "times as fast as ODRPACK", peer.run / ours.run, 5, True, details)
