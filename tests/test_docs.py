"""The code in the README, the manual and the examples runs, and prints what the pages show."""

import re
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from manual import BLOCK, PAGES, ROOT, agree, figures, outputs, same_picture

import jaxeiv as eiv

TEXTS = {path: path.read_text(encoding="utf-8") for path in PAGES}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.name != "README.md"))
        for path, text in TEXTS.items()
        if BLOCK.search(text)
    ],
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = outputs(TEXTS[page], page)
    assert len(found) == TEXTS[page].count("```text\n"), "some output does not follow the code that prints it"
    for block, printed in found:
        assert agree(block["output"], printed), f"run tests/support/manual.py; the code now prints\n{printed}"
    for name in figures(TEXTS[page]):
        assert f"images/{name})" in TEXTS[page]
        assert same_picture(name, ROOT / "docs/images" / name), f"run tests/support/manual.py; {name} has changed"


def test_stale_output_is_noticed():
    assert agree("x  0.123\n", "x 0.124")
    assert not any(agree("x 0.123 on 2 df", now) for now in ("x 0.125 on 2 df", "x 0.123 on 3 df", "y 0.123 on 2 df"))


def test_a_stale_figure_is_noticed(tmp_path):
    for name, height in ("old", 0.5), ("again", 0.5), ("new", 0.52):
        figure, ax = plt.subplots()
        ax.plot([0, 0.5, 1], [0, height, 1])
        figure.savefig(tmp_path / f"{name}.png")
    plt.close("all")
    assert [same_picture(tmp_path / f"{name}.png", tmp_path / "old.png") for name in ("again", "new")] == [True, False]


def test_the_manual_uses_standard_terms():
    private = re.compile(r"(?<!sample\.)\b(laws?|spreads?|spare|dear)\b", re.IGNORECASE)
    assert {path.name: private.findall(text) for path, text in TEXTS.items() if private.search(text)} == {}


def test_the_page_on_other_software_has_every_estimator():
    kinds = [getattr(eiv, name) for name in eiv.__all__ if name != "Estimator"]
    names = {kind.__name__ for kind in kinds if isinstance(kind, type) and issubclass(kind, eiv.Estimator)}
    assert (
        set(re.findall(r"^\| `(\w+)` \|", TEXTS[ROOT / "docs/how-to/stata-and-r.md"], re.MULTILINE)) >= names != set()
    )


def test_the_reference_and_the_readme_leave_nothing_out():
    assert set(re.findall(r"^::: jaxeiv\.(\w+)$", TEXTS[ROOT / "docs/api.md"], re.MULTILINE)) == set(eiv.__all__)
    linked = set(re.findall(r"\((docs/[\w/-]+\.md)", TEXTS[ROOT / "README.md"]))
    assert linked == {path.relative_to(ROOT).as_posix() for path in PAGES[1:]}


def discrete_choice(estimate, TRUTH, **_):
    return estimate.params["distance"], estimate.bse["distance"], TRUTH["distance"], 0.04


def dose_response(fit, TRUTH, **_):
    return fit.params["slope"], fit.bse["slope"], TRUTH["slope"], 0.2


def engel_curve(fits, TRUTH, **_):
    term = "log_spending^2"
    return *np.transpose([[fit.params[term], fit.bse[term]] for fit in fits.values()]), TRUTH.coef[2], 0.005


def stable_law(estimate, truth, **_):
    return *np.transpose([[estimate.params[name], estimate.bse[name], truth[name]] for name in truth]), 0.15


def supply_and_demand(slopes, **_):
    return slopes["estimate"], slopes["std_error"], slopes["truth"], 0.1


# From an example's variables, each gives its estimates, their standard errors, the truth, and a limit on those errors.
SIMULATED = [discrete_choice, dose_response, engel_curve, stable_law, supply_and_demand]


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    def run(name):
        variables = runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
        output = capsys.readouterr().out
        assert re.search(r"\d\.\d", output) and not re.search(r"\bnan\b", output, re.IGNORECASE)
        return variables, output

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def test_every_example_is_checked():
    checked = {example.__name__ for example in SIMULATED} | {"network", "new_condition", "quickstart", "many_devices"}
    assert checked == {path.stem for path in ROOT.glob("examples/*.py")}


@pytest.mark.slow
@pytest.mark.parametrize("example", SIMULATED)
def test_example_finds_the_truth(example, run_example):
    estimates, errors, truth, limit = example(**run_example(example.__name__)[0])
    np.testing.assert_array_less(np.abs(estimates - truth), 4 * errors)
    np.testing.assert_array_less(errors, limit)


@pytest.mark.slow
def test_the_corrected_network_is_nearer_the_true_curve(run_example):
    naive, corrected = map(float, re.findall(r"\d+\.\d+", run_example("network")[1]))
    assert corrected < naive / 2


@pytest.mark.slow
def test_the_new_condition_covers_only_when_its_assumption_holds(run_example):
    normal, skewed = run_example("new_condition")[0]["tables"].values()
    assert min(*normal.coverage, skewed.coverage["IGMM"]) > 0.9 > skewed.coverage["symmetric"]
    assert skewed.warned["symmetric"] > skewed.draws["symmetric"] / 2 > 5 * normal.warned["symmetric"]


def test_the_manuals_coverage_tables_are_those_of_the_stored_study():
    tables = runpy.run_path(str(ROOT / "benchmarks/studies/coverage_tables.py"))["tables"]()
    assert [f"\n\n{table}\n" in TEXTS[ROOT / "docs/reference/accuracy.md"] for table in tables] == [True] * 9


@pytest.mark.slow
def test_quickstart(capsys):
    fits = runpy.run_path(str(ROOT / "examples/quickstart.py"))["fits"]
    heading = next(line for line in capsys.readouterr().out.splitlines() if "OLS" in line)
    assert heading.split()[-5:] == ["OLS", "IV", "Lewbel", "Cumulant", "IGMM"]
    assert fits["IV"].params["educ"] == pytest.approx(0.132289, abs=5e-7)


@pytest.mark.slow
def test_many_devices():
    script = ROOT / "examples/many_devices.py"
    output = subprocess.run([sys.executable, script], stdout=subprocess.PIPE, text=True, check=True).stdout
    slope, error = map(float, re.findall(r"\d+\.\d+", output))
    assert "100,003 rows on 4 devices" in output
    assert abs(slope - 1) < 4 * error < 0.1
