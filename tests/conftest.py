"""Settings that every test runs under."""

import gc
import itertools
import os
from pathlib import Path

# JAX reads these once, when it starts. TEST_PLATFORM may be cuda, rocm or tpu.
os.environ["JAX_PLATFORMS"] = os.environ.setdefault("TEST_PLATFORM", "cpu")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "8")
if os.environ["TEST_PLATFORM"] != "cpu":
    os.environ["JAX_PLATFORMS"] += ",cpu"  # for callbacks
    os.environ["DEFAULT_COMPILER"] = "1"
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # workers share the card
    # The tolerances are float32's. `benchmarks.accelerator` checks coarser products.
    os.environ.setdefault("JAX_DEFAULT_MATMUL_PRECISION", "highest")
# Workers, child processes and later runs share what is compiled.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".test_cache")
)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.02"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # only profilers read them
os.environ["KERAS_BACKEND"] = "jax"
os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest
from hypothesis import settings

from tests import compiler

compiler.hurry()

# Tracing makes many objects that JAX's caches keep, so frequent collections waste time.
gc.set_threshold(100_000, 50, 100)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=50
)
# pytest --hypothesis-profile=thorough
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=1500)
settings.load_profile("seeded")

_is_due = itertools.cycle([True, False, False, False])  # counting mappings is slow


def pytest_sessionstart():
    # JAX passes over a platform for which it sees no card.
    if os.environ["TEST_PLATFORM"] != "cpu" and jax.default_backend() == "cpu":
        raise pytest.UsageError(f"JAX finds no {os.environ['TEST_PLATFORM']} device")


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


def pytest_runtest_setup(item):
    has_cpus = jax.default_backend() == "cpu" and jax.device_count() == 8
    if item.get_closest_marker("cpu_only") and not has_cpus:
        pytest.skip("needs eight CPU devices, or reads the CPU compiler's output")


def pytest_runtest_logreport(report):
    """An accelerator's run may be stopped before pytest's own summary."""
    is_worker = "PYTEST_XDIST_WORKER" in os.environ
    if report.failed and os.environ["TEST_PLATFORM"] != "cpu" and not is_worker:
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext}", flush=True)


def pytest_sessionfinish():
    """Keeps JAX's caches out of the several collections that pytest ends with."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _room_for_compiled_programs():
    """Each takes memory mappings, and XLA crashes at Linux's limit of 65,530."""
    mappings = Path("/proc/self/maps")
    if not (next(_is_due) and mappings.exists()):
        return
    if mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    """Switches float64 on for one test."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    """Makes implicit dtype and rank promotion errors for one test."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
