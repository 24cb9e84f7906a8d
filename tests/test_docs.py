"""The code in the README, the manual and the examples runs, and prints what the pages show."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from manual import BLOCK, PAGES, ROOT, agree, figures, outputs

import jaxeiv as eiv

TEXTS = {path: path.read_text(encoding="utf-8") for path in PAGES}
CHECKED_BELOW = {"quickstart", "many_devices"}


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
    assert all(Path(name).exists() and f"images/{name})" in TEXTS[page] for name in figures(TEXTS[page]))


def test_stale_output_is_noticed():
    assert agree("x  0.123\n", "x 0.124")
    assert not any(agree("x 0.123 on 2 df", now) for now in ("x 0.125 on 2 df", "x 0.123 on 3 df", "y 0.123 on 2 df"))


def test_the_manual_uses_standard_terms():
    private = re.compile(r"\b(laws?|spreads?|spare|dear)\b", re.IGNORECASE)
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


@pytest.mark.parametrize("name", sorted({path.stem for path in ROOT.glob("examples/*.py")} - CHECKED_BELOW))
@pytest.mark.slow
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert re.search(r"\d\.\d", output)
    assert not re.search(r"\bnan\b", output)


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
    assert "100,003 rows on" in output
    assert abs(slope - 1) < 4 * error < 0.1
