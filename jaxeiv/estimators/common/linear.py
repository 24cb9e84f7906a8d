"""What the linear estimators share: they find the slopes with the controls partialled out, and the rest follows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import diagonal, inverse, whitener
from jaxeiv.engine.primitives.regress import Regression, regress
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.engine.variance.influence import derivative_only
from jaxeiv.engine.variance.leverage import LinearForm, LinearRows
from jaxeiv.estimators.common.tolerances import COLLINEAR, CONSTANT

SLOPE_NULL = "the slopes have this value"


@Columnwise
def regressors_and_outcome(rows: Row) -> Float[Array, "p+1 *b"]:
    return jnp.concatenate([rows.x, rows.y[None]])


@Columnwise
def _controls(rows: Row) -> Float[Array, "k *b"]:
    return rows.controls


def partial_out(sample: Sample, targets: Columnwise = regressors_and_outcome) -> tuple[Regression, Status]:
    """The regression of (x, y) on the controls, and whether every regressor has variation of its own."""
    partialled = regress(sample, targets, _controls, sample.intercept)

    def check() -> Status:
        within, k = partialled.covariance[:-1, :-1], len(partialled.coefficients)
        own = whitener(within)[1] * diagonal(within)
        varies = own > COLLINEAR * diagonal(partialled.moments)[k:-1] + CONSTANT * sample.pivot.x**2
        return partialled.status & Status.require(jnp.all(varies), Failure.NO_VARIATION, jnp.argmin(varies))

    return partialled, sample.once(check)


def error_mix(slopes: Float[Array, "p"]) -> Float[Array, "p+1"]:
    """The combination of (x, y) that is the equation's error."""
    return jnp.append(-slopes, 1.0)


def all_coefficients(partialled: Regression, slopes: Float[Array, "p"], offset: Array | float = 0.0) -> Array:
    """The slopes, the controls' coefficients and the intercept; ``offset`` moves the last two from least squares."""
    return jnp.concatenate([slopes, partialled.unshifted(error_mix(slopes), offset)])


def coefficients_after_stage(sample: Sample, partialled: Regression, slopes: Float[Array, "p"]) -> Array:
    """`all_coefficients` where ``partialled`` was computed inside a stage, so that influences take it as constant.

    The controls' normal equations at the slopes put its part back, with one term for each control.
    """
    mix, zeros = sample.once(lambda: error_mix(slopes)), jnp.zeros(len(partialled.coefficients))

    def equations(rows: Row) -> Array:
        return partialled.design(rows) * combine(mix, partialled.residual(rows))[None]

    score = sample.mean(Columnwise(equations), known=zeros)
    return all_coefficients(partialled, slopes, derivative_only(partialled.precision @ score))


def coefficient_jacobian(partialled: Regression) -> Float[Array, "k k"]:
    """That of `all_coefficients`, by the slopes and the offset."""
    k, p = len(partialled.coefficients), len(partialled.covariance) - 1
    return jax.jacfwd(lambda both: all_coefficients(partialled, both[:p], both[p:]))(jnp.zeros(p + k))


def coefficient_covariance(partialled: Regression, covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The covariance of `all_coefficients`, from that of the slopes and the offset."""
    jacobian = coefficient_jacobian(partialled)
    return jacobian @ covariance @ jacobian.T


def linear_form(
    partialled: Regression, slopes: Array, slope_weights: Callable[[Row], Array] | None = None
) -> LinearForm:
    """For slopes whose error is the mean of ``slope_weights`` times the equation's; by default, as in least squares."""
    bread = inverse(partialled.covariance[:-1, :-1])[0] if slope_weights is None else None

    def of_rows(rows: Row) -> LinearRows:
        design, residual = partialled.design(rows), partialled.residual(rows)
        own = combine(bread, residual[:-1]) if slope_weights is None else slope_weights(rows)  # pyright: ignore
        basis = stored(jnp.concatenate([own, partialled.combine(rows, partialled.precision)]))
        leverage = add_up(basis * jnp.concatenate([residual[:-1], design]))
        regressors = jnp.concatenate([rows.x, rows.controls, design[len(rows.controls) :]])
        return LinearRows(basis, combine(error_mix(slopes), residual), leverage, regressors)

    return LinearForm(coefficient_jacobian(partialled), of_rows)


def homoskedastic_covariance(sample: Sample, partialled: Regression, slopes: Array, bread: Array) -> Array:
    """The classical covariance, where ``bread`` is the inverse second moment of the partialled, fitted regressors."""
    variance = error_mix(slopes) @ partialled.covariance @ error_mix(slopes) / sample.nobs
    return coefficient_covariance(partialled, variance * jax.scipy.linalg.block_diag(bread, partialled.precision))


def linear_slope_test(cross: Float[Array, "m p+1"], covariance: Array, units: Array) -> Callable[[Array], Test]:
    """Test the conditions ``cross @ (-slopes, 1) = 0``, given the covariance of ``cross``, shaped (m, p+1, m, p+1)."""

    def test(slopes: Array) -> Test:
        mix = error_mix(slopes)
        at_slopes = jnp.einsum("a,iajb,b->ij", mix, covariance, mix)
        return distance_test(cross @ mix, jnp.zeros((len(cross), 0)), at_slopes, units, SLOPE_NULL)

    return test
