"""Integrated GMM on the log characteristic function (Ben-Moshe 2020)."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PyTree

from jaxeiv.engine.boundary.checks import as_array, require_search_options, require_whole
from jaxeiv.engine.compiling.traced import keyed_optimizer, traced
from jaxeiv.engine.compiling.users_code import Functions, TakesFunctions
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.linalg import diagonal, inverse
from jaxeiv.engine.primitives.linear_form import linear_form
from jaxeiv.engine.primitives.standardised import Standardised
from jaxeiv.engine.primitives.tilted_conditions import TiltedConditions
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.node_conditions import NodeConditions, criterion_by_node
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.problem import enough_rows
from jaxeiv.engine.solving.subsample import Exploration
from jaxeiv.engine.solving.user_moments import mean_shapes
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import criterion_test
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.advice import robust_interval
from jaxeiv.estimators.common.latent import latent_shares, misfit
from jaxeiv.estimators.common.linear import SLOPE_NULL, error_mix, partial_out
from jaxeiv.estimators.cumulant import CumulantEquations
from jaxeiv.moments import multi_indices, tilted_covariance

_MAX_REGRESSORS = 6
_MAX_CONDITIONS = 2000
_DEFAULT_SCALE = 0.45
_START_ORDER = 4  # of the cumulant estimator that gives the first start, and the weights
_WEAK_LEVEL = 0.01
_DISTINCT = 4.0  # a chi-square statistic: two standard errors

Importance = Float[np.ndarray, "nodes"]  # π(v), the weight of each node in the criterion

_WEAK = (
    "The data show little sign that these moment conditions depend on the slopes, so they may not identify them. The "
    "estimate and its interval may be far off. "
)
_RIVAL = (
    "Different starting values end at different minima, and one of the others fits almost as well as the one "
    "reported. The standard errors describe only the reported one. "
)


class Node(NamedTuple):
    """Where a condition is taken: between the points ``base`` and ``base + (slopes, −1)·v``, in units of 1/(x, y)."""

    base: Float[Array, "p+1"]
    v: Float[Array, ""]


class Residuals(NamedTuple):
    """One row, net of the controls."""

    y: Float[Array, ""]
    x: Float[Array, "p"]

    def __getattr__(self, name: str) -> NoReturn:
        if name in Row._fields:
            raise InputError(f"IGMM's moments can read row.y and row.x, not row.{name}; for other inputs use GMM")
        raise AttributeError(f"a row has y and x, not {name!r}")


class IGMM(Estimator, TakesFunctions):
    """Slopes from second derivatives of the log characteristic function of (x, y), with no outside information.

    Its assumptions and ``extras`` are those of `Cumulant`, but it is much less sensitive to outliers. At the true
    slopes β, each mixed second derivative is constant along every line in the direction (β, −1).

    Args:
        scale: How far to go along those lines, in units of 1/sd(least-squares residual); 0.45 by default.
        shift: Lines also start this far out on each regressor's axis, in units of 1/sd(regressor). With 0 they start
            only at the origin, as in the paper, and then the true regressors must be skewed.
        nodes: The number of positive Gauss-Hermite nodes along a line. Or the nodes themselves, in units of 1/y and
            with equal weights: 50 standard normal draws and ``shift=0`` give the paper's estimator.
        optimizer: An optax optimizer, in place of damped Gauss-Newton steps.
        moments: ``moments(slopes, row, node)``, in place of the paper's function. It returns real or complex terms
            whose mean is 0 at the true slopes. ``row.y`` and ``row.x`` are net of the controls. ``node.v`` is the
            distance along the line, and ``node.base`` is where the line starts: a vector like (x, y).
        transform: ``transform(slopes, means, node)`` gives the conditions, if they are not the means themselves.

    ``scale``, ``shift`` and a vector of ``nodes`` may be traced, as under ``vmap``, and new values compile nothing.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.ben_moshe(jax.random.key(0), 5000)
        >>> print(eiv.estimate(eiv.IGMM(), draw.y, draw.x, **draw.inputs).params.round(2), draw.truth)
        [ 1.02  1.01  1.    1.   -0.02] [1. 1. 1. 1. 0.]
    """

    scale: float | Float[Array, ""] | None
    shift: float | Float[Array, ""]
    nodes: int | Float[np.ndarray, "v"] | Float[Array, "v"]
    optimizer: Optimizer | None
    moments: Callable[[Array, Residuals, Node], PyTree] | None
    transform: Callable[[Array, PyTree, Node], PyTree] | None
    _shift_is_positive: bool = eqx.field(static=True, init=False)  # known before the program runs

    heavy_tailed: ClassVar[bool] = True
    identical_errors: ClassVar[bool] = True
    citation: ClassVar[str] = papers.BEN_MOSHE
    command_help: ClassVar[str | None] = "scale=, shift=, nodes="

    def __init__(
        self,
        scale: ArrayLike | None = None,
        shift: ArrayLike = 0.5,
        nodes: int | ArrayLike = 4,
        optimizer: Optimizer | None = None,
        *,
        moments: Callable[[Array, Residuals, Node], PyTree] | None = None,
        transform: Callable[[Array, PyTree, Node], PyTree] | None = None,
    ) -> None:
        require_search_options(optimizer)
        if moments is not None or transform is not None:
            _require_function("moments", "row", moments)
        if transform is not None:
            _require_function("transform", "means", transform)
        if np.ndim(nodes) == 0:  # pyright: ignore[reportArgumentType]
            require_whole("nodes", nodes, 1, 20)
            self.nodes, self.scale = int(nodes), _distance("scale", _DEFAULT_SCALE if scale is None else scale)  # pyright: ignore
            if not isinstance(self.scale, Tracer) and self.scale == 0:
                raise InputError("scale must be above 0")
        else:
            points = as_array("nodes", nodes).astype(float)
            if scale is not None:
                raise InputError("nodes that are given are used as they are, so scale would be ignored; give only one")
            unusable = isinstance(points, np.ndarray) and not np.all(np.isfinite(points) & (points != 0))
            if points.ndim != 1 or not points.size or unusable:
                raise InputError("nodes must be a count, or a list of finite numbers other than 0")
            self.nodes, self.scale = points, None
        self.shift, self.optimizer = _distance("shift", shift), optimizer
        self.moments, self.transform = moments, transform
        self._shift_is_positive = not isinstance(self.shift, Tracer) and bool(self.shift > 0)

    def __setstate__(self, state: dict) -> None:
        """Earlier releases held plain numbers, and no functions."""
        if "moments" not in state:
            numbers = {name: state[name] and _distance(name, state[name]) for name in ("scale", "shift")}
            state = state | numbers | {"moments": None, "transform": None, "_shift_is_positive": state["shift"] > 0}
        super().__setstate__(state)

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        p, count = widths["x"], self.nodes if isinstance(self.nodes, int) else len(self.nodes)
        conditions = (count + 4 * p * (self._shifted is not False)) * (p * (p + 1) if self.moments is None else 1)
        if p > _MAX_REGRESSORS or conditions > _MAX_CONDITIONS:
            raise InputError(
                f"IGMM takes at most {_MAX_REGRESSORS} mismeasured regressors and {_MAX_CONDITIONS:,} conditions; "
                f"{p} regressors and {count} nodes make {conditions:,}"
            )

    def traced_functions(self, row: Row) -> Functions:
        slopes = np.zeros(p := row.x.size)
        functions: Functions = {"optimizer": keyed_optimizer(self.optimizer, slopes)}
        if self.moments is not None:
            args = slopes, Residuals(np.zeros(()), slopes), (node := Node(np.zeros(p + 1), np.zeros(())))  # pyright: ignore
            functions["moments"] = moments = traced(self.moments, *args)
            if self.transform is not None:
                functions["transform"] = traced(self.transform, slopes, mean_shapes(moments, *args), node)
        return functions

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)
        z, p = Standardised(sample, partialled), len(sample.pivot.x)
        cumulants = CumulantEquations(z, _START_ORDER, pooled=False)
        start = sample.given(cumulants.solve().params)
        least_squares, orthogonal = _naive_slopes(z)

        # Equation (4): minimise the sum over nodes of π(v)·H′W(v)H, with W(v) the inverse covariance of H at the start.
        conditions, importance = self._conditions(z, z.in_units(least_squares))
        weight = conditions.weight(start, importance)
        found = conditions.minimum([start, least_squares, orthogonal], weight, self.optimizer)
        optimum = found.optimum
        params = partialled.with_slopes(z.in_units(optimum.params))
        extras = latent_shares(sample, partialled, params[:p])

        def diagnose() -> dict[str, Test | Concern]:
            if isinstance(conditions, NodeConditions):
                findings = _strength(conditions.strength(optimum, importance), p)
            else:
                findings = self._non_normality(cumulants)
            if len(optimum.conditions) > p:
                covariance = found.covariance()
                findings["overid"] = criterion_test(optimum.conditions, optimum.jacobian, optimum.root, covariance)
            total = importance.sum() if conditions.used is None else importance @ conditions.used
            return findings | {"rival": _rival(found.explored, total)} | misfit(extras)

        return Solution(
            params,
            extras,
            self._options_status() & status & enough_rows(sample, optimum.root.shape[-1]) & optimum.status,
            diagnose,
            details={"minima": jax.vmap(z.in_units)(found.explored.ends)},
            leverage=found.leverage,
            linear_form=lambda: linear_form(partialled, params[:p]),
        )

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        """The criterion with its weights and nodes set at the tested slopes, so that it stays regular far out."""
        z = Standardised(sample, partial_out(sample)[0])

        def test(slopes: Array) -> Test:
            conditions, importance = self._conditions(z, slopes)
            value, covariance = conditions.with_covariance(slopes / z.in_units(1.0))
            return criterion_by_node(value, jnp.zeros((value.size, 0)), covariance, importance, SLOPE_NULL)

        return test

    def __str__(self) -> str:
        name = super().__str__()
        return name if self.moments is None else f"{name}({getattr(self.moments, '__name__', 'moments')})"

    def _conditions(self, z: Standardised, slopes: Array) -> tuple[TiltedConditions | NodeConditions, Importance]:
        """H(b, v) at every node of every line, and π(v). The residual at ``slopes``, in the data's units, scales v.

        One line starts at 0 and has all the nodes. One from each regressor's axis has the two lowest, in both signs.
        """
        covariance, p = z.partialled.covariance, len(slopes)
        nodes, importance = self._nodes(jnp.sqrt(error_mix(slopes) @ covariance @ error_mix(slopes)))
        axes, lowest = 0 if self._shifted is False else p, jnp.concatenate([nodes[:2], -nodes[:2]])
        bases = jnp.eye(1 + axes, p + 1, -1) * (self.shift / jnp.sqrt(diagonal(covariance)))[None]
        lines = np.repeat(np.arange(1 + axes), [len(nodes)] + [len(lowest)] * axes)
        steps = jnp.concatenate([nodes, *[lowest] * axes])
        importance = np.concatenate([importance, np.tile(importance[:2], 2 * axes)])
        used = None if isinstance(self._shifted, bool) else self._shifted | (lines == 0)
        if (moments := self.moments) is None:
            exponents = tuple(powers for powers in multi_indices(p + 1, 2) if max(powers) < 2)  # no squares
            in_z = bases * z.scale[None], lines, steps * z.scale[-1]
            return TiltedConditions(z, *in_z, exponents, partial(_change_along_line, p), used), importance

        def of_residual(slopes: Float[Array, "p"], residual: Float[Array, "p+1"], node: Node) -> PyTree:
            return moments(slopes, Residuals(residual[-1], residual[:-1]), node)

        return NodeConditions.of(z, Node(bases[lines], steps), of_residual, self.transform, used), importance

    def _nodes(self, error_sd: Float[Array, ""]) -> tuple[Float[Array, "v"], Importance]:
        """The values of v in units of 1/y, the smallest first, and their weights. H(b, −v) is the conjugate."""
        if isinstance(self.nodes, int):
            points, weights = (half[self.nodes :] for half in np.polynomial.hermite_e.hermegauss(2 * self.nodes))
            assert self.scale is not None
            return self.scale / error_sd * points, weights / weights.sum()
        return jnp.asarray(self.nodes)[jnp.argsort(jnp.abs(self.nodes))], np.full(len(self.nodes), 1 / len(self.nodes))

    @property
    def _shifted(self) -> bool | Bool[Array, ""]:
        """Whether lines start on the axes too. For a shift that was traced, that is known only as the program runs."""
        return self._shift_is_positive or self.shift > 0

    def _non_normality(self, cumulants: CumulantEquations) -> dict[str, Test | Concern]:
        """The strength of the paper's conditions. Lines from the origin see only skewness."""
        if isinstance(self._shifted, bool):
            return cumulants.strength(_START_ORDER if self._shifted else 3)
        return jax.tree.map(partial(jnp.where, self._shifted), cumulants.strength(_START_ORDER), cumulants.strength(3))

    def _options_status(self) -> Status:
        """The checks of the options again, for those that were traced."""
        reach = jnp.abs(self.nodes) if self.scale is None else self.scale
        valid = jnp.all((reach > 0) & (reach < np.inf)) & (self.shift >= 0) & (self.shift < np.inf)
        return Status.require(valid, Failure.BAD_OPTION)


def _change_along_line(p: int, means: Complex[Array, "2 monomials"]) -> Complex[Array, "pairs"]:
    """Equation (3) from any base s₀: H(b, v) = T(s₀) − T(s₀ + (b, −1)v), for each pair of the columns of z = (x, y).

    At each of those two points s, ``means`` has those of exp(i s′z) times 1, each column, and each pair's product.
    """
    first, second = np.triu_indices(p + 1, 1)
    characteristic, of_columns, of_pairs = jnp.split(means, [1, p + 2], axis=1)
    at_base, at_end = tilted_covariance(characteristic, of_columns[:, first], of_columns[:, second], of_pairs)
    return at_base - at_end


def _naive_slopes(z: Standardised) -> tuple[Float[Array, "p"], Float[Array, "p"]]:
    """The slopes of least squares and of orthogonal regression, in the units of z."""
    correlation = z.partialled.covariance / jnp.outer(z.scale, z.scale)
    normal = z.sample.once(lambda: jnp.linalg.eigh(correlation)[1][:, 0])
    return inverse(correlation[:-1, :-1])[0] @ correlation[:-1, -1], -normal[:-1] / normal[-1]


def _strength(test: Test, p: int) -> dict[str, Test | Concern]:
    advice = robust_interval(p, "Add conditions, or compare the estimate with that of IGMM's own.")
    return {"strength": test, "weak": Concern(~(test.pvalue < _WEAK_LEVEL), _WEAK + advice)}


def _rival(explored: Exploration, weight: ArrayLike) -> Concern:
    """Whether another minimum fits about as well as the best, so that another sample could well prefer it.

    The nodes' conditions are highly correlated, so the criterion counts one error up to their total ``weight``.
    """
    best, minima, criteria = explored
    # On a subsample even the best minimum is some standard errors from the estimate, so compare with that one.
    gaps = (minima - minima[jnp.argmin(criteria)][None]) @ best.at.jacobian.T
    raised = jnp.any((jnp.sum(gaps**2, axis=1) > _DISTINCT) & (criteria - criteria.min() < weight * _DISTINCT))
    return Concern(raised, _RIVAL + robust_interval(gaps.shape[1], "Compare the estimate with Cumulant's."))


def _distance(name: str, value: Any) -> float | Float[Array, ""]:
    """As an array, so that a new value compiles nothing. A plain 0 stays plain: it needs a smaller program."""
    number = np.asarray(value) if isinstance(value, int | float | np.number) else value
    if isinstance(number, jax.Array | np.ndarray) and number.dtype.kind in "iuf":
        if number.ndim:
            raise InputError(f"{name} must be one number, not of shape {number.shape}; for several, use jax.vmap")
        if isinstance(number, Tracer):
            return number.astype(float)
        if 0 <= float(number) < np.inf:
            return np.float64(number) or 0.0
    raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")


def _require_function(name: str, second: str, fn: Any) -> None:
    try:
        inspect.signature(fn).bind(None, None, None)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a function of three arguments, (slopes, {second}, node)") from None
