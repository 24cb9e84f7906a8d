"""The regression of the regressors on the instruments, and its strength."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxeiv.engine.linalg import whitener
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Test
from jaxeiv.engine.rows.columns import Columnwise, combine
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.engine.variance.diagnostics import effective_f, rank_test, weakest_direction

USELESS_NULL = "the instruments do not predict the regressors"


# The targets and the regressors of the usual first stage.
first_stage_variables = (
    Columnwise(lambda rows: rows.x),
    Columnwise(lambda rows: jnp.concatenate([rows.instruments, rows.controls])),
)


def is_weak(sample: Sample, robust: Test, effective: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether either F is too low. The effective one first allows for few clusters, or else for many controls.

    Each misses cases that the other finds (`benchmarks/studies/weak_instruments.py`).
    """
    controls = sample.width(lambda row: row.controls)
    lost = 1 / sample.units if sample.clustered else controls / (sample.nobs * sample.kept)
    return ~((robust.statistic >= WEAK_F) & (effective * (1 - lost) >= WEAK_F))


def first_stage_strength(sample: Sample, first: Regression) -> tuple[Test, Bool[Array, ""]]:
    """The robust F statistic of the outside instruments, and whether they are weak or cannot be tested.

    Both are for the combination of ``x`` that they predict worst. ``first`` regresses ``x`` on the instruments and
    then the controls.
    """
    m = len(sample.pivot.instruments)
    stage = first.coefficients[:m], first.precision[:m, :m], first.covariance
    direction = weakest_direction(*stage)

    def terms(rows: Row) -> Array:
        return first.combine(rows, first.precision[:, :m]) * combine(direction, first.residual(rows))[None]

    noise = sample.covariance(Columnwise(terms))
    test = rank_test(*stage, lambda _: noise, sample.units, USELESS_NULL)
    return test, is_weak(sample, test, effective_f(*stage, noise, whitener(stage[1])[0]))
