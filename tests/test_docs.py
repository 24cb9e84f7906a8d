"""The code in the README, the manual and the examples runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jaxeiv as eiv

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
TEXTS = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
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
    text, namespace = TEXTS[page], {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback points into the page
        exec(compile(lines_before + block[1], page, "exec"), namespace)


def test_the_reference_and_the_readme_leave_nothing_out():
    assert set(re.findall(r"^::: jaxeiv\.(\w+)$", TEXTS[ROOT / "docs/api.md"], re.MULTILINE)) == set(eiv.__all__)
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", TEXTS[ROOT / "README.md"]))
    assert linked == {path.name for path in ROOT.glob("docs/*.md")}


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
    found = [f"\n\n{table}\n" in TEXTS[ROOT / "docs" / page] for page, own in tables.items() for table in own]
    assert found == [True] * 9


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
