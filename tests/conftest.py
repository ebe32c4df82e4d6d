import contextlib
import gc
import logging
import math
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from backends import rough_division

import jaxcut
from jaxcut._backend import arithmetic, compiling
from jaxcut._backend.namespace import xp
from jaxcut._search import time_limit

# Workers take whole files in order, so these go first, and none is left to run alone at the end.
SLOWEST = (
    "test_cuda.py",
    "test_instances.py",
    "test_derivatives.py",
    "test_random.py",
    "test_properties.py",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (item.path.name not in SLOWEST, "cuts" not in item.path.parts))


def pytest_configure():
    """Tracing makes many objects that last, and a traceback for each operation."""
    gc.set_threshold(100_000, 20, 100)
    compiling.MAX_PROGRAMS = math.inf
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(scope="module", autouse=True)
def room_for_kernels():
    """Linux allows a process 65,530 memory maps, and XLA crashes when kernels have taken all."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def few_programs():
    """Kernels are dropped only between tests, since many a test counts what it compiles."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "MAX_PROGRAMS", 600)  # Tests share them.
        compiling.limit_programs()


@pytest.fixture(autouse=True)
def quiet_compiling():
    """A command that ran in this process has turned the log on, and taken it for its notice."""
    compiling.LOG.handlers, compiling.LOG.propagate = [], True
    compiling.LOG.setLevel(logging.NOTSET)


@pytest.fixture(params=["numpy", "jax"])
def backend(request):
    """Each back end in turn. Without this, a test gets the choice that users get."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jaxcut.use_backend("jax" if request.param == "jax" else "numpy"))
        if request.param == "rough":
            stack.enter_context(rough_division())
        yield request.param


@pytest.fixture(autouse=True)
def no_widening(request, monkeypatch):
    """A float32 that NumPy had widened by accident would get the margins of float64."""
    parameters = getattr(getattr(request.node, "callspec", None), "params", {})
    if parameters.get("dtype") == np.float32 and parameters.get("backend") == "rough":
        limits = arithmetic._limits

        def checked(dtype):
            assert dtype == np.float32 or (
                xp.precision() == np.float64 and not jax.enable_x64.value
            )
            return limits(dtype)

        monkeypatch.setattr(arithmetic, "_limits", checked)


@pytest.fixture
def unoptimised(monkeypatch):
    """It compiles sooner. Tests of rounding and ties must not use it."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def patience(monkeypatch):
    """A search that overruns its time limit is waited for, however long it compiles."""
    monkeypatch.setattr(time_limit, "GRACE", math.inf)


@pytest.fixture(scope="session")
def data():
    """The folder of real instances."""
    if not os.environ.get("JAXCUT_DATA"):
        pytest.skip("JAXCUT_DATA is not set")
    return Path(os.environ["JAXCUT_DATA"])


@pytest.fixture
def x64():
    """Tests of bare kernels ask for float64. All others run with JAX's default."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling takes most of the time, so all workers and subprocesses share one disk cache."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
