"""The regression of the regressors on the instruments, and its strength."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.columns import Columnwise, combine
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.regress import Regression
from jaxeiv.engine.variance.diagnostics import rank_test

USELESS_NULL = "the instruments do not predict the regressors"


# The targets and the regressors of the usual first stage.
first_stage_variables = (
    Columnwise(lambda rows: rows.x),
    Columnwise(lambda rows: jnp.concatenate([rows.instruments, rows.controls])),
)


def first_stage_strength(sample: Sample, first: Regression) -> Test:
    """The robust F statistic of the outside instruments, for the combination of ``x`` that they predict worst.

    ``first`` regresses ``x`` on the instruments and then the controls.
    """
    m = len(sample.pivot.instruments)

    def covariance(direction: Array) -> Array:
        def terms(rows: Row) -> Array:
            return first.combine(rows, first.precision[:, :m]) * combine(direction, first.residual(rows))[None]

        return sample.covariance(Columnwise(terms))

    return rank_test(
        first.coefficients[:m], first.precision[:m, :m], first.covariance, covariance, sample.units, USELESS_NULL
    )
