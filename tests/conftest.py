import gc
import os

# The workers fill the cores already, and most programs are compiled to be run only briefly.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax
import matplotlib
import pytest
from jax.extend import backend

from jaxmc.runtime import control

matplotlib.use("agg")

MOST_PROGRAMS = 150  # that one module hands on to the next


def pytest_configure(config):
    # Most of the suite's time is compilation. Workers, and later runs, share it through JAX's own
    # cache.
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update(
            "jax_compilation_cache_dir", str(config.rootpath / ".pytest_cache" / "jax")
        )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # Tracing makes millions of small objects, which the collector would keep rescanning.
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="module")
def bounded_caches():
    """Each compiled kernel takes memory mappings, of which Linux allows a process 65,530 by
    default.
    """
    yield
    if len(backend.get_backend().live_executables()) > MOST_PROGRAMS:
        jax.clear_caches()


@pytest.fixture
def optimised(monkeypatch):
    """For a test whose programs take longer to run than to compile."""
    monkeypatch.setitem(control.CPU_OPTIONS, "xla_backend_optimization_level", 2)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """For code that is written as a script: it may save files, open figures and turn on float64."""
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")
    jax.config.update("jax_enable_x64", False)
