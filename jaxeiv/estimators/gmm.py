"""Sets of moment conditions, the library's and the user's, stacked into one efficient estimator (Hansen 1982)."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxeiv.engine.boundary.checks import as_array, require_search_options
from jaxeiv.engine.boundary.options import Labelled, TakesLabels, Targets
from jaxeiv.engine.boundary.snapshot import with_fields
from jaxeiv.engine.compiling.originals import is_original
from jaxeiv.engine.compiling.traced import keyed_optimizer
from jaxeiv.engine.compiling.users_code import Functions, TakesFunctions
from jaxeiv.engine.conditions import Conditions, FlatConditions, Outline, StacksConditions, as_traced, outline, row_of
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.linalg import inverse
from jaxeiv.engine.primitives.linear_form import linear_form
from jaxeiv.engine.primitives.net_rows import NetRows
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.primitives.stacked_conditions import StackedConditions
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.row import Row, input_names
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.solving.optimum import Optimum, iterate, solve_weighted
from jaxeiv.engine.solving.problem import enough_units
from jaxeiv.engine.solving.user_moments import as_weighting
from jaxeiv.estimators.common import papers
from jaxeiv.estimators.common.linear import partial_out
from jaxeiv.estimators.common.stack_tests import stack_slope_test, stack_tests

_INPUTS = "controls", "instruments", "replicate", "drivers"


class GMM(Estimator, StacksConditions, TakesFunctions, TakesLabels):
    """Efficient GMM on several sets of conditions for the slopes of a linear model, with a test of each set.

    The weight matrix is the inverse covariance of the conditions' influences, which count the partialling out of the
    controls. The first step takes it at least squares, so the estimate depends neither on the conditions' units nor on
    their order. Conditions that repeat others are dropped. ``diagnostics`` has ``overid``, ``strength``, and for each
    set a test such as ``overid[Lewbel]``, which assumes that the other sets are valid.

    Args:
        *conditions: Each is `OLS`, `IV`, `Lewbel` or `Cumulant`, or any estimator that has ``conditions``; or a
            `Conditions`; or a function of ``(slopes, row)``, as that class takes it.
        weighting: ``"two-step"``, ``"iterated"``, ``"cue"`` for continuous updating, or a weight matrix.
        optimizer: An optax optimizer; by default, damped Gauss-Newton steps.
        start: Starting values for the slopes on ``x``, in order or by term; by default, those of least squares.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> draw = eiv.simulate.ben_moshe(jax.random.key(0), 5000)
        >>> both = eiv.GMM(eiv.Cumulant(3), eiv.OLS())
        >>> print(eiv.estimate(both, draw.y, draw.x, **draw.inputs).diagnostics["overid[OLS]"].pvalue < 0.01)
        True
    """

    sets: tuple[Estimator | Conditions, ...]  # the library's estimators stay as they are, and so need no tracing
    names: tuple[str, ...] = eqx.field(static=True)
    weighting: str | Float[Array, "m m"]
    optimizer: Optimizer | None
    start: Float[Array, "p"] | Labelled | None

    heavy_tailed: ClassVar[bool] = True
    command_help: ClassVar[str | None] = "stacks methods, as in gmm:lewbel+cumulant:order=5; weighting=iterated|cue"

    def __init__(
        self,
        *conditions: Estimator | Conditions | Callable[[Array, Row], Any],
        weighting: str | ArrayLike = "two-step",
        optimizer: Optimizer | None = None,
        start: ArrayLike | Mapping[str, float] | None = None,
    ) -> None:
        if not conditions:
            raise InputError("GMM needs at least one set of conditions, as in GMM(Lewbel(), Cumulant(4))")
        require_search_options(optimizer)
        names = [_name(one, number) for number, one in enumerate(conditions, 1)]
        self.names = tuple(f"{name} {at + 1}" if name in names[:at] else name for at, name in enumerate(names))
        self.sets = tuple(one if _is_built_in(one) else _conditions(one) for one in conditions)
        self.weighting, self.optimizer = as_weighting(weighting, tuple), optimizer
        self.start = None if start is None else Labelled.of("start", start) or _as_slopes(start)

    def solve(self, sample: Sample) -> Solution:
        partialled, status = partial_out(sample)
        stack, start = self._stack(sample, partialled)
        optimum = self._optimum(sample, stack, start)
        near = sample.once(lambda: stack.expansion(optimum.params))
        return Solution(
            partialled.with_slopes(optimum.params),
            status=status & optimum.status,
            diagnose=lambda: stack_tests(sample, stack, near, optimum.params, self.names, partialled),
            details={"dropped_conditions": jnp.sum(~stack.kept) * isinstance(self.weighting, str)},
            leverage=sample.once(lambda: near.leverage(optimum)),
            linear_form=lambda: linear_form(partialled, optimum.params),
        )

    def _stack(self, sample: Sample, partialled: Regression) -> tuple[StackedConditions, Float[Array, "p"]]:
        row = row_of(_widths(sample.pivot))
        sets = [FlatConditions.of(_conditions(one), row) for one in self.sets]
        rows = NetRows(sample, partialled, set().union(*(one.reads for one in sets)))
        least_squares = inverse(partialled.covariance[:-1, :-1])[0] @ partialled.covariance[:-1, -1]
        start = None if self.start is None else jnp.asarray(self.start)
        return StackedConditions(rows, sets, least_squares, start), least_squares if start is None else start

    def _optimum(self, sample: Sample, stack: StackedConditions, start: Float[Array, "p"]) -> Optimum:
        if not isinstance(self.weighting, str):
            return solve_weighted(stack.problem(stack.usable, self.optimizer), start, stack.fixed(self.weighting))
        problem, m = stack.problem(stack.kept, self.optimizer), len(stack.kept)
        if m == len(start):
            return solve_weighted(problem, start, stack.fixed())
        if self.weighting == "two-step":
            first = solve_weighted(problem, start, stack.first_weight)
            optimum = solve_weighted(problem, first.params, stack.weight(first.params))
        else:
            first = sample.once(lambda: solve_weighted(problem, start, stack.first_weight))
            again = iterate if self.weighting == "iterated" else stack.continuously_updated
            optimum = again(problem, first.params, stack.weight)
        count = jnp.where(stack.kept.sum() < sample.units, stack.kept.sum(), m)  # few clusters make repeats of the rest
        return optimum._replace(status=enough_units(sample, count) & first.status & optimum.status)

    def slope_test(self, sample: Sample) -> Callable[[Array], Test]:
        return stack_slope_test(sample, self._stack(sample, partial_out(sample)[0])[0])

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        outlines, p = self._outlines(widths), widths["x"]
        m, read = sum(one.count for one in outlines), set().union(*(one.reads for one in outlines))
        for name in (name for name in _INPUTS[1:] if widths[name] and name not in read):
            raise InputError(f"{self} would ignore {name}; leave that out, or add a condition that reads row.{name}")
        if (moving := sum(one.count for one in outlines if "slopes" in one.reads)) < p:
            raise InputError(f"{self} needs a condition that depends on the slopes for each of the {p}, not {moving}")
        if not isinstance(self.weighting, str) and self.weighting.shape != (m, m):
            raise InputError(f"the weight matrix must be {m, m}, not {self.weighting.shape}")
        if self.start is not None and jnp.shape(self.start) != (p,):  # pyright: ignore[reportArgumentType]
            raise InputError(f"start must have one value for each of the {p} slopes on mismeasured regressors")

    def inputs_read(self, widths: Mapping[str, int]) -> set[str]:
        return set().union(*(one.reads for one in self._outlines(widths)))

    def _outlines(self, widths: Mapping[str, int]) -> list[Outline]:
        row = row_of(widths)
        return [
            outline(replace(one, name=name), row) if isinstance(one, Conditions) else _built_in_outline(one, row)
            for one, name in zip(self.sets, self.names, strict=True)
        ]

    def traced_functions(self, row: Row) -> Functions:
        row = row_of(_widths(row))
        sets = tuple(as_traced(one, row) if isinstance(one, Conditions) else one for one in self.sets)
        return {"sets": sets, "optimizer": keyed_optimizer(self.optimizer, row.x)}

    @property
    def option_columns(self) -> list[str]:
        return []

    def matched(self, targets: Targets) -> "GMM":
        if not isinstance(self.start, Labelled):
            return self
        return with_fields(self, {"start": _as_slopes(self.start.for_terms(targets))})

    @property
    def needs(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(name for name in _INPUTS if all(name in getattr(one, "needs", ()) for one in self.sets))

    @property
    def accepts(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """What a user's function reads is known only once it has been traced, which `check` does."""
        if any(isinstance(one, Conditions) for one in self.sets):
            return _INPUTS
        read = self.inputs_read(dict.fromkeys(("x", *_INPUTS), 1))
        return tuple(name for name in _INPUTS if name in read or name == "controls")

    @property
    def identical_errors(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return any(_conditions(one).transform is not None for one in self.sets)

    @property
    def corrects(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return any(getattr(one, "corrects", True) for one in self.sets)

    @property
    def citation(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        cited = (getattr(type(one), "citation", "") for one in self.sets)  # not one that goes with a method
        return "; ".join(
            dict.fromkeys([papers.HANSEN, *(paper for paper in cited if paper and isinstance(paper, str))])
        )

    def identification_plot(self, given: Collection[str]) -> str | Callable[..., None] | None:
        kinds = (one.identification_plot(one.needs) for one in self.sets if isinstance(one, Estimator))
        return next(filter(None, kinds), "first stage" if {"instruments", "replicate"} & set(given) else None)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"sets": self.sets}  # each holds its own functions

    def __str__(self) -> str:
        weighting = self.weighting if isinstance(self.weighting, str) else "given weights"
        return f"GMM({', '.join(self.names)}{f'; {weighting}' * (weighting != 'two-step')})"


def _is_built_in(one: Any) -> TypeGuard[Estimator]:
    return isinstance(one, Estimator) and is_original(type(one))


def _conditions(one: Any) -> Conditions:
    if isinstance(own := getattr(one, "conditions", one), Conditions):
        return own
    if isinstance(one, type):
        raise InputError(f"GMM takes instances; write {one.__name__}()")
    if callable(one):
        return Conditions(one)
    raise InputError(
        f"{one if isinstance(one, Estimator) else repr(one)} has no conditions to stack; GMM takes OLS, IV, Lewbel, "
        "Cumulant, Conditions and functions of (slopes, row), each as an argument of its own"
    )


def _name(one: Any, number: int) -> str:
    own = _conditions(one)
    name = own.name or (str(one) if isinstance(one, Estimator) else getattr(own.moments, "__name__", "<"))
    return f"set {number}" if name.startswith("<") else name


@lru_cache(256)
def _built_in_outline(estimator: Estimator, row: Row) -> Outline:
    return outline(_conditions(estimator), row)


def _widths(row: Row) -> dict[str, int]:
    return {name: sum(leaf.size for leaf in jax.tree.leaves(getattr(row, name))) for name in input_names(row)}


def _as_slopes(start: Any) -> Float[Array, "p"]:
    return as_array("start", start).astype(float).reshape(-1)
