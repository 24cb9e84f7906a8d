import gc
import io
import os
import subprocess
import zipfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from program_cache import forget_patches, make_room

import jaxeiv as eiv

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["JAXEIV_CACHE"] = "0"  # tests turn it on, in folders of their own
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering would record every frame
gc.set_threshold(200_000)  # tracing makes so many objects that collecting them takes a quarter of its time
make_room()

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]
REFERENCE_DATA = ROOT.parent / "shared" / "data"
UNOPTIMISED = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # the library's own programs have this option, and a test's jit then gets it too
    UNOPTIMISED += " --xla_cpu_use_fusion_emitters=false"


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as for users, which takes twice as long")


def pytest_configure(config):
    """Most of the suite's time goes to optimising machine code that then runs for milliseconds."""
    if not config.getoption("optimised") and UNOPTIMISED not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {UNOPTIMISED}".strip()


@pytest.fixture(scope="session")
def reference():
    """Reads a reference data set by file name. These may not be passed on, so tests skip without them."""

    def load(name):
        if not (REFERENCE_DATA / name).exists():
            pytest.skip(f"the reference file {name} is not in ../shared/data")
        return eiv.read(REFERENCE_DATA / name)

    return load


@pytest.fixture(scope="session")
def release(request, tmp_path_factory):
    """A folder with the released files: the first release's, or those of the commit that a test gives."""
    commit = getattr(request, "param", "fe170c5")
    try:
        archive = subprocess.run(["git", "archive", "--format=zip", commit], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"there is no git history here to take release {commit} from")
    folder = tmp_path_factory.mktemp("release")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    return folder


@pytest.fixture(autouse=True)
def stored_programs(request, monkeypatch):
    """Turn on the compile cache, as users have it, in a folder that workers and runs share.

    A stored program would hide a compilation, so tests that count those go without.
    """
    forget_patches()
    if not request.node.get_closest_marker("no_cache"):
        monkeypatch.setenv("XDG_CACHE_HOME", str(request.config.cache.mkdir("programs")))
        monkeypatch.delenv("JAXEIV_CACHE")


@pytest.fixture(autouse=True, scope="module")
def room_for_machine_code():
    """Each kernel takes several memory maps, and Linux ends a process that asks for more than 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text(errors="replace").count("\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share compiled programs, so they go to one worker unless they name another group."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
