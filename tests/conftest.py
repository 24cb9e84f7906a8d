import gc
import io
import os
import subprocess
import zipfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxeiv as eiv
from jaxeiv.engine.compiling import programs

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["JAXEIV_CACHE"] = "0"  # tests turn it on, in folders of their own
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(200_000)  # tracing makes so many objects that collecting them takes a quarter of its time
programs.MOST_IN_MEMORY = 150  # files that are far apart share programs

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]
REFERENCE_DATA = ROOT.parent / "shared" / "data"
RELEASE = "fe170c5"

# Slow tests of an estimator's second variant, for which `.ci/run` has no time.
_VARIANTS = {
    "sieve",
    "iv-gmm2s",
    "iv-fuller",
    "lewbel-gmm2s",
    "lewbel-gmm",
    "polynomial-instruments",
    "calibration-truth",
}
EXHAUSTIVE = {
    "test_vmap_of_grad_under_jit_with_clusters": _VARIANTS,
    "test_large_program_needs_one_block_of_memory_and_lowers_for_cuda": _VARIANTS,
    "test_padding_changes_no_result": _VARIANTS,
    "test_a_curve_reads_its_globals_at_each_call": {"Sieve"},
}


@pytest.fixture(scope="session")
def reference():
    """Reads a reference data set by file name. These may not be passed on, so tests skip without them."""

    def load(name):
        if not (REFERENCE_DATA / name).exists():
            pytest.skip(f"the reference file {name} is not in ../shared/data")
        return eiv.read(REFERENCE_DATA / name)

    return load


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """A folder with the released files."""
    try:
        archive = subprocess.run(["git", "archive", "--format=zip", RELEASE], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"there is no git history here to take release {RELEASE} from")
    folder = tmp_path_factory.mktemp("release")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    return folder


@pytest.fixture(autouse=True)
def stored_programs(request, monkeypatch):
    """Turn on the compile cache, as users have it, in a folder that workers and runs share.

    A stored program would hide a compilation or a patched constant, so tests that look for those go without.
    """
    if request.path.parent.name != "engine" and not request.node.get_closest_marker("no_cache"):
        monkeypatch.setenv("XDG_CACHE_HOME", str(request.config.cache.mkdir("programs")))
        monkeypatch.delenv("JAXEIV_CACHE")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share compiled programs, so they go to one worker unless they name another group."""
    for item in items:
        if hasattr(item, "callspec") and item.callspec.id in EXHAUSTIVE.get(item.originalname, ()):
            item.add_marker(pytest.mark.exhaustive)
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
