"""A user's own moment functions, as an estimator."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxeiv.engine.compiling.traced import keyed_optimizer, traced
from jaxeiv.engine.compiling.users_code import Functions, TakesFunctions
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.pytrees import real_parts
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.columns import Columnwise
from jaxeiv.engine.rows.shares import share_shapes, validated_shares, with_shares
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.optimum import Optimum
from jaxeiv.engine.solving.problem import Problem, enough_units
from jaxeiv.engine.solving.schemes import Scheme
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import criterion_test, distance_test

_MAX_CONDITIONS = 2000


class UserMoments(Estimator, TakesFunctions):
    """The arguments of `continuum_gmm`; for `gmm`, ``nodes`` and their ``importance`` are None."""

    moments: Callable[..., PyTree]
    transform: Callable[..., PyTree] | None
    init: PyTree
    nodes: Any
    importance: Any
    weighting: Any
    optimizer: Optimizer | None
    max_steps: int | None
    shares: tuple[str, ...] = eqx.field(static=True, default=())  # the columns whose validated shares are read

    def of_one_row(self, row: PyTree, params: PyTree) -> PyTree:
        """The conditions from one row and one node."""
        node = () if self.nodes is None else (jnp.zeros(self.nodes.shape[1:], self.nodes.dtype),)
        terms = self.moments(params, row, *node)
        return terms if self.transform is None else self.transform(params, terms, *node)

    def traced_functions(self, row: PyTree) -> Functions:
        node = () if self.nodes is None else (jax.ShapeDtypeStruct(self.nodes.shape[1:], self.nodes.dtype),)
        moments, transform = traced(self.moments, self.init, share_shapes(row, self.shares), *node), None
        if self.transform is not None:
            means = jax.tree.map(_as_mean, moments.graph.results)
            transform = traced(self.transform, self.init, means, *node)
        return {"moments": moments, "transform": transform, "optimizer": keyed_optimizer(self.optimizer, self.init)}

    def problem(self, sample: Sample) -> tuple[Problem, tuple[int, ...]]:
        """The problem in real numbers, and the shape of its conditions."""
        node = () if self.nodes is None else (self.nodes[0],)
        one_row, shares = sample.row_shapes, validated_shares(sample.mean, self.shares)

        def own_terms(params: PyTree, row: Any, *node: Array) -> PyTree:
            return jax.tree.map(jnp.asarray, self.moments(params, with_shares(row, shares), *node))

        shape = jax.eval_shape(lambda row: own_terms(self.init, row, *node), one_row)
        _, restore = real_parts(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shape))

        def moments(params: PyTree, row: Any, *node: Array) -> Array:
            return real_parts(own_terms(params, row, *node))[0]

        def transform(params: PyTree, means: Array, *node: Array) -> Array:
            return means if self.transform is None else real_parts(self.transform(params, restore(means), *node))[0]

        def at_nodes(fn: Callable[..., Array], axis: int | None) -> Callable[[PyTree, Any], Array]:
            return (
                fn if self.nodes is None else lambda params, arg: jax.vmap(fn, (None, axis, 0))(params, arg, self.nodes)
            )

        row_terms, of_means = at_nodes(moments, None), at_nodes(transform, 0)
        conditions = jax.eval_shape(lambda row: of_means(self.init, row_terms(self.init, row)), one_row)
        return Problem(sample, row_terms, self.transform and of_means, self.optimizer, self.max_steps), conditions.shape

    def solve(self, sample: Sample) -> Solution:
        problem, shape = self.problem(sample)
        m, k = int(np.prod(shape)), ravel_pytree(self.init)[0].size
        self._check_sizes(shape, k)
        scheme = Scheme(problem, shape, jnp.ones(()) if self.nodes is None else jnp.asarray(self.importance, float))
        efficient, weighted_at = isinstance(self.weighting, str) and m > k, None
        if m == k:
            optimum = scheme.exact(self.init)
            regular = Status.require(optimum.status.code != Failure.NOT_IDENTIFIED, Failure.SINGULAR_ROOT)
            optimum = optimum._replace(status=regular & optimum.status)
        elif not efficient:
            optimum = scheme.matrix(self.init, jnp.asarray(self.weighting))
        elif self.weighting == "two-step":
            optimum, weighted_at = scheme.two_step(self.init)
        else:
            optimum = (
                scheme.iterated(self.init) if self.weighting == "iterated" else scheme.continuously_updated(self.init)
            )
        optimal = efficient and self.nodes is None and sample.spread_is_covariance and not self.shares

        def diagnose() -> dict[str, Test]:
            at = optimum.params if weighted_at is None else weighted_at
            return {"overid": self._overid(problem, optimum, at, optimal)} if m > k else {}

        return Solution(
            optimum.params,
            status=enough_units(sample, shape[-1]) & optimum.status if efficient else optimum.status,
            diagnose=diagnose,
            textbook=lambda _: optimum.bread if optimal else None,
        )

    def _overid(self, problem: Problem, optimum: Optimum, at: PyTree, optimal: bool) -> Test:
        sample, covariance = problem.sample, optimum.covariance
        if self.shares:  # which are estimated, and so take some of the conditions' variance
            covariance = sample.with_covariance(lambda: self.problem(sample)[0].conditions(at))[1]
        elif not optimal:
            terms = problem.terms(at)
            covariance = sample.covariance(Columnwise(lambda rows: jax.lax.collapse(terms(rows), 0, -1)))
        if self.nodes is None:
            test = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
            if optimal and self.weighting == "cue":  # its minimum is not where the fixed-weight criterion has one
                return Test.chi_square(
                    jnp.sum((optimum.root @ optimum.conditions) ** 2), test.df, test.null, len(covariance)
                )
            return test
        return criterion_test(optimum.conditions, optimum.jacobian, optimum.root, covariance)

    def _check_sizes(self, shape: tuple[int, ...], k: int) -> None:
        m = int(np.prod(shape))
        if m < k:
            raise InputError(f"{m} moment conditions cannot identify {k} parameters; add moments or fix a parameter")
        if m > _MAX_CONDITIONS:
            raise InputError(f"{m:,} moment conditions are more than the limit of {_MAX_CONDITIONS:,}")
        square = (shape[-1], shape[-1])
        if not isinstance(self.weighting, str) and self.weighting.shape not in (square, (*shape, shape[-1])):
            raise InputError(
                f"the weight matrix must be {square}, not {self.weighting.shape}; complex conditions count twice"
            )


def _as_mean(term: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(term.shape, complex if jnp.issubdtype(term.dtype, jnp.complexfloating) else float)
