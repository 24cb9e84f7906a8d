"""jaxeiv beside other software on the same data. Each function takes a scale for the sizes, and yields results."""

from functools import partial
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxeiv as eiv
from timing import baselines, designs, peers
from timing.clock import Result, checked, plain_pass, timed
from timing.curve_baseline import wang_hsiao

SAME = 0.01  # the largest gap between two estimates that counts as none, in standard errors


class Race:
    """Times jaxeiv's ``call``, which `read` turns into parameters and standard errors."""

    def __init__(self, work, call, arrays, read=checked):
        value, timing = timed(call)
        (self.params, self.bse), self.work, self.run = read(value), work, timing.run
        one_pass = plain_pass(arrays)
        self.details = {"jaxeiv": timing._asdict(), "plain_pass": one_pass, "plain_passes": timing.run / one_pass}

    def against(self, peer, call, target, compiles=False):
        return self.compared(peer, timed(call, compiles), target)

    def compared(self, peer, outcome, target):
        (params, bse), timing = outcome
        gap = float(np.max(np.abs(params - self.params) / self.bse))
        if not gap < SAME:
            raise RuntimeError(f"{self.work}: {peer} gives another estimate, {gap:.3g} standard errors away")
        agreement = {"estimate_gap_in_se": gap, "relative_se_gap": float(np.max(np.abs(bse / self.bse - 1)))}
        details = self.details | {"peer": timing._asdict()} | agreement
        return Result(self.work, f"times as fast as {peer}", timing.run / self.run, target, True, details)


def _on_arrays(work, estimator, data):
    arrays = jax.device_put(data)
    return Race(f"{work}, {len(data['y']):,} rows", lambda: eiv.estimate(estimator, **arrays), arrays)


def lewbel(scale):
    """The peers compute no diagnostics, so jaxeiv also runs under a `jit` that keeps what they return."""
    data = designs.heteroskedastic(int(1e6 * scale))
    arrays = jax.device_put(data)
    lean = jax.jit(lambda arrays: attrgetter("params", "bse")(eiv.estimate(eiv.Lewbel(), **arrays)))
    races = [
        _on_arrays("Lewbel(), 10 controls", eiv.Lewbel(), data),
        Race(f"Lewbel() without diagnostics, {len(data['y']):,} rows", lambda: lean(arrays), arrays, jax.device_get),
    ]
    rivals = [
        ("linearmodels", peers.linearmodels_lewbel([data]), 30),
        ("pyfixest", peers.pyfixest_lewbel(data), 30),
        ("NumPy", partial(baselines.lewbel, **data), 1.5),
    ]
    for peer, call, target in rivals:
        outcome = timed(call, False)
        yield from (race.compared(peer, outcome, target) for race in races)


def frame(scale):
    data = designs.heteroskedastic(int(1e6 * scale))
    controls = {f"z{j}": column for j, column in enumerate(data["controls"].T)}
    table, formula = pd.DataFrame({"y": data["y"], "x": data["x"], **controls}), "y ~ me(x) + " + " + ".join(controls)
    race = Race(
        f"fit with Lewbel(), 10 controls, {len(table):,} rows",
        lambda: eiv.fit(formula, table, eiv.Lewbel()),
        data,
        lambda fit: (fit.params.to_numpy(), fit.bse.to_numpy()),
    )
    yield race.against("linearmodels", peers.linearmodels_lewbel([data]), 15)


def gmm(scale):
    def moments(beta, row):
        return row["z"] * (row["y"] * jnp.exp(-row["x"] @ beta) - 1)

    data = designs.exponential_mean(int(2e5 * scale))
    arrays, start = jax.device_put((data, np.zeros(6)))
    race = Race(f"gmm, exponential mean, {len(data['y']):,} rows", lambda: eiv.gmm(moments, start, arrays), arrays)
    yield race.against("statsmodels", peers.statsmodels_gmm(**data), 20)
    yield race.against("emu-gmm", peers.emu_gmm(**data), 10, compiles=True)


def igmm(scale):
    for p in (1, 2):
        data = designs.simulated("ben_moshe", int(1e6 * scale), mismeasured=p)
        race = _on_arrays(f"IGMM(), {p} mismeasured", eiv.IGMM(), data)
        yield race.against("NumPy and SciPy", partial(baselines.igmm, **data), 10)


def cumulant(scale):
    data = designs.simulated("ben_moshe", int(1e6 * scale))
    race = _on_arrays("Cumulant(5), 3 controls", eiv.Cumulant(5), data)
    yield race.against("NumPy", partial(baselines.cumulant, **data, order=5), 3)


def polynomial(scale):
    data = designs.simulated("replicated_polynomial", int(1e6 * scale), cubic=True)
    race = _on_arrays("Polynomial(3), a replicate", eiv.Polynomial(3), data)
    yield race.against("NumPy", partial(baselines.polynomial, **data, degree=3), 3)


def curve(scale):
    data = designs.simulated("bump_curve", int(1e6 * scale))
    race = _on_arrays("WangHsiao", eiv.WangHsiao(designs.bump, designs.BUMP_START), data)
    baseline = partial(wang_hsiao, **data, g=partial(designs.bump, exp=np.exp), init=designs.BUMP_START)
    yield race.against("NumPy and SciPy", baseline, 3)


def many(scale):
    data_sets = [designs.heteroskedastic(1000, 3, seed) for seed in range(max(int(1000 * scale), 2))]
    arrays = jax.device_put(jax.tree.map(lambda *columns: np.stack(columns), *data_sets))
    fit_all = jax.jit(jax.vmap(lambda data: eiv.estimate(eiv.Lewbel(), **data)))
    race = Race(f"vmap of Lewbel(), 3 controls, {len(data_sets):,} sets of 1,000 rows", lambda: fit_all(arrays), arrays)
    yield race.against("a linearmodels loop", peers.linearmodels_lewbel(data_sets), 50)
