"""Lewbel's estimator and his condition as a user would write them, beside the library's."""

import designs
import jax
import jax.numpy as jnp
import numpy as np
from clock import Result, checked, timed_in_turn

import jaxeiv as eiv


class FromMeans(eiv.Estimator):
    """The manual's. Without `with_slopes`, the reverse passes carry every coefficient."""

    with_slopes: bool

    def solve(self, sample):
        net = eiv.regress(sample, lambda row: jnp.append(row.x, row.y), lambda row: row.controls)
        centre = sample.mean(lambda row: row.controls)

        def instruments(row):
            return eiv.moments.generated_instruments(row.controls - centre, net.residual(row)[:-1])

        own = eiv.regress(sample, instruments, lambda row: row.controls)
        cross = sample.mean(lambda row: eiv.Outer(instruments(row), net.residual(row)))
        explained = cross.T @ jnp.linalg.solve(own.covariance, cross)
        slopes = jnp.linalg.solve(explained[:-1, :-1], explained[:-1, -1])
        if self.with_slopes:
            return eiv.Solution(net.with_slopes(slopes))
        return eiv.Solution(jnp.append(slopes, net.unshifted(jnp.append(-slopes, 1.0))))


def own_lewbel(scale):
    arrays = jax.device_put(designs.heteroskedastic(int(1e6 * scale)))
    for name, estimator in {"with_slopes": FromMeans(True), "unshifted": FromMeans(False)}.items():
        own = jax.jit(lambda arrays, estimator=estimator: eiv.estimate(estimator, **arrays))
        calls = [lambda own=own: own(arrays), lambda: eiv.estimate(eiv.Lewbel(), **arrays)]
        (found, theirs), (expected, ours) = timed_in_turn(calls, seconds=4, least=7)
        np.testing.assert_allclose(checked(found), checked(expected), rtol=1e-8)
        details = {"seconds": theirs.run, "beside": ours.run}
        yield Result(f"A user's Lewbel, by {name}", "times as long as ours", theirs.run / ours.run, 3, False, details)


def heteroskedasticity(slopes, row):
    return jnp.outer(row.drivers, row.x) * (row.y - row.x @ slopes)


def own_condition(scale):
    """Each call traces the user's function, and that is part of its time."""
    arrays = jax.device_put(designs.heteroskedastic(int(1e6 * scale)))
    calls = [lambda one=one: eiv.estimate(one, **arrays) for one in (eiv.GMM(heteroskedasticity), eiv.Lewbel("gmm2s"))]
    (found, theirs), (expected, ours) = timed_in_turn(calls, seconds=4, least=5)
    (params, _), (reference, errors) = checked(found), checked(expected)
    np.testing.assert_allclose((params - reference) / errors, 0, atol=0.5)  # their weight matrices differ
    details = {"seconds": theirs.run, "beside": ours.run, "compile": theirs.compile}
    yield Result("Lewbel's condition in eiv.GMM", "times as long as ours", theirs.run / ours.run, 3, False, details)
