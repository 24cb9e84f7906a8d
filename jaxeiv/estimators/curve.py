"""What the estimators of a user's curve share: the curve, its labels, and the first stage ``x = v + residual``."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.core.checks import require_search_options
from jaxeiv.core.columns import Columnwise, shifted
from jaxeiv.core.errors import InputError
from jaxeiv.core.estimator import Estimator, Names, Row
from jaxeiv.core.pytrees import as_parameters, leaf_labels
from jaxeiv.core.regression import Regression, regress
from jaxeiv.core.result import Concern, Test
from jaxeiv.core.sample import Sample
from jaxeiv.core.status import Failure, Status
from jaxeiv.core.terms import Outer
from jaxeiv.estimators.instrumented import WEAK_F, first_stage_strength, first_stage_variables

Curve = Callable[[Float[Array, "p"], PyTree, Float[Array, "k"]], Float[Array, ""]]

_WEAK = (
    "The instruments are weak: the first-stage F statistic is below 10, or there are too few clusters to compute it. "
    "The data then say little about the curve, and neither the estimate nor its interval can be trusted."
)


class CurveEstimator(Estimator):
    """An estimator of the parameters of ``g``, a JAX function of one row's true regressors."""

    g: Callable[..., Any] = eqx.field(static=True)
    init: PyTree = eqx.field(converter=as_parameters)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None, kw_only=True)

    needs: ClassVar[tuple[str, ...]] = ("instruments",)
    linear: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not callable(self.g):
            raise InputError(f"g must be a function such as lambda x, params: params['a'] * x, not {self.g!r}")
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self.init) if not isinstance(leaf, Tracer)):
            raise InputError("the starting values in init must be finite")
        require_search_options(self.optimizer)

    def check(self, widths: dict[str, int], intercept: bool) -> None:
        p, m = widths["x"], widths["instruments"]
        if p > 2:
            raise InputError(f"{self} takes one or two mismeasured regressors, not {p}; Polynomial takes more")
        if m < p:
            raise InputError(f"{self} needs an instrument for each of the {p} mismeasured regressors, but has {m}")
        self._curve(p, widths["controls"])

    def labels(self, names: Names) -> list[str]:
        return leaf_labels(self.init)

    def predict(self, params: PyTree, x: Float[Array, "p"], controls: Float[Array, "k"], intercept: bool) -> Array:
        return self._curve(len(x), len(controls))(x, params, controls)

    def _tether(self, sample: Sample, first: "FirstStage", pull: Array) -> Callable[[PyTree], Array]:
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
            x, controls = sample.pivot.x + steps * spreads[-p:], sample.pivot.controls + steps * spreads[m : m + k]
            slopes = jax.jacfwd(lambda theta: jax.vmap(curve, (0, None, 0))(x, unravel(theta), controls))(start)
            size = jnp.abs(slopes).mean(0)
            return jax.lax.stop_gradient(jnp.where(jnp.isfinite(size), pull * size, 0.0))

        size = sample.once(sensitivity)
        return lambda params: size * (ravel_pytree(params)[0] - start)

    def _curve(self, p: int, k: int) -> Curve:
        """``g`` with a fixed signature. A lone regressor is passed as a number, unless ``g`` wants a vector."""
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

        def taking(shape: tuple[int, ...]) -> Curve:
            return lambda x, params, controls: jnp.squeeze(self.g(x.reshape(shape), params, *[controls] * (k > 0)))

        errors = []
        for curve in map(taking, [(), (1,)] if p == 1 else [(p,)]):
            try:
                value = jax.eval_shape(curve, np.zeros(p), self.init, np.zeros(k))
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                errors.append(error)
                continue
            if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
                raise InputError(f"g must return one real number for a row, not {value.dtype} of shape {value.shape}")
            return curve
        raise InputError(
            "g must be written with jax.numpy, for one row and for parameters shaped like init, "
            f"but it raised {type(errors[0]).__name__}: {str(errors[0]).partition(chr(10))[0]}"
        ) from errors[0]


class FirstStage(NamedTuple):
    """The regression of ``x`` on the instruments and controls, with the moments of its fitted values ``v``.

    Attributes:
        centre: The mean of ``v``.
        scale: Its standard deviations.
        correlation: Its correlation matrix.
        size: The number of rows (Kish's, with sampling weights), as a quantity that influences go through.
    """

    regression: Regression
    centre: Float[Array, "p"]
    scale: Float[Array, "p"]
    correlation: Float[Array, "p p"]
    size: Float[Array, ""]
    strength: Test
    status: Status
    standardised: Callable[[Row], Float[Array, "p *b"]]  # v, less its centre and over its scale

    @property
    def weakness(self) -> Float[Array, ""]:
        """From 0, where the instruments are strong enough, to 1 where they predict nothing."""
        return jnp.where(self.strength.df > 0, jnp.maximum(1 - self.strength.statistic / WEAK_F, 0.0), 0.0)

    def findings(self) -> dict[str, Test | Concern]:
        return {"strength": self.strength, "weak": Concern(~(self.strength.statistic >= WEAK_F), _WEAK)}


def first_stage(sample: Sample) -> FirstStage:
    """Fit ``v``, the part of ``x`` that the instruments and controls predict."""
    first = regress(sample, *first_stage_variables, sample.intercept)
    k, slopes = len(first.coefficients), first.coefficients
    known = sample.once(lambda: (first.design(sample.pivot), first.moments[:k, :k]))
    mean, square = sample.mean(Columnwise(lambda rows: (first.design(rows), Outer(*[first.design(rows)] * 2))), known)
    covariance = slopes.T @ (square - jnp.outer(mean, mean)) @ slopes
    scale = jnp.sqrt(jnp.diag(covariance))
    loadings = slopes / scale[None]
    offset = mean @ loadings
    total = jnp.diag(first.moments)[k:]
    varies = (total > 1e-26 * sample.pivot.x**2) & (scale > 0)
    status = (
        first.status
        & Status.require(jnp.all(varies), Failure.NO_VARIATION, jnp.argmin(varies))
        & Status.require(jnp.all(jnp.diag(first.covariance) > 1e-9 * total), Failure.INSTRUMENT_IS_REGRESSOR)
    )
    return FirstStage(
        regression=first,
        centre=first.fitted(sample.pivot) + (mean - first.design(sample.pivot)) @ slopes,
        scale=scale,
        correlation=covariance / jnp.outer(scale, scale),
        size=sample.effective_size,
        strength=sample.once(lambda: first_stage_strength(sample, first)),
        status=status,
        standardised=lambda rows: shifted(first.combine(rows, loadings), offset),
    )


def curve_status(status: Status) -> Status:
    """The solver's status in the words of a curve."""
    return Status.require(status.code != Failure.NOT_FINITE_START, Failure.CURVE_NOT_FINITE) & status
