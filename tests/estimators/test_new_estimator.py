"""An estimator that the rest of the package has never heard of gets formulas, the command, tables and plots."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import geometric_mean
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from geometric_mean import GeometricMean
from numpy.testing import assert_allclose
from panel import make_panel

import jaxeiv as eiv
from jaxeiv import cli

DATA = make_panel()


def slope(controls):
    x, y = (smf.ols(f"{name} ~ {controls}", DATA).fit().resid for name in "xy")
    return np.sign(x @ y) * y.std() / x.std()


def test_one_file_and_one_export_are_enough(tmp_path):
    package = shutil.copytree(Path(eiv.__file__).parent, tmp_path / "jaxeiv")
    shutil.copy(geometric_mean.__file__, package / "estimators")
    with (package / "__init__.pyi").open("a") as stub:
        stub.write("from .estimators.geometric_mean import GeometricMean as GeometricMean\n")
    DATA.to_csv(tmp_path / "panel.csv")

    def command(*arguments):
        options = {"cwd": tmp_path, "env": os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}, "text": True}
        return subprocess.check_output([sys.executable, "-m", "jaxeiv", "fit", *arguments], **options)

    assert "geometric-mean Between the direct and the reverse regression." in command("--help")
    options = ["--method", "geometric-mean:power=0.5", "--cluster", "firm", "--format", "json", "--plot", "out.svg"]
    (fit,) = json.loads(command("panel.csv", "y ~ me(x) + a | firm", *options))["fits"]
    assert_allclose(fit["coefficients"][0]["estimate"], slope("a + C(firm)"), rtol=1e-9)
    assert "Influence on x" in (tmp_path / "out.svg").read_text(encoding="utf-8")


def test_a_users_subclass_gets_the_same(tmp_path, capsys):
    fit = eiv.fit("y ~ me(x) + a", DATA, GeometricMean())
    assert_allclose(fit.params["x"], slope("a"), rtol=1e-9)
    assert list(eiv.compare([fit]).to_frame()) == ["GeometricMean"]
    assert eiv.plots.overview([fit]).axes[-1].get_xlabel() == "Influence on x"
    plt.close("all")

    DATA.to_parquet(tmp_path / "panel.parquet")
    assert cli.main(["fit", str(tmp_path / "panel.parquet"), fit.formula, "--method", "geometric-mean"]) == 0
    assert capsys.readouterr().out == f"{fit}\n"
    assert cli.main(["fit", "--help"]) == 0 and "geometric-mean Between the direct" in capsys.readouterr().out


class Relabelled(GeometricMean):
    def labels(self, names):
        return [f"b[{label}]" for label in super().labels(names)]


def test_own_labels_keep_the_handling_of_redundant_and_nearly_collinear_controls():
    fit = eiv.fit("y ~ me(x) + year + I(2 * year) + I(year**2)", DATA, Relabelled())
    assert fit.model_data.recoding.basis is not None and "Dropped I(2 * year)" in fit.notes[0]
    centred = "I(year - year.mean()) + I((year - year.mean()) ** 2)"
    rest = smf.ols(f"I(y - {slope(centred)} * x) ~ {centred}", DATA).fit()
    assert_allclose(fit.params[["b[x]", "b[I(year ** 2)]"]], [slope(centred), rest.params.iloc[-1]], rtol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "positions"),
    [
        (eiv.OLS(), [[1, 2, 3]]),
        (eiv.Polynomial(2), [[2, 3, 4]]),
        (eiv.LewbelSystem(), [[1, 2, 3], [5, 6, 7]]),
        (eiv.LewbelSystem(excluded=[1]), []),
        (eiv.Sieve(lambda x, params, controls: x, {"a": 0.0, "ab": 0.0, "Intercept": 0.0}), []),
    ],
)
def test_where_the_controls_coefficients_stand(estimator, positions):
    assert estimator.control_positions(eiv.Names("y", ["x"], ["a", "ab"], True)) == positions
