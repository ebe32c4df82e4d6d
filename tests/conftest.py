import gc
import math
import os
from pathlib import Path

import jax
import pytest
from jax._src import compiler
from modes import IS_LONG

from jaxcut.envelopes.settings import enable_x64
from jaxcut.search import watch

# Workers take whole files in order, so these go first, and none is left to run alone at the end.
SLOWEST = (
    "test_cuda.py",
    "test_instances.py",
    "test_derivatives.py",
    "test_random.py",
    "test_properties.py",
)


def pytest_collection_modifyitems(items):
    items.sort(
        key=lambda item: (item.path.name not in SLOWEST, item.path.parent.name != "separation")
    )


def pytest_configure():
    """Tracing makes many objects that last, and a traceback for each operation."""
    gc.set_threshold(100_000, 20, 100)
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(scope="module", autouse=True)
def room_for_kernels():
    """Linux allows a process 65,530 memory maps, and XLA crashes when kernels have taken all."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def quick_options():
    """XLA's older code generator is twice as quick, but is being retired. Users do not get it."""
    options = {} if IS_LONG else {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs, compiler_options=options)(0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@pytest.fixture
def unoptimised(monkeypatch, quick_options):
    """It compiles in a fraction of the time. Tests of rounding and ties must not use it."""
    plain = compiler.get_compile_options

    def quick(*arguments, env_options_overrides=None, **others):
        options = (env_options_overrides or {}) | quick_options
        return plain(*arguments, env_options_overrides=options, **others)

    # JAX has no public way to change an option for all kernels, but not for the whole process.
    monkeypatch.setattr(compiler, "get_compile_options", quick)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def patience(monkeypatch):
    """A search that overruns its time limit is waited for, however long it compiles."""
    monkeypatch.setattr(watch, "GRACE", math.inf)


@pytest.fixture(scope="session")
def data():
    """The folder of real instances."""
    if not os.environ.get("JAXCUT_DATA"):
        pytest.skip("JAXCUT_DATA is not set")
    return Path(os.environ["JAXCUT_DATA"])


@pytest.fixture
def x64():
    """Tests of bare kernels ask for float64. All others run with JAX's default."""
    with enable_x64(True):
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
