"""Generalised linear models beside statsmodels and ppi_py. Each function takes a scale, and yields results."""

import designs
import jax
import numpy as np
import statsmodels.api as sm
from clock import Result, checked, once, timed, timed_in_turn
from races import Race
from scipy.special import expit

import jaxeiv as eiv

ERROR_VARIANCE = 0.25


def _design(x, controls, **_):
    return np.column_stack([x, controls, np.ones(len(x))])


def _statsmodels(y, design):
    """Its two ways to fit a logit with robust errors."""

    def read(fit):
        return fit.params, fit.bse

    return {
        "Logit": lambda: read(sm.Logit(y, design).fit(disp=0, cov_type="HC0")),
        "GLM": lambda: read(sm.GLM(y, design, sm.families.Binomial()).fit(cov_type="HC0")),
    }


def _beside(work, call, peer, peers_call, target):
    """For a peer that estimates something else, so that only the times are compared."""
    value, first = timed(call, seconds=0)
    checked(value)
    (_, ours), (_, theirs) = timed_in_turn([call, peers_call], False, seconds=2, least=3)
    details = {"seconds": ours.run, "beside": theirs.run, "compile": first.compile}
    return Result(work, f"times as fast as {peer}", theirs.run / ours.run, target, True, details)


def _call(estimator, data):
    arrays = jax.device_put(data)
    return lambda: eiv.estimate(estimator, **arrays)


def logit(scale):
    n = int(1e6 * scale)
    data, replicates, truth, labelled = designs.binary_outcome(n)
    peers = _statsmodels(data["y"], _design(**data))
    name = min(peers, key=lambda name: timed(peers[name], False, seconds=0)[1].run)
    peer = f"statsmodels' {name}", peers[name]
    yield Race(f"GLM(logit), {n:,} rows", _call(eiv.GLM("logit"), data), data).against(*peer, 3, least=5)
    for estimator, source, inputs in [
        (eiv.Calibration("logit"), "replicates", data | replicates),
        (eiv.Calibration("logit"), "truth", data | truth),
        (eiv.CorrectedScore("logit"), "replicates", data | replicates),
        (eiv.SIMEX("logit", ERROR_VARIANCE), "known error", data),
        (eiv.SIMEX("logit"), "replicates", data | replicates),
        (eiv.Misclassified("logit"), "truth", labelled),
        (eiv.PredictionPowered("logit"), "truth", data | truth),
        (eiv.ORIV(), "replicates", data | replicates),
    ]:
        yield _beside(f"{estimator}, {source}, {n:,} rows", _call(estimator, inputs), *peer, 1)


def simex(scale):
    """The loop gives no standard errors, and starts each fit from the last."""
    n, added = int(1e5 * scale), np.array([0.0, 0.5, 1.0, 1.5, 2.0])
    data, rng = designs.binary_outcome(n)[0], np.random.default_rng(0)

    def loop():
        design = _design(**data)
        path = [params := sm.Logit(data["y"], design).fit(disp=0).params]
        for times in added[1:]:
            draws = []
            for _ in range(100):
                design[:, 0] = data["x"] + np.sqrt(times * ERROR_VARIANCE) * rng.normal(size=n)
                draws.append(params := sm.Logit(data["y"], design, check_rank=False).fit(params, disp=0).params)
            path.append(np.mean(draws, axis=0))
        return np.polyval(np.polyfit(added, path, 2), -1)

    estimate, ours = timed(_call(eiv.SIMEX("logit", ERROR_VARIANCE), data))
    (params, bse), (theirs, seconds) = checked(estimate), once(loop)
    if not np.max(np.abs(theirs - params) / bse) < 0.5:  # the draws have noise of their own
        raise RuntimeError("the loop gives another estimate")
    details = {"seconds": ours.run, "beside": seconds, "compile": ours.compile}
    yield Result(
        f"SIMEX(logit), {n:,} rows", "times as fast as a loop of 100 draws", seconds / ours.run, 50, True, details
    )


def predicted_outcome(scale):
    """ppi_py corrects only an outcome."""
    from ppi_py import ppi_logistic_ci

    n, rng = int(1e6 * scale), np.random.default_rng(1)
    data = designs.binary_outcome(n)[0]
    y, design, known = data["y"], _design(**data), rng.uniform(size=n) < 0.1
    guess = expit(2 * (2 * y - 1) + rng.normal(size=n))
    parts = design[known], y[known].astype(int), guess[known], design[~known], guess[~known]
    call = _call(eiv.PredictionPowered("logit"), data | {"y": guess, "truth": {"y": np.where(known, y, np.nan)}})
    estimate, ours = timed(call)
    params, bse = checked(estimate)
    limits, seconds = once(lambda: np.array(ppi_logistic_ci(*parts, alpha=0.05)))
    if not np.max(np.abs(limits.mean(0) - params) / bse) < 3:  # the two weigh the predictions differently
        raise RuntimeError("ppi_py gives another estimate")
    details = {"seconds": ours.run, "beside": seconds, "compile": ours.compile}
    details["width_ratio"] = float(np.mean(2 * 1.96 * bse / np.ptp(limits, axis=0)))
    yield Result(
        f"PredictionPowered(logit), {n:,} rows", "times as fast as ppi_py", seconds / ours.run, 1, True, details
    )
