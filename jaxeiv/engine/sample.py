"""The rows as an estimator sees them: means, and searches that are built on means."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxeiv.engine.boundary.checks import require_search_options, require_smooth_option
from jaxeiv.engine.compiling.switches import Reads, reads_of
from jaxeiv.engine.compiling.traced import in_either_mode
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.means import Means
from jaxeiv.engine.pytrees import as_parameters, as_read_by
from jaxeiv.engine.solving.free import fixed_positions
from jaxeiv.engine.solving.gauss_newton import least_squares
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.optimum import Optimum, iterate, solve_weighted
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.user_loss import FoundByMinimize, as_number, require_loss, solve_loss
from jaxeiv.engine.solving.user_moments import (
    FoundByGMM,
    as_weighting,
    mean_shapes,
    real_problem,
    require_functions,
    solve_gmm,
)
from jaxeiv.engine.solving.weight_matrix import WeightMatrix

Covariance = Float[Array, "... m m"] | WeightMatrix


class Sample(Means):
    """The rows as an estimator sees them: through weighted means, and nothing else.

    Take means, and call `gmm` and `minimize`, in the body of ``solve``. Inside a loop or a transformation of your own,
    such as ``lax.scan`` or ``jax.grad``, they belong under `once`.
    """

    def gmm(
        self,
        moments: Callable[[PyTree, Any], PyTree],
        init: PyTree,
        transform: Callable[[PyTree, PyTree], PyTree] | None = None,
        weighting: str | ArrayLike = "two-step",
        optimizer: Optimizer | None = None,
        *,
        max_steps: int | None = None,
        fixed: PyTree = None,
        smooth: bool | None = None,
    ) -> FoundByGMM:
        """`jaxeiv.gmm` as a stage of an estimator: ``moments(params, row)`` takes one `Row`.

        The functions, a ``weighting`` matrix and ``fixed`` values may use earlier means, regressions and searches.
        Standard errors and ``overid`` then include the sampling error of those stages. The estimated weight takes
        them as known, so it may fall short of the efficient one, which stacking the stages in one call would give.
        Here any comparison or rounding that involves the parameters counts as a step, unless ``smooth`` is true.

        Returns:
            An object with ``params``, shaped like ``init`` and NaN after a failure; ``status``, to pass on to
                `Solution`; and ``overid``, the `Test` of the overidentifying restrictions. That is computed only when
                it is read, so read it in ``diagnose``. A search that is itself under `once` has no such test.

        Examples:
            >>> import jax.numpy as jnp, jaxeiv as eiv
            >>> class Variance(eiv.Estimator):
            ...     def solve(self, sample):
            ...         mean = sample.mean(lambda row: row.x)
            ...         found = sample.gmm(lambda variance, row: (row.x - mean) ** 2 - variance, jnp.ones(1))
            ...         return eiv.Solution(found.params, status=found.status)
            >>> print(eiv.estimate(Variance(), [0.0] * 4, [1.0, 2.0, 3.0, 6.0]).params.round(6))
            [3.5]
        """
        require_functions(moments, transform)
        require_search_options(optimizer, max_steps)

        def of_one_row(params: PyTree) -> PyTree:
            terms = moments(params, self._blank_row)
            return terms if transform is None else transform(params, terms)

        start = as_parameters(as_read_by(init, [of_one_row]))
        smooth = self._is_smooth(moments, start, smooth, optimizer)
        moments = in_either_mode(moments, start, self.row_shapes)
        transform = transform and in_either_mode(transform, start, mean_shapes(moments, start, self.row_shapes))
        problem = real_problem(self, moments, start, transform, optimizer, max_steps)
        weighting = as_weighting(weighting, lambda: of_one_row(start))
        found = solve_gmm(problem, start, weighting, fixed=fixed_positions(fixed, start, init), smooth=smooth)
        return replace(found, params=self.bottleneck(found.params))

    def minimize(
        self,
        loss: Callable[[PyTree, Any], ArrayLike],
        init: PyTree,
        optimizer: Optimizer | None = None,
        *,
        max_steps: int | None = None,
        fixed: PyTree = None,
        smooth: bool | None = None,
    ) -> FoundByMinimize:
        """`jaxeiv.minimize` as a stage of an estimator: ``loss(params, row)`` takes one `Row`.

        The loss may use earlier means, regressions and searches, and standard errors include their sampling error.

        Returns:
            An object with ``params``, shaped like ``init`` and NaN after a failure; and ``status``, to pass on to
                `Solution`.
        """
        require_loss(loss)
        require_search_options(optimizer, max_steps)
        start = as_parameters(as_read_by(init, [lambda params: loss(params, self._blank_row)]))
        loss = in_either_mode(loss, start, self.row_shapes)
        smooth = self._is_smooth(jax.grad(lambda *args: as_number(loss(*args))), start, smooth, optimizer)
        found = solve_loss(self, loss, start, optimizer, max_steps, fixed_positions(fixed, start, init), smooth)
        return found._replace(params=self.bottleneck(found.params))

    def gmm_from(
        self,
        moments: Callable[[PyTree, Any], Float[Array, "m"]],
        start: PyTree,
        *,
        iterated: bool = False,
        linear: bool = False,
    ) -> Optimum:
        """`gmm` from a consistent ``start``, in place of a first step: the moments there give the weight.

        It may be ``iterated`` from there. If the moments are ``linear`` in the parameters, one step finds the minimum.
        """
        problem = Problem(self, moments, linear=linear)

        def weight(params: PyTree) -> WeightMatrix:
            return WeightMatrix.from_terms(self, problem.terms(params))

        return iterate(problem, start, weight) if iterated else solve_weighted(problem, start, weight(start))

    def gmm_with(
        self,
        covariance: Float[Array, "m m"],
        moments: Callable[[PyTree, Any], PyTree] | None,
        start: PyTree,
        transform: Callable[[PyTree, PyTree], Float[Array, "m"]],
        optimizer: Optimizer | None,
    ) -> Optimum:
        """`gmm` in one step, weighted by the inverse of a ``covariance`` of about the size of the conditions' own."""
        problem = Problem(self, moments, transform, optimizer)
        return solve_weighted(problem, start, WeightMatrix.from_covariance(self, covariance))

    def minimum_distance(
        self,
        conditions: Callable[[PyTree], Float[Array, "... m"]],
        start: PyTree,
        covariance: Covariance | Callable[[PyTree], Covariance],
        optimizer: Optimizer | None = None,
        *,
        linear: bool = False,
    ) -> Optimum:
        """Bring ``conditions(params)``, a function of means that are already known, closest to 0.

        Unlike `gmm`, the search makes no pass over the rows. Standard errors include the sampling error of every mean
        that ``conditions`` and ``covariance`` use.

        Args:
            conditions: Returns a vector of real numbers. Leading axes hold sets of them that are weighted separately.
            start: The parameters to start from.
            covariance: The weight matrix is its inverse. It is that of the conditions, or of about that size, since the
                search measures its precision by it. If it is a function of the parameters, the weight is iterated.
            optimizer: An optax optimizer; by default, damped Gauss-Newton steps.
            linear: Whether the conditions are linear in the parameters, so that one step finds the minimum.

        Returns:
            An object with ``params``, shaped like ``start``; and ``status``. Pass that on to `Solution`, since after a
                failure ``params`` are wherever the search stopped.

        Examples:
            >>> import jax.numpy as jnp, jaxeiv as eiv
            >>> class CommonMean(eiv.Estimator):
            ...     def solve(self, sample):
            ...         means = sample.mean(lambda row: jnp.append(row.x, row.y))
            ...         found = sample.minimum_distance(lambda mean: means - mean, jnp.zeros(1), jnp.eye(2) / 4)
            ...         return eiv.Solution(found.params, status=found.status)
            >>> print(eiv.estimate(CommonMean(), [1.0, 2.0, 3.0, 6.0], [1.0, 3.0, 1.0, 3.0]).params.round(6))
            [2.5]
        """
        require_search_options(optimizer)
        start = as_parameters(start)

        def weight(given: Covariance) -> WeightMatrix:
            if isinstance(given, WeightMatrix):
                return given
            return WeightMatrix.from_covariance(self, jnp.asarray(given, float))

        problem = Problem(self, None, lambda params, _: conditions(params), optimizer, linear=linear)
        if callable(covariance):
            return iterate(problem, start, lambda params: weight(covariance(params)))
        return solve_weighted(problem, start, weight(covariance))

    def least_squares(self, residual: Callable[[PyTree], Array], start: PyTree, max_steps: int | None = None) -> PyTree:
        """Starting values that make ``residual(params)`` small. It is in standard errors, and may take means.

        Nothing checks that the search converged, and influences take its end as a constant.
        """
        theta, unravel = ravel_pytree(start)
        return unravel(
            self.detached(lambda: least_squares(lambda at: residual(unravel(at)).ravel(), theta, max_steps, 1.0).theta)
        )

    def _is_smooth(self, moments: Callable, start: PyTree, declared: bool | None, optimizer: Optimizer | None) -> bool:
        """Unless the user has ``declared`` it, any switch counts as a step."""
        require_smooth_option(declared)

        def has_switch(closed_over: bool) -> bool:
            return Reads.SWITCH in reads_of(moments, start, self.row_shapes, closed_over)

        if declared or not self._tape.is_recording:  # a replay repeats the choice
            return self.once(lambda: not has_switch(False) if declared is None else declared)
        if not self.is_fresh and has_switch(closed_over=True):
            raise InputError(
                "the function seems to have a step that moves with an earlier estimate, whose sampling error the "
                "standard errors would miss. Put both stages in one call; or if it is continuous, give smooth=True"
            )
        smooth = declared is None and not has_switch(False)
        if not smooth and optimizer is not None:
            raise InputError(
                "a function with a step has a search of its own, so leave out optimizer=; or if it is continuous, "
                "give smooth=True"
            )
        return self.once(lambda: smooth)

    @property
    def _blank_row(self) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self.row_shapes)
