"""The cells of the coverage study, each with the range that its figures should lie in."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import coverage_designs as designs
import coverage_fits as fits
import jax
import jax.numpy as jnp
import numpy as np
from coverage_designs import ROWS, clustered, faint_skew, independent, side_information, weighted, with_outliers

import jaxeiv as eiv
from jaxeiv import simulate

EVERYWHERE = {"failed": (0, 0.0099), "quiet_miss": (0, 0.1199)}
REGULAR, HEAVY = {"coverage": (0.92, 0.98)}, {"coverage": (0.90, 1)}

FAMILIES = ("linear", "logit", "probit", "poisson")
OLS, IGMM, CUMULANT_4, CUMULANT_5 = eiv.OLS(), eiv.IGMM(), eiv.Cumulant(4), eiv.Cumulant(5)
LEWBEL = {method: eiv.Lewbel(method) for method in ("2sls", "gmm2s", "gmm")}


class Cell(NamedTuple):
    group: str
    label: str
    estimator: eiv.Estimator
    design: Callable
    n: int
    targets: dict[str, tuple[float, float]]
    sampling: Callable = independent
    term: int = 0  # the coefficient that the figures describe
    published: tuple[float, float, float] | None = None  # Ben-Moshe's bias, s.d. and coverage

    @property
    def name(self):
        return f"{self.group}/{self.estimator}/{self.label}/{self.n}"

    @property
    def experiment(self):
        """Cells of different groups that have this in common are run once."""
        return id(self.estimator), self.design, self.n, self.sampling


def _bump(x, params):
    return params["a"] * jnp.exp(-params["b"] * (x - params["c"]) ** 2)


def _logistic(x, params):
    return params["a"] * jax.nn.sigmoid(params["b"] * (x - params["c"]))


def _samples():
    """Every estimator on normal, heavy-tailed, clustered and weighted samples."""

    def linear(**options):
        return partial(side_information, **options), partial(side_information, heavy=True, **options)

    def other(design, sd):
        return design, with_outliers(design, sd)

    start, with_instruments, without = {"a": 1.0, "b": 1.0, "c": 0.0}, linear(instruments=True), linear()
    no_side_information = (simulate.uniform, simulate.lognormal)
    for estimator, note, (light, heavy), term in [
        (OLS, "", linear(error_sd=0.0), 0),
        (eiv.IV(), "", with_instruments, 0),
        (eiv.IV("gmm2s"), "", with_instruments, 0),
        (eiv.Reliability(error_cov=1.0), "", without, 0),
        *((estimator, "", without, 0) for estimator in LEWBEL.values()),
        (eiv.LewbelSystem(), "", other(simulate.supply_and_demand, 0.7), 0),
        (CUMULANT_4, "", no_side_information, 0),
        (IGMM, "", no_side_information, 0),
        (eiv.Polynomial(2), ", replicate", other(simulate.replicated_polynomial, 1.0), 1),
        (eiv.Polynomial(2), ", instrument", other(simulate.instrumented_polynomial, 1.0), 1),
        (eiv.WangHsiao(_bump, start), "", other(simulate.bump_curve, 0.3), 1),
        (eiv.Sieve(_logistic, start), "", other(simulate.logistic_curve, 0.3), 1),
    ]:
        yield Cell("samples", "normal" + note, estimator, light, ROWS, REGULAR, term=term)
        yield Cell("samples", "heavy" + note, estimator, heavy, ROWS, HEAVY, term=term)
        yield Cell("samples", "clustered" + note, estimator, light, ROWS, REGULAR, clustered, term)
        yield Cell("samples", "weighted" + note, estimator, light, ROWS, REGULAR, weighted, term)


def _shapes():
    """The true regressor's shape, for the estimators that rest on it. ``rmse`` is that of a NumPy prototype of IGMM."""
    for label, design, n, targets, rmse in [
        ("skewed", BEN_MOSHE[1, 1, 0], 1000, REGULAR, 0.068),
        ("firm-like", simulate.firm_like, 1500, HEAVY, 0.084),
        ("lognormal", simulate.lognormal, 1000, HEAVY, 0.042),
        ("uniform", simulate.uniform, 2000, REGULAR, 0.034),
        ("Laplace", simulate.laplace, 2000, REGULAR, 0.044),
    ]:
        yield Cell("shapes", label, CUMULANT_4, design, n, targets)
        yield Cell("shapes", label, CUMULANT_5, design, n, targets)
        yield Cell("shapes", label, IGMM, design, n, targets | {"rmse": (0, 1.1 * rmse)})
    for estimator in (CUMULANT_4, IGMM):
        yield Cell("shapes", "skewed", estimator, BEN_MOSHE[1, 1, 0], 2000, REGULAR | {"warned": (0, 0.1)})
        yield Cell("shapes", "faint skew", estimator, faint_skew, 2000, {})
        yield Cell("shapes", "normal", estimator, simulate.normal, 2000, {"warned": (0.9, 1)})


# Tables 1 and 2 of Ben-Moshe (2020), by the number of mismeasured regressors and their errors' variance and
# covariance: bias, s.d. and coverage of IGMM and then of order 5, at n = 500, 1,000 and 2,000.
_PUBLISHED = {
    (2, 0, 0): [(2, 10, 90, 1, 9, 72), (1, 7, 95, -1, 6, 83), (0, 5, 95, 0, 4, 84)],
    (2, 1, 0): [(-6, 15, 94, -10, 16, 64), (-5, 13, 88, -5, 13, 73), (-4, 9, 91, -3, 9, 77)],
    (2, 1, 0.5): [(-11, 16, 92, -15, 19, 59), (-8, 13, 89, -8, 14, 68), (-6, 9, 90, -5, 9, 79)],
    (1, 1, 0): [(-3, 18, 95, -6, 15, 77), (-3, 15, 90, -2, 11, 81), (-2, 11, 92, 1, 6, 90)],
    (3, 1, 0): [(-8, 14, 90, -11, 16, 43), (-7, 13, 88, -7, 12, 59), (-5, 9, 89, -6, 8, 74)],
}  # in hundredths
BEN_MOSHE = {
    key: partial(simulate.ben_moshe, mismeasured=key[0], error_variance=key[1], error_covariance=key[2])
    for key in _PUBLISHED
}


def _ben_moshe():
    for (p, variance, covariance), table in _PUBLISHED.items():
        errors = "correlated errors" if covariance else "independent errors" if variance else "no error"
        for n, row, floor in zip((500, 1000, 2000), np.array(table) / 100, (0.85, 0.85, 0.90), strict=True):
            cell = partial(Cell, "ben-moshe", f"{p} x, {errors}", design=BEN_MOSHE[p, variance, covariance], n=n)
            targets = {"coverage": (0.90, 1), "rmse": (0, 1.05 * np.hypot(*row[:2]))} if variance else {}
            yield cell(IGMM, targets=targets, published=tuple(row[:3]))
            yield cell(CUMULANT_5, targets={"coverage": (floor, 1)}, published=tuple(row[3:]))
            # Least squares assumes that there is no error, so with one it is here only to show its bias.
            yield cell(OLS, targets={"quiet_miss": (0, 1)} if variance else {})


def _lewbel():
    """One driver makes the three methods the same. Errors with s.d. exp(±X) have a kurtosis above 100."""
    for n in (500, 1000, 2000):
        yield Cell("lewbel", "(16)-(17)", LEWBEL["2sls"], simulate.lewbel, n, REGULAR if n >= 1000 else {})
    yield Cell("lewbel", "homoskedastic", LEWBEL["2sls"], partial(simulate.lewbel, heteroskedasticity=0.0), 2000, {})


def _consistent():
    """The generalised linear models whose intervals should cover."""
    glm, powered = ({family: kind(family) for family in FAMILIES} for kind in (eiv.GLM, eiv.PredictionPowered))
    score, mixed = eiv.CorrectedScore("logit"), eiv.Misclassified("logit")
    replicated, flipped, predicted = simulate.replicated_glm, simulate.misclassified, simulate.predicted_regressor
    for estimator, label, design, *sampling in [
        *((glm[family], "no error", designs.without_error) for family in FAMILIES),
        (eiv.Calibration(), "replicates", replicated),
        (eiv.Calibration(), "15% validated", designs.with_truth),
        (eiv.ORIV(), "replicates", replicated),
        *(
            (one, "replicates", replicated)
            for one in (eiv.CorrectedScore("linear"), eiv.CorrectedScore("poisson"), score)
        ),
        (score, "replicates, clustered", replicated, clustered),
        (score, "replicates, weighted", replicated, weighted),
        *((one, "20% validated", flipped) for one in (eiv.Misclassified(), eiv.Misclassified("poisson"), mixed)),
        (eiv.Misclassified("probit", 0.9, 0.8), "known rates", designs.known_rates),
        *((powered[family], "predicted regressor", predicted) for family in ("linear", "poisson", "logit")),
        (powered["logit"], "predicted regressor, clustered", predicted, clustered),
        *((powered[family], "useless prediction", designs.useless_prediction) for family in ("linear", "logit")),
        *((glm[family], "validated rows alone", predicted, designs.validated_alone) for family in ("linear", "logit")),
        *((powered[family], "predicted outcome", designs.predicted_outcome) for family in ("linear", "logit")),
    ]:
        targets = {"coverage": (0.93, 0.97), "warned": (0, 0.1)}
        yield Cell("consistent", label, estimator, partial(design, family=estimator.family), ROWS, targets, *sampling)


def _approximate():
    """The bias that regression calibration and SIMEX leave, beside that of no correction."""
    for family in FAMILIES:
        estimators = eiv.GLM(family), eiv.Calibration(family), eiv.SIMEX(family)
        for variance in 0.2, 1.0:
            design = partial(simulate.replicated_glm, family=family, error_variance=variance)
            cell = partial(Cell, "approximate", f"error variance {variance:g}", design=design, n=ROWS)
            yield cell(estimators[0], targets={"quiet_miss": (0, 1)}, sampling=designs.first_measurement)
            yield from (cell(estimator, targets={}) for estimator in estimators[1:])


def _own_models():
    """Lines through points with error bars, and a user's own losses and moments."""
    deming, bars, equal = eiv.Deming(), designs.with_error_bars, partial(designs.with_error_bars, equal=True)
    logit, predicted = (partial(one, family="logit") for one in (designs.without_error, simulate.predicted_regressor))
    for estimator, label, design, n, *sampling in [
        *((one, "independent rows", own, n) for one, own in ((deming, equal), (fits.YORK, bars)) for n in (30, ROWS)),
        *((one, "clustered", own, ROWS, clustered) for one, own in ((deming, equal), (fits.YORK, bars))),
        (fits.LOGIT, "logit with no error", logit, ROWS),
        (fits.LOGIT, "the same, weighted", logit, ROWS, weighted),
        (fits.CORRECTED, "quadratic, skewed error with known moments", designs.noisy_quadratic, ROWS),
        (fits.ESTIMATED, "the same, moments from an instrument", designs.noisy_quadratic, ROWS),
        (fits.POWERED, "logit, known probabilities", predicted, ROWS),
        (fits.SHARE, "logit, estimated share", partial(designs.with_truth, family="logit"), ROWS),
    ]:
        yield Cell("own", label, estimator, design, n, {"coverage": (0.93, 0.97), "warned": (0, 0.1)}, *sampling)


CELLS = [
    cell._replace(targets=EVERYWHERE | cell.targets)
    for group in (_samples, _shapes, _ben_moshe, _lewbel, _consistent, _approximate, _own_models)
    for cell in group()
]
