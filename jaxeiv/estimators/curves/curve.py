"""What the estimators of a user's curve share: the curve, its labels and its checks."""

import inspect
from collections.abc import Callable, Hashable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxeiv.engine.boundary.checks import require_search_options
from jaxeiv.engine.boundary.labels import is_labelled
from jaxeiv.engine.compiling.traced import keyed_optimizer, traced
from jaxeiv.engine.compiling.users_code import Functions, TakesFunctions
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator, Names
from jaxeiv.engine.pytrees import as_parameters, as_read_by, leaf_labels
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.optimizers import Optimizer
from jaxeiv.engine.status import Failure, Status
from jaxeiv.estimators.curves.predicted import FirstStage

Curve = Callable[[Float[Array, "p"], PyTree, Float[Array, "k"]], Float[Array, ""]]


def _opaque(g: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    """A static field must be hashable and hold no arrays, which a callable dataclass or a module need not be."""
    plain = isinstance(g, Hashable) and jax.tree_util.all_leaves([g])
    return g if plain or not callable(g) else partial(g)


class CurveEstimator(Estimator, TakesFunctions):
    """An estimator of the parameters of ``g``, a JAX function of one row's true regressors."""

    g: Callable[..., ArrayLike] = eqx.field(static=True, converter=_opaque)
    init: PyTree = eqx.field(converter=lambda init: init if is_labelled(init) else as_parameters(init))
    optimizer: Optimizer | None = eqx.field(static=True, default=None, kw_only=True)

    needs: ClassVar[tuple[str, ...]] = ("instruments",)
    linear: ClassVar[bool] = False

    def _start_from_series(self) -> PyTree:
        def call(shape: tuple[int, ...], controls: int, params: PyTree) -> ArrayLike:
            return self.g(jnp.zeros(shape), params, *[jnp.zeros(1)] * controls)

        calls = (partial(call, shape, controls) for shape in [(), (2,)] for controls in (0, 1))
        return as_parameters(as_read_by(self.init, calls))

    def __check_init__(self) -> None:
        if not callable(self.g):
            raise InputError(f"g must be a function such as lambda x, params: params['a'] * x, not {self.g!r}")
        if is_labelled(self.init):  # its form depends on g, which a converter cannot see
            vars(self)["init"] = self._start_from_series()
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self.init) if not isinstance(leaf, Tracer)):
            raise InputError("the starting values in init must be finite")
        require_search_options(self.optimizer)

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        p, m = widths["x"], widths["instruments"]
        if p > 2:
            raise InputError(f"{self} takes one or two mismeasured regressors, not {p}; Polynomial takes more")
        if m < p:
            raise InputError(f"{self} needs an instrument for each of the {p} mismeasured regressors, but has {m}")
        self._shape_of_x(p, widths["controls"])

    def traced_functions(self, row: PyTree) -> Functions:
        p, k = row.x.size, 0 if row.controls is None else row.controls.size
        g = traced(self.g, np.zeros(self._shape_of_x(p, k)), self.init, *[np.zeros(k)] * (k > 0))
        return {"g": g, "optimizer": keyed_optimizer(self.optimizer, self._searched())}

    def _searched(self) -> PyTree:
        """The structure of the parameters that the optimizer moves."""
        return self.init

    def labels(self, names: Names) -> list[str]:
        return leaf_labels(self.init)

    def predict(self, params: PyTree, x: Float[Array, "p"], controls: Float[Array, "k"], intercept: bool) -> Array:
        return self._curve(len(x), len(controls))(x, params, controls)

    def _pull_to_start(self, sample: Sample, first: FirstStage, pull: Array) -> Callable[[PyTree], Array]:
        """Conditions that hold a fit to ``init``. ``pull`` is 0 unless the fit is hopeless and will be warned of.

        Such a search would run off to infinity, and a failure to converge would hide the warning that says why.
        Each condition is roughly how far its parameter has moved the curve, in the units of ``y``.
        """
        start, unravel = ravel_pytree(self.init)
        p, m, k = len(first.scale), len(sample.pivot.instruments), len(sample.pivot.controls)
        curve = self._curve(p, k)

        def sensitivity() -> Array:
            spreads = jnp.sqrt(jnp.diag(first.regression.moments))
            steps = np.array([[-1.5], [-0.5], [0.5], [1.5]])
            x = sample.pivot.x[None] + steps * spreads[None, -p:]
            controls = sample.pivot.controls[None] + steps * spreads[None, m : m + k]
            slopes = jax.jacfwd(lambda theta: jax.vmap(curve, (0, None, 0))(x, unravel(theta), controls))(start)
            size = jnp.abs(slopes).mean(0)
            return jax.lax.stop_gradient(jnp.where(jnp.isfinite(size), pull * size, 0.0))

        size = sample.once(sensitivity)
        return lambda params: size * (ravel_pytree(params)[0] - start)

    def _curve(self, p: int, k: int) -> Curve:
        """``g`` with a fixed signature."""
        return self._taking(self._shape_of_x(p, k), k)

    def _taking(self, shape: tuple[int, ...], k: int) -> Curve:
        return lambda x, params, controls: jnp.squeeze(self.g(x.reshape(shape), params, *[controls] * (k > 0)))

    def _shape_of_x(self, p: int, k: int) -> tuple[int, ...]:
        """A lone regressor is passed as a number, unless ``g`` wants a vector. This checks ``g`` too."""
        try:
            inspect.signature(self.g).bind(*range(3 if k else 2))
        except TypeError:
            raise InputError(
                "with controls, g must take (x, params, controls); a variable that only predicts x is an instrument"
                if k
                else "without controls, g must take (x, params)"
            ) from None
        except ValueError:  # a function written in C has no signature to check
            pass

        errors = []
        for shape in [(), (1,)] if p == 1 else [(p,)]:
            try:
                value = jax.eval_shape(self._taking(shape, k), np.zeros(p), self.init, np.zeros(k))
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                errors.append(error)
                continue
            if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
                raise InputError(f"g must return one real number for a row, not {value.dtype} of shape {value.shape}")
            return shape
        raise InputError(
            "g must be written with jax.numpy, for one row and for parameters shaped like init, "
            f"but it raised {type(errors[0]).__name__}: {str(errors[0]).partition(chr(10))[0]}"
        ) from errors[0]


def curve_status(status: Status) -> Status:
    """The solver's status in the words of a curve."""
    return (
        Status.require(status.code != Failure.NOT_FINITE_START, Failure.CURVE_NOT_FINITE)
        & Status.require(status.code != Failure.NOT_IDENTIFIED, Failure.CURVE_FLAT)
        & status
    )
