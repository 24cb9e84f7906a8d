"""GMM on a user's own moment functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from jaxeiv.core.checks import as_array, make_table, require_choice, require_float64, require_search_options
from jaxeiv.core.columns import Columnwise
from jaxeiv.core.covariance import Covariance, Textbook, as_covariance
from jaxeiv.core.diagnostics import criterion_test, distance_test
from jaxeiv.core.driver import Inputs, evaluate, run
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Solution
from jaxeiv.core.gmm import Optimum, Problem, enough_units
from jaxeiv.core.pytrees import as_parameters, as_rows, leaf_labels, real_parts
from jaxeiv.core.result import Estimate, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.status import Failure
from jaxeiv.core.weighting import Scheme

_MAX_CONDITIONS = 2000


def gmm(
    moments: Callable[[PyTree, Any], PyTree],
    init: PyTree,
    data: Any,
    *,
    transform: Callable[[PyTree, PyTree], PyTree] | None = None,
    weighting: str | ArrayLike = "two-step",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    cov: Covariance | str = "robust",
    influence: bool = False,
) -> Estimate:
    """Find the parameters that bring the mean of ``moments(params, row)`` closest to 0.

    Moments that are not finite at ``init``, and a parameter that no moment uses, raise `InputError`; under ``jit``
    they set the status instead. Hansen's J is ``diagnostics["overid"]``.

    Args:
        moments: Maps the parameters and one row to a vector, real or complex. Complex conditions count twice, real
            parts first.
        init: Starting values, as any pytree.
        data: A pytree of arrays with rows first, or a data frame, whose row is a dict by column name.
        transform: ``transform(params, means)`` gives the conditions, if they are not the means themselves.
        weighting: ``"two-step"``, ``"iterated"``, ``"cue"``, or a weight matrix. The first step uses the identity.
            Efficient weights invert the uncentred second moments (centred with a ``transform``), summed by cluster.
        optimizer: Any optax optimizer; by default, damped Gauss-Newton steps.
        max_steps: The limit for each search: by default 200 Gauss-Newton steps, or 10,000 of an optax optimizer.
        weights: Sampling weights.
        counts: Frequency weights.
        cluster: Integer codes below n, ``(n,)`` or ``(n, 2)``.
        cov: As in `estimate`.
        influence: Whether to keep each row's influence.
    """
    model = _Moments(moments, transform, as_parameters(init), None, None, _weighting(weighting), optimizer, max_steps)
    return _fit(model, data, weights, counts, cluster, cov, influence)


def continuum_gmm(
    moments: Callable[[PyTree, Any, Any], PyTree],
    init: PyTree,
    data: Any,
    nodes: ArrayLike,
    node_weights: ArrayLike | None = None,
    *,
    transform: Callable[[PyTree, PyTree, Any], PyTree] | None = None,
    weighting: str | ArrayLike = "two-step",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    cov: Covariance | str = "robust",
    influence: bool = False,
) -> Estimate:
    """GMM on conditions that hold at every value of an index, such as the argument of a characteristic function.

    It minimises the sum over ``nodes`` of ``node_weights`` times each node's own GMM criterion. ``moments`` and
    ``transform`` take the node as their last argument. A ``weighting`` matrix is one for all nodes, or one for each.
    The nodes are not weighted against each other, so ``overid`` refers the criterion to a weighted chi-square law.
    The other arguments are those of `gmm`.
    """
    points = as_array("nodes", nodes)
    if points.ndim == 0 or len(points) == 0:
        raise InputError("nodes must be an array with at least one node along its first axis")
    importance = (
        np.full(len(points), 1 / len(points)) if node_weights is None else as_array("node_weights", node_weights)
    )
    if importance.shape != (len(points),) or isinstance(importance, np.ndarray) and not np.all(importance > 0):
        raise InputError(f"node_weights must be {len(points)} positive numbers, one for each node")
    model = _Moments(
        moments, transform, as_parameters(init), points, importance, _weighting(weighting), optimizer, max_steps
    )
    return _fit(model, data, weights, counts, cluster, cov, influence)


class _Moments(Estimator):
    moments: Callable[..., PyTree]
    transform: Callable[..., PyTree] | None
    init: PyTree
    nodes: Any
    importance: Any
    weighting: Any
    optimizer: optax.GradientTransformation | None
    max_steps: int | None

    def _arrange(self, columns: Any) -> Any:
        return columns

    def problem(self, sample: Sample) -> tuple[Problem, tuple[int, ...]]:
        """The problem in real numbers, and the shape of its conditions."""
        node = () if self.nodes is None else (self.nodes[0],)
        one_row = sample._table.shape_of(lambda block: jax.tree.map(lambda a: a[..., 0], block.rows))
        shape = jax.eval_shape(lambda row: jax.tree.map(jnp.asarray, self.moments(self.init, row, *node)), one_row)
        _, restore = real_parts(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shape))

        def moments(params: PyTree, row: Any, *node: Array) -> Array:
            return real_parts(self.moments(params, row, *node))[0]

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
        elif not efficient:
            optimum = scheme.matrix(self.init, jnp.asarray(self.weighting))
        elif self.weighting == "two-step":
            optimum, weighted_at = scheme.two_step(self.init)
        else:
            optimum = (
                scheme.iterated(self.init) if self.weighting == "iterated" else scheme.continuously_updated(self.init)
            )
        optimal = efficient and self.nodes is None and sample._cov.equals_spread(sample._table)

        def diagnose() -> dict[str, Test]:
            return (
                {
                    "overid": self._overid(
                        problem, optimum, optimum.params if weighted_at is None else weighted_at, optimal
                    )
                }
                if m > k
                else {}
            )

        return Solution(
            optimum.params,
            status=enough_units(sample, shape[-1]) & optimum.status if efficient else optimum.status,
            diagnose=diagnose,
            textbook=lambda _: optimum.bread if optimal else None,
        )

    def _overid(self, problem: Problem, optimum: Optimum, at: PyTree, optimal: bool) -> Test:
        sample, covariance = problem.sample, optimum.covariance
        if not optimal:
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


def _weighting(weighting: Any) -> Any:
    if isinstance(weighting, str):
        require_choice("weighting", weighting, ("two-step", "iterated", "cue"))
        return weighting
    matrix = as_array("weighting", weighting).astype(float)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"a weight matrix must be square, not of shape {matrix.shape}")
    if not isinstance(matrix, Tracer):
        values = np.asarray(matrix)
        scale = np.sqrt(np.abs(np.diagonal(values, axis1=-2, axis2=-1))) + 1e-300
        scaled = values / scale[..., None] / scale[..., None, :]
        if not np.allclose(scaled, scaled.mT, atol=1e-6) or np.linalg.eigvalsh(scaled).min() < -1e-9:
            raise InputError("a weight matrix must be symmetric, with no negative eigenvalue")
    return (matrix + matrix.mT) / 2


def _fit(model: _Moments, data: Any, weights: Any, counts: Any, cluster: Any, cov: Any, influence: bool) -> Estimate:
    require_float64()
    require_search_options(model.optimizer, model.max_steps)
    table, cov = make_table(as_rows(data), weights, counts, cluster, numeric=False), as_covariance(cov)
    if isinstance(cov, Textbook) and cov.iid:
        raise InputError('general moments have no formula for homoskedastic errors; use cov="robust" or cov="textbook"')
    cov.check(table)
    inputs = Inputs(model, table, cov, False, np.zeros(()))
    estimate = run(inputs, bool(influence))
    code = estimate.status.code
    if not isinstance(code, Tracer) and int(code) in (
        Failure.NOT_FINITE_START,
        Failure.NOT_IDENTIFIED,
        Failure.NOT_CONVERGED,
    ):
        _explain(inputs, model)
    return estimate


def _probe(model: _Moments, sample: Sample) -> tuple[Array, Array]:
    """Which conditions are finite at the start, and which parameters move any of them there or near there."""
    (theta, unravel), (problem, _) = ravel_pytree(model.init), model.problem(sample)
    nudges = jnp.array([0.0, 0.01])[:, None] * (1 + jnp.abs(theta)) * jnp.cos(1.0 + jnp.arange(len(theta)))
    jacobians, values = jax.vmap(jax.jacfwd(lambda at: (problem.conditions(unravel(at)).ravel(),) * 2, has_aux=True))(
        theta + nudges
    )
    return jnp.isfinite(values[0] + jacobians[0].sum(1)), jnp.any(jacobians != 0, axis=(0, 1))


def _explain(inputs: Inputs, model: _Moments) -> None:
    """Raise if a failure comes from a mistake in the moments that can be named."""
    probed = evaluate(inputs, _probe)
    if not eqx.is_array(probed[0]) or isinstance(probed[0], Tracer):
        return
    finite, used = map(np.asarray, probed)
    if not finite.all():
        raise InputError(
            f"moments {np.flatnonzero(~finite).tolist()} (from 0), or their derivatives, are not finite at the start; "
            "choose other starting values, and look for NaN in the data"
        )
    if not used.all():
        unused = ", ".join(label for label, is_used in zip(leaf_labels(model.init), used, strict=True) if not is_used)
        raise InputError(f"no moment has a slope in the parameter {unused}; remove it from init, or use it smoothly")
