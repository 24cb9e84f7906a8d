"""A polynomial from instruments: minimum chi-square on two reduced forms (§3 of Hausman et al. 1991)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.estimator import Solution
from jaxeiv.engine.linalg import inverse, whitener
from jaxeiv.engine.primitives.regress import Regression
from jaxeiv.engine.result import Concern, Test
from jaxeiv.engine.rows.columns import Columnwise, combine, pairs, scaled, shifted, stored
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.rows.summands import Outer
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.solving.problem import enough_units
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.engine.variance.diagnostics import distance_test
from jaxeiv.estimators.common.first_stage import first_stage_strength, regress_on_instruments
from jaxeiv.estimators.common.latent import negative_variance
from jaxeiv.estimators.common.tolerances import COLLINEAR, REPRODUCED
from jaxeiv.moments.recursions import error_cumulants, reduced_form_conditions, structural_coefficients
from jaxeiv.moments.series import convolution_matrix, monomials, multi_indices, positions

_WEAK = (
    "The instruments are weak: the first-stage F statistic, robust or effective, is below 10, or there are too few "
    "clusters to compute it. Neither the polynomial nor its intervals can be trusted."
)
_FLAT = (
    "The terms of the highest degree are not clearly different from 0, and the correction divides by them. The terms "
    "three or more degrees lower, the intercept included, cannot be trusted. Lower the degree."
)
_NEGATIVE = (
    "It is that of the first stage's error or of a measurement error. The curve may bend too little to measure it, or "
    "the first stage's error may depend on the instruments."
)


class _ReducedForm(NamedTuple):
    """The regressions of y and of xy on powers of the fitted regressors, with x and y centred and y net of controls.

    Attributes:
        coefficients: Those of y (γ), then the flattened ones of xy (δ).
        terms: Each row's part in the moments behind them, the first stage's share included.
        response: The derivative of ``coefficients`` with respect to the mean of ``terms``.
        powers: The moments of the fitted regressors.
        on_controls: The regression of their powers on the controls.
    """

    coefficients: Float[Array, "r"]
    terms: Columnwise
    response: Float[Array, "r r"]
    powers: Float[Array, "m"]
    on_controls: Float[Array, "k m-1"]
    status: Status


def from_instruments(sample: Sample, partialled: Regression, degree: int) -> tuple[Solution, Float[Array, "p"]]:
    """The polynomial in ``x`` less an origin, and that origin. ``partialled`` regresses (x, y) on the controls."""
    pivot, p = sample.pivot, len(sample.pivot.x)
    first = regress_on_instruments(sample)
    # The estimate depends on the origins of x and y, so influences go through their means.
    means = sample.mean(Columnwise(lambda rows: _shifted(sample, rows)), known=jnp.zeros(p + 1 + len(pivot.controls)))
    shift = sample.given(means)
    form = _reduced_form(sample, partialled, first, shift, (means - shift)[p:], degree)
    conditions = _Conditions(p, degree)
    step = conditions.project(sample, form)
    outcome, products = conditions.split(step.coefficients)
    curve, error = structural_coefficients(outcome, error_cumulants(outcome, products, degree, step.root), p, degree)

    controls = partialled.coefficients[:-1, -1] - form.on_controls[:-1] @ outcome[1:]
    level = curve[0] + pivot.y + shift[p] - (pivot.controls + shift[p + 1 :]) @ controls
    extras, variances = {}, jnp.zeros((2, 0))
    if degree > 1:
        prediction_variance = error[positions(2 * np.eye(p, dtype=int), degree)]
        variances = jnp.stack([prediction_variance, jnp.diag(first.covariance) - prediction_variance])
        extras = {
            "latent_moments": (convolution_matrix(error, p, degree) @ form.powers)[p + 1 :],
            "prediction_error_moments": error[p + 1 :],
            "error_variance": variances[1],
        }

    separate = jnp.all(jnp.diag(first.covariance) > REPRODUCED * jnp.diag(partialled.covariance)[:-1])
    status = first.status & Status.require(separate, Failure.INSTRUMENT_IS_REGRESSOR) & form.status
    solution = Solution(
        jnp.concatenate([curve[1:], controls, level[None]]),
        extras,
        status & enough_units(sample, len(step.gaps)),
        lambda: _findings(sample, first, form, conditions, step, variances),
    )
    return solution, pivot.x + shift[:p]


class _Projection(NamedTuple):
    """The reduced form's coefficients moved onto the conditions, from the ``gaps`` that they had at ``cumulants``."""

    coefficients: Float[Array, "r"]
    cumulants: Float[Array, "c"]
    gaps: Float[Array, "m"]
    jacobian: Float[Array, "m r"]
    root: Float[Array, "m m"]


class _Conditions(NamedTuple):
    """What a polynomial in ``p`` regressors implies for the reduced form's coefficients."""

    p: int
    degree: int

    @property
    def powers(self) -> int:
        return len(multi_indices(self.p, self.degree))

    def split(self, coefficients: Float[Array, "r"]) -> tuple[Array, Array]:
        """γ and δ."""
        return coefficients[: self.powers], coefficients[self.powers :].reshape(-1, self.p)

    def gaps(self, coefficients: Float[Array, "r"], cumulants: Float[Array, "c"]) -> Float[Array, "m"]:
        gaps = reduced_form_conditions(*self.split(coefficients), cumulants, self.degree)
        return gaps[-2:] if self.p == 1 else gaps  # with one regressor, the cumulants absorb all the others

    def project(self, sample: Sample, form: _ReducedForm) -> _Projection:
        """One efficient step onto the conditions, which is exact with one regressor.

        With several, the weight depends on the cumulants, so a first round estimates them.
        """
        (p, degree), coefficients = self, form.coefficients
        covariance = sample.given(form.response @ sample.spread(form.terms) @ form.response.T)

        def weigh(cumulants: Array) -> tuple[Array, Array, Array]:
            jacobian = sample.given(jax.jacfwd(self.gaps)(coefficients, cumulants))
            root = whitener(jacobian @ covariance @ jacobian.T)[0]
            return jacobian, root, cumulants if p == 1 else error_cumulants(*self.split(coefficients), degree, root)

        start = jnp.zeros(self.powers - 1 - p)
        jacobian, root, cumulants = weigh(start if p == 1 or degree == 1 else weigh(start)[2])
        gaps = self.gaps(coefficients, cumulants)
        moved = coefficients - covariance @ jacobian.T @ (root.T @ (root @ gaps))
        return _Projection(moved, cumulants, gaps, jacobian, root)


def _findings(
    sample: Sample, first: Regression, form: _ReducedForm, conditions: _Conditions, step: _Projection, variances: Array
) -> dict[str, Test | Concern]:
    """``variances`` are those of the first stage's errors, then those of the measurement errors."""
    (p, degree), noise = conditions, form.response @ sample.covariance(form.terms) @ form.response.T
    free = jax.jacfwd(conditions.gaps, 1)(form.coefficients, step.cumulants) if p > 1 else jnp.zeros((2, 0))
    top = slice(len(multi_indices(p, degree - 1)), conditions.powers)
    bends = jnp.mean((whitener(noise[top, top])[0] @ form.coefficients[top]) ** 2) >= WEAK_F
    strength, weak = first_stage_strength(sample, first)
    return {
        "overid": distance_test(step.gaps, free, step.jacobian @ noise @ step.jacobian.T, sample.units),
        "strength": strength,
        "weak": Concern(weak, _WEAK),
        "flat": Concern(~bends & (degree > 2), _FLAT),
        "negative_variance": negative_variance([variances], _NEGATIVE),
    }


def _shifted(sample: Sample, rows: Row) -> Float[Array, "p+1+k b"]:
    pivot = sample.pivot
    return shifted(
        jnp.concatenate([rows.x, rows.y[None], rows.controls]), jnp.hstack([pivot.x, pivot.y, pivot.controls])
    )


def _reduced_form(
    sample: Sample, partialled: Regression, first: Regression, shift: Array, rest: Array, degree: int
) -> _ReducedForm:
    """``shift`` centres (x, y, controls). ``rest`` is what it leaves of the last two's means: 0, with an influence."""
    p, k = len(first.covariance), len(partialled.coefficients)
    m, wide = len(multi_indices(p, degree)), len(multi_indices(p, degree + 1))

    def pieces(rows: Row, residual: Array) -> tuple[Array, Array, Array]:
        x, others = jnp.split(stored(shifted(_shifted(sample, rows), shift)), [p])
        return stored(monomials(x - residual, degree + 1)), x, others

    def products(rows: Row) -> Outer:
        powers, x, others = pieces(rows, first.residual(rows))
        columns = [powers, partialled.design(rows), partialled.residual(rows)[-1:], pairs(x, others)]
        return Outer(powers, stored(jnp.concatenate(columns)))

    means = sample.mean(Columnwise(products))
    square, with_design, with_outcome, with_products = jnp.split(means, [wide, wide + k, wide + k + 1], axis=1)
    with_products = with_products.reshape(wide * p, k)  # with x times y, then with x times each control
    through_controls = jnp.pad(with_products[:, 1:].T, ((0, 1), (0, 0)))
    solved = partialled.solve(jnp.hstack([with_design[1:m].T, through_controls]))
    on_controls, leak = solved[:, : m - 1], solved[:, m - 1 :]
    (within, own), (precision, distinct) = inverse(square[1:m, 1:m] - with_design[1:m] @ on_controls), inverse(square)
    slopes = within @ with_outcome[1:m, 0]
    net = jnp.append(1.0, on_controls[:-1] @ slopes - partialled.coefficients[:-1, -1])  # takes the controls out of y
    of_products = precision @ (with_products @ net).reshape(wide, p)

    def moments(rows: Row, residual: Array) -> Array:
        powers, x, others = pieces(rows, residual)
        own_powers = powers[1:m] - partialled.combine(rows, on_controls)
        error = stored(partialled.residual(rows)[-1] - combine(slopes, own_powers))
        product_errors = stored(scaled(x, combine(net, others)) - combine(of_products.T, powers))
        second = pairs(powers, product_errors) - scaled(partialled.combine(rows, leak), error)
        return jnp.concatenate([error[None], scaled(own_powers, error), second])

    widened = jnp.kron(precision, jnp.eye(p))
    carried = jnp.vstack([-square[:1, 1:m], jnp.eye(m - 1), widened @ through_controls.T @ on_controls]) @ within
    response = jnp.hstack([jnp.eye(len(carried), 1), carried, jnp.pad(widened, ((m, 0), (0, 0)))])
    coefficients = jnp.hstack([rest @ net - square[0, 1:m] @ slopes, slopes, of_products.ravel()])
    left = own * (1 - jnp.diag(with_design[1:m] @ on_controls) / jnp.diag(square)[1:m])
    status = Status.require(
        jnp.all(distinct > 0) & jnp.all(left > COLLINEAR), Failure.INSTRUMENTS_TOO_COARSE, degree + 2
    )
    return _ReducedForm(coefficients, first.mean(Columnwise(moments))[1], response, square[0, :m], on_controls, status)
