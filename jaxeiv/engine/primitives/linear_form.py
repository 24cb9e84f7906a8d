"""The `LinearForm` of a linear model, which degrees of freedom, the jackknife and the wild bootstrap read."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeiv.engine.linalg import inverse
from jaxeiv.engine.primitives.regress import OfRow, Regression
from jaxeiv.engine.rows.columns import Columnwise, add_up, combine, on_columns, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.variance.leverage import LinearForm, LinearRows


def coefficient_jacobian(partialled: Regression) -> Float[Array, "k k"]:
    """The derivative of all the coefficients by the slopes, and by the others' departures from least squares."""
    k, p = len(partialled.coefficients), len(partialled.covariance) - 1

    def coefficients(both: Float[Array, "p+k"]) -> Float[Array, "p+k"]:
        return jnp.concatenate([both[:p], partialled.unshifted(jnp.append(-both[:p], 1.0), both[p:])])

    return jax.jacfwd(coefficients)(jnp.zeros(p + k))


def linear_form(partialled: Regression, slopes: Float[Array, "p"], slope_weights: OfRow | None = None) -> LinearForm:
    """For slopes whose error is the mean of ``slope_weights`` times the equation's; by default, as in least squares.

    ``partialled`` regresses ``(x, y)`` on the controls.
    """
    bread = inverse(partialled.covariance[:-1, :-1])[0]

    def of_block(rows: Row) -> LinearRows:
        design, residual = partialled.design(rows), partialled.residual(rows)
        own = combine(bread, residual[:-1]) if slope_weights is None else on_columns(slope_weights)(rows)
        basis = stored(jnp.concatenate([own, partialled.combine(rows, partialled.precision)]))
        leverage = add_up(basis * jnp.concatenate([residual[:-1], design]))
        regressors = jnp.concatenate([rows.x, rows.controls, design[len(rows.controls) :]])
        return LinearRows(basis, combine(jnp.append(-slopes, 1.0), residual), leverage, regressors)

    return LinearForm(coefficient_jacobian(partialled), Columnwise(of_block))
