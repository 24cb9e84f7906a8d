"""The base class of estimators, and what they take and return."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxeiv.core.errors import InputError
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.status import Status

if TYPE_CHECKING:
    from jaxeiv.core.sample import Sample


class Row(NamedTuple):
    """One observation. An input that was not given has length 0."""

    y: Float[Array, ""]
    x: Float[Array, "p"]
    controls: Float[Array, "k"]
    instruments: Float[Array, "m"]
    replicate: Float[Array, "p"]
    drivers: Float[Array, "d"]
    extra: Any = None  # this row of `Estimator.row_data`


class Names(NamedTuple):
    """The labels of the columns that an estimator was given."""

    y: str
    x: list[str]
    controls: list[str]
    intercept: bool


@dataclass(frozen=True)
class Solution:
    """What `Estimator.solve` returns. Standard errors for ``params`` and ``extras`` are worked out from it.

    Attributes:
        params: The estimate.
        extras: Further quantities that should get standard errors.
        status: Whether the estimate can be used.
        diagnose: Computes tests and concerns by name. Bootstrap draws skip it.
        textbook: Computes the covariance of ``params`` for `Textbook`, given its ``iid`` option. Where it is absent
            or returns None, the first-order sandwich is used.
        details: Arrays to pass on without standard errors.
        leverage: For a ``heavy_tailed`` estimator, a row's leverage times n: the trace of its part in the estimating
            equations' Jacobian, times the inverse of the whole.
    """

    params: PyTree
    extras: dict[str, Array] = field(default_factory=dict)
    status: Status = field(default_factory=Status.success)
    diagnose: Callable[[], Mapping[str, Test | Concern]] = dict
    textbook: Callable[[bool], Float[Array, "k k"] | None] | None = None
    details: dict[str, Any] = field(default_factory=dict)
    leverage: Callable[[Any], Array] | None = None


class Estimator(eqx.Module):
    """Subclass this and write `solve` to get standard errors, clusters, formulas, the bootstrap and sharding.

    Attributes:
        needs: The optional inputs that must be given, among ``controls``, ``instruments``, ``replicate`` and
            ``drivers``.
        accepts: Those that may be given as well. Any other is refused.
        corrects: Whether the estimator treats ``x`` as mismeasured, so that a formula needs ``me()``.
        linear: Whether the model is linear in ``x`` and the controls, so that fixed effects may be absorbed.
        has_iid: Whether `Solution.textbook` has a formula for homoskedastic errors.
        heavy_tailed: Whether influences are products of so many variables that a few rows can dominate a standard
            error. Intervals then take their degrees of freedom from the influences' kurtosis and the rows' leverage.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    accepts: ClassVar[tuple[str, ...]] = ("controls",)
    corrects: ClassVar[bool] = True
    linear: ClassVar[bool] = True
    has_iid: ClassVar[bool] = False
    heavy_tailed: ClassVar[bool] = False

    @abstractmethod
    def solve(self, sample: "Sample") -> Solution:
        """Compute the estimate from means over ``sample``, whose rows are `Row` tuples."""

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        """Raise `InputError` for inputs that cannot work. ``widths`` counts the columns of each field of `Row`."""

    def row_data(self, p: int) -> Array | None:
        """An option that has an entry for each row, given ``p`` columns of ``x``. It arrives as `Row.extra`."""
        return None

    def with_row_data(self, data: Any) -> "Estimator":
        """This estimator with `row_data` replaced, for when rows are dropped or padded."""
        return self

    def labels(self, names: Names) -> list[str]:
        """A label for each flattened parameter."""
        return [*names.x, *names.controls, *["Intercept"] * names.intercept]

    def extra_labels(self, name: str, size: int, names: Names) -> list[str]:
        """Labels for the ``size`` entries of a vector in ``extras``."""
        return [f"{name}[{entry}]" for entry in (names.x if size == len(names.x) else range(size))]

    def predict(self, params: PyTree, x: Float[Array, "p"], controls: Float[Array, "k"], intercept: bool) -> Array:
        """The fitted mean of ``y`` for one row, at true values ``x``."""
        return jnp.concatenate([x, controls, jnp.ones(int(intercept))]) @ params

    def slope_test(self, sample: "Sample") -> Callable[[Float[Array, "p"]], Test]:
        """A test of any value of the slopes on ``x`` that keeps its size however weak the identification is."""
        raise InputError(
            f"{self} has no test that is valid under weak identification; IV, Lewbel, Cumulant and IGMM do"
        )

    def _arrange(self, columns: Any) -> Any:
        """Give every input two axes. This happens in the compiled program, where it copies nothing."""
        n = len(columns.y)
        matrices = {name: getattr(columns, name) for name in Row._fields[1:-1]}
        return columns._replace(
            **{k: jnp.zeros((n, 0)) if a is None else a.reshape(n, -1) for k, a in matrices.items()}
        )

    def __str__(self) -> str:
        return type(self).__name__
