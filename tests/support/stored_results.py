"""Fits some models and pickles each with what it shows: stored_results.py GROUP FILE.

It uses only released names, so that the release can run it.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
from panel import make_panel

import jaxeiv as eiv

DATA = make_panel()
DATA.loc[DATA.index[3], "a"] = np.nan


def line(x, params):
    return params["level"] + params["slope"] * x


def quick():
    yield eiv.fit("y ~ me(x) + year + I(year**2) + bs(a, df=3) + kind", DATA, eiv.OLS(), weights="w", cov=eiv.HAC(2))
    yield eiv.estimate(eiv.OLS(), DATA.y, DATA.x, influence=True)


def slow():
    yield eiv.fit("y ~ me(x) + a + b | firm + year", DATA, eiv.Lewbel(), cluster="firm")
    yield eiv.fit("y ~ me(x) + a | firm", DATA, eiv.Reliability(0.9), cov=eiv.Textbook(small=True))
    yield eiv.fit("y ~ me(x) + a", DATA, eiv.IV(), instruments="u + v", cov=eiv.Bootstrap(20))
    yield eiv.fit("y ~ me(x) + a", DATA, eiv.Polynomial(2), replicate="again", cluster=["firm", "year"])
    yield eiv.fit("y ~ me(x) + a", DATA, eiv.Cumulant(3))
    yield eiv.fit("y ~ me(x) + a + b", DATA, eiv.LewbelSystem(triangular=True))
    yield eiv.fit_by("kind", "y ~ x + a", DATA, eiv.OLS())


def second():
    """What only the second release could fit, or stores in another way."""
    yield from quick()
    yield eiv.fit("y ~ me(x) + center(a) | firm", DATA, eiv.ORIV(), replicate="again", cluster="firm")
    yield eiv.fit("I(y > 2) ~ x + a", DATA, eiv.GLM("logit"), offset="b")
    yield eiv.fit("y ~ me(x) + a", DATA, eiv.Reliability(error_cov=DATA.w / 20))
    yield eiv.fit("y ~ me(x) + a", DATA, eiv.Calibration(), truth="again", validation=DATA[::3])
    long = DATA.sample(2000, replace=True, random_state=0, ignore_index=True)  # two bands, of short and long groups
    long["unit"] = np.r_[np.arange(1000) // 2, 500 + np.arange(1000) // 20]
    yield eiv.fit("y ~ me(x) + a | unit", long, eiv.Cumulant(3))


def estimators():
    """Those that take too long to fit here."""
    import stored_results  # so that pickles find the curve by this module's name

    start = {"level": 0.0, "slope": 1.0}
    return [eiv.IGMM(nodes=3), eiv.Sieve(stored_results.line, start), eiv.WangHsiao(stored_results.line, start, 0.3)]


def shown(result):
    """Text and numbers from the public methods."""
    if isinstance(result, dict):
        texts, numbers = zip(*map(shown, result.values()), strict=True)
        return str(eiv.compare(result)) + "".join(texts), sum(numbers, [])
    if isinstance(result, eiv.Estimate):
        return result.status.message, [*map(np.asarray, (result.params, result.conf_int(), result.influence))]
    tables = [result.conf_int(0.1), result.influence(), result.predict(), result.predict(DATA[10:15], se=True)]
    return str(result.summary()), [table.to_numpy() for table in [*tables, result.diagnostics, result.extras]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", eiv.IdentificationWarning)
    # Each is pickled before it is shown, so that nothing computed on demand is in the pickle.
    results = [(pickle.dumps(result), shown(result)) for result in globals()[sys.argv[1]]()]
    Path(sys.argv[2]).write_bytes(pickle.dumps((eiv.__file__, results, pickle.dumps(estimators()))))
