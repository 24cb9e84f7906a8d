"""GMM on a user's own moment functions, which may return any pytree of real or complex numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxeiv.engine.boundary.checks import as_array, require_choice
from jaxeiv.engine.boundary.labels import by_term, is_labelled
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.means import Means
from jaxeiv.engine.pytrees import leaf_labels, real_parts
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows import summands
from jaxeiv.engine.rows.columns import Columnwise
from jaxeiv.engine.solving.free import Free, Positions
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.optimum import Optimum
from jaxeiv.engine.solving.problem import Problem, enough_units
from jaxeiv.engine.solving.schemes import Scheme
from jaxeiv.engine.solving.smoothing import smoothed_optimum
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import criterion_test, distance_test

_MAX_CONDITIONS = 2000
_REMOVED = 1e-20  # a condition with less than this share of its variance left is one that an earlier stage solved


@dataclass(frozen=True)
class FoundByGMM:
    """What `Sample.gmm` returns.

    Attributes:
        efficient_covariance: The textbook's, if the weight is known to be efficient.
        progress: The ``details`` of `jaxeiv.gmm`.
    """

    params: PyTree
    status: Status
    efficient_covariance: Float[Array, "k k"] | None
    overidentified: bool
    _test: Callable[[], Test]
    progress: dict[str, PyTree]

    @property
    def overid(self) -> Test:
        """Hansen's J. It is computed only when it is read."""
        return self._test()


def real_problem(
    sample: Means,
    moments: Callable[..., PyTree],
    init: PyTree,
    transform: Callable[..., PyTree] | None,
    optimizer: Optimizer | None,
    max_steps: int | None,
    nodes: Array | None = None,
) -> Problem:
    """The problem in real numbers. If there are ``nodes``, the functions take one as their last argument."""

    shapes = mean_shapes(moments, init, sample.row_shapes, *() if nodes is None else (nodes[0],))
    _, restore = real_parts(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))

    def real_moments(params: PyTree, row: Any, *node: Array) -> Array:
        return real_parts(_plain_arrays(moments(params, row, *node)))[0]

    def real_transform(params: PyTree, means: Array, *node: Array) -> Array:
        return means if transform is None else real_parts(transform(params, restore(means), *node))[0]

    def at_nodes(fn: Callable[..., Array], axis: int | None) -> Callable[[PyTree, Any], Array]:
        return fn if nodes is None else lambda params, arg: jax.vmap(fn, (None, axis, 0))(params, arg, nodes)

    of_means = transform and at_nodes(real_transform, 0)
    return Problem(sample, at_nodes(real_moments, None), of_means, optimizer, max_steps)


def mean_shapes(moments: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """The shapes and types of the means that a ``transform`` takes."""
    terms = jax.eval_shape(lambda *args: _plain_arrays(moments(*args)), *args)
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, jnp.promote_types(a.dtype, jnp.float64)), terms)


def _plain_arrays(terms: PyTree) -> PyTree:
    """A row's terms, with each `Outer` and `Bins` as the array that it stands for."""

    def is_compact(term: Any) -> bool:
        return isinstance(term, summands.Outer | summands.Bins)

    def plain(term: Any) -> Array:
        if not is_compact(term):
            return jnp.asarray(term)
        return summands.dense(jax.tree.map(lambda a: jnp.asarray(a)[..., None], term))[..., 0]

    return jax.tree.map(plain, terms, is_leaf=is_compact)


def solve_gmm(
    problem: Problem,
    init: PyTree,
    weighting: str | Array,
    importance: ArrayLike = 1.0,
    fixed: Positions = (),
    smooth: bool = True,
) -> FoundByGMM:
    """Estimate with a ``weighting`` from `as_weighting`. ``importance`` weights the nodes of a continuum."""
    free = Free(init, fixed)
    problem, init = problem.restricted(free), free.start
    sample, moments, k = problem.sample, problem.moments, ravel_pytree(init)[0].size
    assert moments is not None
    shape = jax.eval_shape(lambda row: problem.of_means(init, moments(init, row)), sample.row_shapes).shape
    _check_sizes(shape, k, weighting)
    scheme, first_stage = Scheme(problem, shape, jnp.asarray(importance, float)), sample.is_fresh
    overidentified, weighted_at = bool(np.prod(shape) > k), None
    estimated_weight = isinstance(weighting, str) and overidentified
    if not smooth:
        given = None if isinstance(weighting, str) or not overidentified else jnp.asarray(weighting)
        optimum = smoothed_optimum(problem, init, given, jnp.asarray(importance, float))
        status = enough_units(sample, shape[-1]) if given is None else Status.success()
    elif not overidentified:
        optimum = scheme.exact(init)
        status = Status.require(optimum.status.code != Failure.NOT_IDENTIFIED, Failure.SINGULAR_ROOT)
    elif not isinstance(weighting, str):
        optimum, status = scheme.matrix(init, jnp.asarray(weighting)), Status.success()
    elif weighting == "two-step":
        (optimum, weighted_at), status = scheme.two_step(init), enough_units(sample, shape[-1])
    else:
        optimum = scheme.iterated(init) if weighting == "iterated" else scheme.continuously_updated(init)
        status = enough_units(sample, shape[-1])
    status &= optimum.status
    efficient = estimated_weight and first_stage and len(shape) == 1 and sample.spread_is_covariance
    at = sample.once(lambda: optimum.params if weighted_at is None else weighted_at)
    through_stages = sample.covariance_on_demand(problem.conditions(at).ravel())

    def covariance() -> Float[Array, "m m"]:
        """That of the conditions. What earlier stages add to it is known only where influences are being found."""
        if through_stages is None:
            return jnp.full((len(optimum.conditions),) * 2, jnp.nan)
        terms = problem.terms(at)
        own = optimum.covariance if efficient else None
        own = sample.covariance(Columnwise(lambda rows: jax.lax.collapse(terms(rows), 0, -1)), own)
        if first_stage:
            return own
        left = jnp.diag(whole := through_stages()) > _REMOVED * jnp.diag(own)
        return whole * jnp.outer(left, left)

    def overid() -> Test:
        return _overid(sample, optimum, covariance(), efficient and smooth and weighting == "cue")

    last = free.whole(optimum.params)
    params = jax.tree.map(lambda leaf: jnp.where(status.code == 0, leaf, jnp.nan), last)
    progress = sample.once(
        lambda: (
            {"last": last, "smoothed": jnp.array(not smooth)} | _progress(optimum, weighting, importance, sample.nobs)
        )
    )
    textbook = free.covariance(optimum.bread) if efficient else None
    return FoundByGMM(params, status, textbook, overidentified, lambda: sample.once(overid), progress)


def _progress(optimum: Optimum, weighting: str | Array, importance: ArrayLike, nobs: Array) -> dict[str, Array]:
    """The weight is on the scale of one row, and without the ``importance``, so it can serve as a ``weighting``."""
    root, importance = optimum.root, jnp.asarray(importance, float)
    estimated = root.mT @ root / (nobs * importance[..., None, None])
    weight = estimated if isinstance(weighting, str) else jnp.broadcast_to(weighting, root.shape)
    conditions = optimum.conditions.reshape(root.shape[:-1])
    return {
        "criterion": jnp.sum(importance[..., None] * conditions * jnp.matvec(weight, conditions)),
        "steps": jnp.asarray(optimum.steps),
        "conditions": conditions,
        "jacobian": optimum.jacobian.reshape(*conditions.shape, -1),
        "weight": weight,
    }


def _overid(sample: Means, optimum: Optimum, covariance: Float[Array, "m m"], updated: bool) -> Test:
    """If the weight was continuously ``updated``, the minimum is not where the fixed-weight criterion has one."""
    if optimum.root.ndim > 2:
        return criterion_test(optimum.conditions, optimum.jacobian, optimum.root, covariance)
    test = distance_test(optimum.conditions, optimum.jacobian, covariance, sample.units)
    criterion = sample.kept * jnp.sum((optimum.root @ optimum.conditions) ** 2)
    return Test.chi_square(criterion, test.df, test.null, len(covariance)) if updated else test


def require_functions(moments: Any, transform: Any) -> None:
    if not callable(moments) or not (transform is None or callable(transform)):
        raise InputError("moments and transform must be functions, as in lambda params, row: row - params")


def as_weighting(weighting: Any, of_one_row: Callable[[], PyTree]) -> str | Array:
    """A scheme's name, or a checked matrix. One with labels is matched to the names of the conditions of one row."""
    if isinstance(weighting, str):
        require_choice("weighting, if it is no matrix,", weighting, ("two-step", "iterated", "cue"))
        return weighting
    if is_labelled(weighting):
        shapes = jax.eval_shape(of_one_row)
        named = isinstance(shapes, Mapping) or hasattr(shapes, "_fields")
        weighting = by_term("weighting", weighting, leaf_labels(shapes) if named else None)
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


def _check_sizes(shape: tuple[int, ...], k: int, weighting: str | Array) -> None:
    m = int(np.prod(shape))
    if m < k:
        raise InputError(f"{m} moment conditions cannot identify {k} parameters; add moments or fix a parameter")
    if m > _MAX_CONDITIONS:
        raise InputError(f"{m:,} moment conditions are more than the limit of {_MAX_CONDITIONS:,}")
    if not isinstance(weighting, str):
        require_weight_for(shape, weighting)


def require_weight_for(shape: tuple[int, ...], weighting: Array) -> None:
    if weighting.shape not in (square := (shape[-1], shape[-1]), (*shape, shape[-1])):
        raise InputError(f"the weight matrix must be {square}, not {weighting.shape}; complex conditions count twice")
