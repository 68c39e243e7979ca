"""Settings and fits that many tests share."""

import os
from pathlib import Path

# Compiling is most of the suite's time, so workers and subprocesses share what they compile.
CACHE = Path(__file__).parents[1] / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ["XDG_CACHE_HOME"] = str(CACHE.with_name("home").resolve())
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402
from filelock import FileLock  # noqa: E402

import bppr_jax as bppr  # noqa: E402
from benchmarks.problems import core_problem  # noqa: E402
from bppr_jax.run.host import loaded  # noqa: E402


def pytest_configure(config):
    # Workers that start far apart seldom compile one program at once, or repeat a file's fits.
    if getattr(config.option, "dist", None) == "load":
        config.option.dist = "worksteal"


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU")


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """JAX holds all that tests compile for themselves, which a long run has no room for."""
    if any(map(request.node.get_closest_marker, ("slow", "compiles"))) and loaded.crowded():
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def friedman():
    return core_problem("friedman300", 0)


@pytest.fixture(scope="session")
def friedman_fit(friedman, tmp_path_factory):
    """The first worker to need it leaves it for the others."""
    folder = tmp_path_factory.getbasetemp()
    path = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "friedman.nc"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            bppr.fit(friedman.X, friedman.y, progress_bar=False).save(path)
    return bppr.load(path)
