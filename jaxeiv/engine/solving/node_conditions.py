"""A user's conditions on residuals, at each of some nodes: what `TiltedConditions` does, for any function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxeiv.engine.compiling.switches import Reads, reads_of
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.primitives.bands import band_average, band_dummies, within_bands
from jaxeiv.engine.primitives.standardised import Standardised
from jaxeiv.engine.primitives.tilted_conditions import TiltedMinimum
from jaxeiv.engine.pytrees import real_parts
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.solving.gauss_newton import converged
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.optimum import Optimum, optimum_at
from jaxeiv.engine.solving.problem import Problem
from jaxeiv.engine.solving.weight_matrix import WeightMatrix
from jaxeiv.engine.variance.diagnostics import criterion_test

_MAX_CONDITIONS = 2000
_STEP = (
    "moments compares, rounds or takes the sign of the row's values, and standard errors would miss such a step. Use a "
    "continuous function, such as jax.nn.sigmoid, jax.numpy.tanh or jax.numpy.clip"
)

_Slopes = Float[Array, "p"]
_Residual = Float[Array, "p+1"]


@dataclass(frozen=True)
class NodeConditions:
    """At each node, ``transform(slopes, means, node)`` for the means of ``moments(slopes, residual, node)``.

    The transform is applied within each band, and the results are averaged. The slopes are in the units of ``z``.

    Attributes:
        z: The regression of (x, y) on the controls, which gives each row's residual.
        nodes: A pytree, with the nodes on its first axis.
        moments: A row's terms at one node.
        transform: A node's conditions.
        used: Whether each node counts, if some may not. The conditions of the others are 0.
    """

    z: Standardised
    nodes: PyTree
    moments: Callable[[_Slopes, _Residual, PyTree], Float[Array, "q"]]
    transform: Callable[[_Slopes, Float[Array, "q"], PyTree], Float[Array, "m"]]
    used: Bool[Array, "nodes"] | None = None

    @classmethod
    def of(
        cls,
        z: Standardised,
        nodes: PyTree,
        moments: Callable[[_Slopes, _Residual, PyTree], PyTree],
        transform: Callable[[_Slopes, PyTree, PyTree], PyTree] | None,
        used: Bool[Array, "nodes"] | None,
    ) -> "NodeConditions":
        """From functions that take slopes in the data's units, and return pytrees of real or complex numbers."""
        slopes, first = z.scale[:-1], jax.tree.map(lambda a: a[0], nodes)  # for their shapes
        shapes = jax.eval_shape(lambda: moments(slopes, z.scale, first))
        _, restore = real_parts(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))

        def real_moments(slopes: _Slopes, residual: _Residual, node: PyTree) -> Float[Array, "q"]:
            return real_parts(moments(z.in_units(slopes), residual, node))[0]

        def real_transform(slopes: _Slopes, means: Float[Array, "q"], node: PyTree) -> Float[Array, "m"]:
            return means if transform is None else real_parts(transform(z.in_units(slopes), restore(means), node))[0]

        count, p = len(jax.tree.leaves(nodes)[0]), len(slopes)
        size = jax.eval_shape(lambda: real_transform(slopes, real_moments(slopes, z.scale, first), first)).size
        if not p <= count * size <= _MAX_CONDITIONS:
            raise InputError(
                f"{size} real conditions at each of {count} nodes make {count * size:,}, and there must be from {p}, "
                f"one for each slope, to {_MAX_CONDITIONS:,}"
            )
        # The residuals move with the controls' coefficients, so a step in them is one in the parameters too.
        if Reads.SWITCH in reads_of(
            lambda at, row: real_moments(at[0], at[1] + row, first), (slopes, z.scale), z.scale
        ):
            raise InputError(_STEP)
        return cls(z, nodes, real_moments, real_transform, used)

    def with_covariance(self, slopes: _Slopes) -> tuple[Float[Array, "nodes m"], Float[Array, "all all"]]:
        """The conditions, and the `Sample.covariance` of them all, which allows for the regression."""
        sums = self._problem().means(slopes)
        terms = self._terms(slopes, sums)
        _, influences = self.z.partialled.mean(lambda row, residual: terms(row, residual).ravel())
        return self._conditions(slopes, sums), self.z.sample.covariance(influences)

    def weight(self, slopes: _Slopes, importance: Float[np.ndarray, "nodes"]) -> WeightMatrix:
        """``importance`` times each node's inverse covariance, as if there were no clusters and no regression."""
        terms, residual = self._terms(slopes, self._problem().means(slopes)), self.z.partialled.residual
        factors = importance[:, None] ** -0.5
        return WeightMatrix.from_terms(self.z.sample, lambda row: terms(row, residual(row)) * factors, pooled=False)

    def minimum(
        self, starts: Sequence[_Slopes], weight: WeightMatrix, optimizer: Optimizer | None = None
    ) -> TiltedMinimum:
        """Search from each of the ``starts``, and give the lowest minimum its influences."""
        sample, problem = self.z.sample, self._problem(optimizer)
        explored = sample.detached(lambda: problem.explore(starts, weight.root))
        optimum = optimum_at(problem, explored.best.theta, lambda _: weight, converged(explored.best))
        leverage = sample.once(lambda: self._leverage(optimum))
        return TiltedMinimum(optimum, explored, lambda: self.with_covariance(optimum.params)[1], leverage)

    def strength(self, optimum: Optimum, importance: Float[np.ndarray, "nodes"]) -> Test:
        """Test that the conditions' Jacobian is 0 in its weakest direction. If it is, the statistic is about 1."""
        jacobian = optimum.jacobian
        whitened = (optimum.root @ jacobian.reshape(*optimum.root.shape[:-1], -1)).reshape(jacobian.shape)
        directions = jnp.linalg.eigh(jax.lax.stop_gradient(whitened.T @ whitened))[1]
        value, covariance = self._derivative(directions[:, 0]).with_covariance(optimum.params)
        shares = importance / importance.sum() / value.shape[1]
        null = "the moment conditions do not depend on the slopes"
        return criterion_by_node(value, jacobian @ directions[:, 1:], covariance, shares, null)

    def _derivative(self, direction: _Slopes) -> "NodeConditions":
        """The derivative of the conditions in a ``direction`` of the slopes, as conditions of the same kind."""

        def moments(slopes: _Slopes, residual: _Residual, node: PyTree) -> Float[Array, "2*q"]:
            return jnp.concatenate(jax.jvp(lambda at: self.moments(at, residual, node), (slopes,), (direction,)))

        def transform(slopes: _Slopes, both: Float[Array, "2*q"], node: PyTree) -> Float[Array, "m"]:
            means, change = jnp.split(both, 2)
            return jax.jvp(lambda at, means: self.transform(at, means, node), (slopes, means), (direction, change))[1]

        return replace(self, moments=moments, transform=transform)

    def _problem(self, optimizer: Optimizer | None = None) -> Problem:
        return Problem(self.z.sample, self._by_band, self._conditions, optimizer)

    def _at_nodes(self, slopes: _Slopes, residual: _Residual) -> Float[Array, "nodes q"]:
        return jax.vmap(partial(self.moments, slopes, residual))(self.nodes)

    def _by_band(self, slopes: _Slopes, row: Row) -> Float[Array, "bands 1+nodes*q"]:
        """1 and then the row's terms, in the place of its band."""
        terms = jnp.append(1.0, self._at_nodes(slopes, self.z.partialled.residual(row)))
        return terms[None] if (dummies := band_dummies(row)) is None else jnp.outer(dummies, terms)

    def _by_node(self, own: Float[Array, "1+nodes*q"]) -> Float[Array, "nodes q"]:
        return own[1:].reshape(len(jax.tree.leaves(self.nodes)[0]), -1)

    def _if_used(self, conditions: Float[Array, "nodes m"]) -> Float[Array, "nodes m"]:
        return conditions if self.used is None else jnp.where(self.used[:, None], conditions, 0.0)

    def _conditions(self, slopes: _Slopes, sums: Float[Array, "bands 1+nodes*q"]) -> Float[Array, "nodes m"]:
        of_nodes = jax.vmap(partial(self.transform, slopes))
        return self._if_used(band_average(lambda own: of_nodes(self._by_node(own), self.nodes), sums))

    def _terms(self, slopes: _Slopes, sums: Array) -> Callable[[Row, _Residual], Float[Array, "nodes m"]]:
        """A row's influence on the conditions through its own band's means. It takes the bands' shares as known."""
        means = jax.vmap(self._by_node)(within_bands(sums)[1])
        jacobian = jax.vmap(jax.jacfwd(partial(self.transform, slopes)))
        loadings = jax.vmap(lambda own: jacobian(own, self.nodes))(means)

        def terms(row: Row, residual: _Residual) -> Float[Array, "nodes m"]:
            each = jnp.matvec(loadings, self._at_nodes(slopes, residual)[None] - means)
            dummies = band_dummies(row)
            return self._if_used(each[0] if dummies is None else jnp.tensordot(1.0 * dummies, each, 1))

        return terms

    def _leverage(self, optimum: Optimum) -> Callable[[Row], Float[Array, ""]]:
        """The trace of the sensitivity times a row's part in the conditions' Jacobian."""
        slopes, sensitivity = optimum.params, optimum.sensitivity
        _, pull = jax.vjp(self._conditions, slopes, self._problem().means(slopes))
        direct, on_means = jax.vmap(pull)(sensitivity)

        def of_row(row: Row) -> Float[Array, ""]:
            return jnp.trace(direct) + jnp.vdot(jnp.moveaxis(on_means, 0, -1), jax.jacfwd(self._by_band)(slopes, row))

        return of_row


def criterion_by_node(
    conditions: Float[Array, "nodes m"],
    jacobian: Float[Array, "all k"],
    covariance: Float[Array, "all all"],
    importance: Float[np.ndarray, "nodes"],
    null: str,
) -> Test:
    """`criterion_test` with each node weighted by its ``importance`` times the inverse of its own covariance."""
    own = jnp.einsum("iaib->iab", covariance.reshape(conditions.shape * 2))
    root = whitener(own)[0] * np.sqrt(importance)[:, None, None]
    return criterion_test(conditions.ravel(), jacobian, root, covariance, null)
