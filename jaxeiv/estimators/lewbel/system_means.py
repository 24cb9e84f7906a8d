"""A system whose equations have the user's own nonlinear means (§6.2 of Lewbel 2012)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Solution
from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.primitives.regress import regress
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.row import Row, drivers_of
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.problem import enough_units
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.lewbel.system_variances import Variances, doubt_of_branch, on_branch, roots
from jaxeiv.moments import generated_instruments

Means = Callable[[Float[Array, "k"], PyTree], Any]


def check_means(means: Means, init: PyTree, controls: int) -> None:
    """Refuse a function that does not return two numbers for a row."""
    if not controls:
        raise InputError("means needs controls: they are the variables that it is a function of")
    try:
        value = jax.eval_shape(lambda row, params: jnp.asarray(means(row, params)), np.zeros(controls), init)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise InputError(
            "means must be a function of (controls, params), written with jax.numpy for one row and for parameters "
            f"shaped like init, but it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if value.shape != (2,) or not jnp.issubdtype(value.dtype, jnp.floating):
        raise InputError(f"means must return two real numbers, one for each equation, not shape {value.shape}")


def solve_with_means(
    sample: Sample, means: Means, init: PyTree, branch: str, uncorrelated: bool, triangular: bool
) -> Solution:
    """Iterated GMM, so that the start does not matter. The instruments ζ are the means' derivatives."""
    flat, unravel = ravel_pytree(init)
    pivot, free = drivers_of(sample.pivot), 2 - triangular

    def both(row: Row, flat: Array) -> Float[Array, "2"]:
        return jnp.asarray(means(row.controls, unravel(flat)))

    def errors(row: Row, slopes: Array, flat: Array) -> Float[Array, "2"]:
        return jnp.stack([row.y, row.x[0]]) - _both_slopes(slopes) * jnp.stack([row.x[0], row.y]) - both(row, flat)

    def moments(params: tuple[Array, Array, Array], row: Row) -> Array:
        slopes, flat, shift = params
        error, drivers = errors(row, slopes, flat), drivers_of(row) - pivot
        scores = error @ jax.jacfwd(both, 1)(row, flat)
        if uncorrelated:
            return jnp.append(scores, generated_instruments(jnp.append(1.0, drivers), error[1:]) * error[0])
        return jnp.concatenate([scores, drivers - shift, generated_instruments(drivers - shift, error[1:]) * error[0]])

    def starting() -> tuple[tuple[Array, Array, Array], Status]:
        """The covariance estimator on a flexible reduced form, then the means' parameters given its slopes."""

        def features(row: Row) -> Array:
            squares = (row.controls - sample.pivot.controls) ** 2
            return jnp.hstack([row.controls, squares, both(row, flat), jax.jacfwd(both, 1)(row, flat).ravel()])

        reduced = regress(sample, lambda row: jnp.append(row.x, row.y), features)
        variances = Variances(sample, reduced, uncorrelated)
        if triangular:
            slopes = variances.next_slope(jnp.zeros(()))[None]
        else:
            slopes = roots(variances.least_predictable(), branch)[0]
        k, mixes = len(reduced.precision), jnp.fliplr(jnp.eye(2)) - jnp.diag(_both_slopes(slopes))
        scales = jnp.sqrt(jnp.diag(mixes @ reduced.covariance @ mixes.T) / sample.nobs)
        root = whitener(reduced.moments[:k, :k])[0][None] / scales[:, None, None]

        def misfit(flat: Array) -> Array:
            return jnp.matvec(root, sample.mean(lambda row: Outer(errors(row, slopes, flat), reduced.design(row))))

        start = (slopes, sample.least_squares(misfit, flat), jnp.zeros(0 if uncorrelated else len(pivot)))
        return start, Status.require(jnp.isfinite(reduced.moments.sum()), Failure.NOT_FINITE_START) & variances.status

    start, status = sample.detached(starting)
    optimum = sample.gmm_from(moments, start, iterated=True)
    slopes, found, _ = optimum.params
    status &= enough_units(sample, optimum.count) & optimum.status
    if not triangular:
        status &= Status.require(on_branch(slopes, branch), Failure.NO_ROOT)

    def diagnose() -> dict[str, Test | Concern]:
        gamma = _both_slopes(slopes)
        feedback = (jnp.fliplr(jnp.eye(2)) + jnp.diag(gamma[::-1])) / (1 - gamma[0] * gamma[1])
        reduced = regress(sample, lambda row: feedback @ errors(row, slopes, found), lambda _: jnp.zeros(0), False)
        findings = Variances(sample, reduced, uncorrelated).strength(gamma, not triangular)
        if len(pivot) + uncorrelated > free:
            covariance = sample.covariance(lambda row: moments(optimum.params, row), optimum.covariance)
            findings["overid"] = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
        if not triangular:
            findings["branch"] = doubt_of_branch(slopes, optimum.bread[:2, :2], branch)
        return findings

    return Solution((slopes, unravel(found)), status=status, diagnose=diagnose)


def _both_slopes(slopes: Float[Array, "free"]) -> Float[Array, "2"]:
    """Both slopes; a triangular system's second is 0."""
    return jnp.pad(slopes, (0, 2 - len(slopes)))
