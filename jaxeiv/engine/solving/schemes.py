"""Two-step, iterated and continuously updated GMM for any moments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.linalg import scale_of, whitener
from jaxeiv.engine.rows import summands
from jaxeiv.engine.rows.columns import Columnwise
from jaxeiv.engine.solving.gauss_newton import converged
from jaxeiv.engine.solving.optimum import Optimum, iterate, optimum_at
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.scores import downhill_if_lost
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.status import Status


class Scheme:
    """Ways to weight a problem's conditions.

    Args:
        problem: It must have ``moments``.
        shape: That of the conditions.
        importance: Multiplies the criterion of each node of a continuum; 1 for a plain vector of conditions.
    """

    def __init__(self, problem: Problem, shape: tuple[int, ...], importance: Float[Array, "..."]) -> None:
        self._problem, self._sample = problem, problem.sample
        self._identity = jnp.broadcast_to(jnp.eye(shape[-1]), (*shape, shape[-1]))
        self._inflation = importance[..., None] ** -0.5

    def _terms(self, params: PyTree, means: PyTree = None) -> Columnwise:
        plain = self._problem.terms(params, means)
        return plain if self._identity.ndim == 2 else Columnwise(lambda rows: plain(rows) * self._inflation[..., None])

    def _weight_at(self, params: PyTree) -> WeightMatrix:
        return WeightMatrix.from_terms(self._sample, self._terms(params))

    def _fixed(self, covariance: Array) -> Callable[[PyTree], WeightMatrix]:
        return lambda _: WeightMatrix(self._sample, covariance, jnp.zeros_like)

    def _rounds(
        self, start: PyTree, covariance: Array, rounds: int, diagonal: bool = False
    ) -> list[tuple[PyTree, Status, Array, Array]]:
        """Search with the inverse of ``covariance``, then with the weight at each result; the loop compiles once."""
        problem, (theta, unravel) = self._problem, ravel_pytree(start)

        def one_round(carry: tuple, noise: Array) -> tuple:
            theta, covariance, steps = carry
            root, _ = whitener(covariance)
            if problem.optimizer is None and problem.max_steps is None:
                found = problem.explore([unravel(theta)], root, noise, afar=noise == 0).best
            else:  # the steps that a user has chosen are all taken on the whole sample
                found = problem.search(unravel(theta), lambda _: root, noise)
            # After a round with the efficient weight, the covariance would only confirm that the noise is 1.
            spread = lax.cond(
                diagonal | (noise == 0), lambda: self._weight_at(unravel(found.theta)).covariance, lambda: covariance
            )
            status = converged(found, jnp.sqrt(jnp.sum((root @ spread) * root) / found.at.residual.size))
            spread = self._identity * scale_of(spread)[..., None] ** 2 if diagonal else spread
            steps += found.steps
            return (found.theta, spread, steps), (found.theta, status, covariance, steps)

        def run() -> PyTree:
            return lax.scan(one_round, (theta, covariance, jnp.array(0)), jnp.minimum(jnp.arange(rounds), 1.0))[1]

        stacked = self._sample.detached(run)
        results = self._sample.once(lambda: [jax.tree.map(lambda a, i=i: a[i], stacked) for i in range(rounds)])
        return [(unravel(theta), *rest) for theta, *rest in results]

    def _first_covariance(self) -> Array:
        return self._identity * self._inflation[..., None] ** 2

    def exact(self, start: PyTree) -> Optimum:
        """As many conditions as parameters: the weight only helps the search, by putting them on one scale."""
        _, (found, status, covariance, steps) = self._rounds(start, self._first_covariance(), 2, diagonal=True)
        problem, sample = self._problem, self._sample
        if problem.optimizer is None and problem.transform is None and self._identity.ndim == 2:
            searched = found, status, covariance
            found, status, covariance = sample.detached(lambda: downhill_if_lost(problem, start, *searched))
        return optimum_at(problem, found, self._fixed(covariance), status, steps=steps)

    def matrix(self, start: PyTree, weight: Float[Array, "... m m"]) -> Optimum:
        """A weight matrix that is given, and may be a function of earlier means."""
        root, _ = whitener(jnp.broadcast_to(weight, self._identity.shape) / self._inflation[..., None] ** 2)
        given = WeightMatrix.from_covariance(self._sample, root.mT @ root)
        ((found, status, _, steps),) = self._rounds(start, given.covariance, 1)
        return optimum_at(self._problem, found, lambda _: given, status, steps=steps)

    def two_step(self, start: PyTree) -> tuple[Optimum, PyTree]:
        """The identity, then the efficient weight at that estimate, which is returned too."""
        (first, first_status, *_), (second, status, _, steps) = self._rounds(start, self._first_covariance(), 2)
        if not self._sample.first_order:
            first = optimum_at(self._problem, first, self._fixed(self._first_covariance()), first_status).params
        weight = self._weight_at(first)
        return optimum_at(self._problem, second, lambda _: weight, first_status & status, steps=steps), first

    def iterated(self, start: PyTree) -> Optimum:
        """The estimate that is best under its own weight."""
        ((first, _, _, steps),) = self._rounds(start, self._first_covariance(), 1)
        optimum = iterate(self._problem, first, self._weight_at)
        return optimum._replace(steps=steps + optimum.steps)

    def continuously_updated(self, start: PyTree) -> Optimum:
        """The weight moves with the parameters (Hansen, Heaton and Yaron 1996). The search starts from two steps."""
        problem, sample = self._problem, self._sample
        _, (second, _, _, steps) = self._rounds(start, self._first_covariance(), 2)
        found = sample.detached(lambda: problem.search(second, lambda at: self._weight_at(at).root))
        return optimum_at(
            problem,
            ravel_pytree(start)[1](found.theta),
            self._weight_at,
            converged(found),
            self._own_slope,
            steps + found.steps,
        )

    def _own_slope(self, params: PyTree, weighted: Array) -> Float[Array, "k"]:
        """Minus half the derivative of a'S(params)a, where a is ``weighted`` and S the conditions' covariance."""
        (theta, unravel), problem, local = ravel_pytree(params), self._problem, None

        def with_derivative(fn: Callable[[Array], PyTree]) -> tuple[PyTree, PyTree]:
            derivative, value = jax.jacfwd(lambda at: (fn(at),) * 2, has_aux=True)(theta)
            return jax.tree.map(lambda a: a.mT, derivative), value

        if problem.transform is not None:  # the terms then depend on the means, which move with the parameters
            local = self._sample.mean(
                Columnwise(
                    lambda rows: with_derivative(lambda at: summands.dense(problem.moments_at(unravel(at))(rows)))
                )
            )

        def projected(at: Array, rows: Any) -> Array:
            means = None if local is None else jax.tree.map(lambda slope, mean: mean + slope @ (at - theta), *local)
            return jnp.vecmat(weighted, self._terms(unravel(at), means)(rows))

        @Columnwise
        def stacked(rows: Any) -> Array:
            derivative, value = with_derivative(lambda at: projected(at, rows))
            return jnp.concatenate([value[..., None, :], derivative], axis=-2)

        return -self._sample.spread(stacked)[..., 0, 1:].reshape(-1, len(theta)).sum(0)
