import gc
import os
import subprocess
import sys
import time
from pathlib import Path

# Two workers' threads would spin against each other on two cores, at a hundredfold cost.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

pytest.register_assert_rewrite("support")

gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects, which JAX then keeps

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)  # books use them all, and other work only on request
jax.config.update("jax_numpy_rank_promotion", "raise")

# Most programs here run once, so are compiled in haste, which is three times sooner. Tests that
# start a process of their own compile as users do, unless they ask for `hasty_processes`.
jax.config.update("jax_disable_most_optimizations", True)
# The two workers, and the two suites, compile many of the same programs. So they share a cache.
jax.config.update(
    "jax_compilation_cache_dir", str(Path(__file__).parents[1] / "build" / "programs")
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.15)
HASTE = ("--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1")
MAPPINGS, _room = Path("/proc/self/maps"), {"next count": 0.0}


def is_known(flag):
    """XLA ends the process if it does not know a flag, and its flags come and go."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    tried = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return not tried.returncode


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(is_known, HASTE))


# Modules that price in the same markets. Each group runs in one worker, since the cache on disk
# spares the other worker the compiling but not the tracing. Any other module is a group by itself.
SHARING = {
    "five names": (
        *("models/test_every_model", "models/test_unconstrain", "released/test_results"),
        *("manual/test_extending", "numerics/test_devices", "models/test_custom_copula"),
    ),
    "traded": ("products/test_forward", "report/test_cash_flows", "analytics/test_bounds"),
    "stand-in files": (
        *("cli/test_commands", "cli/test_copulas", "cli/test_faults", "cli/test_startup"),
        *("io/test_trade_files", "report/test_results"),
    ),
    "bootstrapped": (
        *("daily/test_explain", "market/test_moves", "products/test_cds", "products/test_options"),
        "products/test_volatilities",
    ),
    "fifteen names": ("risk/test_greeks", "pricing/test_padding", "pricing/test_transformations"),
}


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in this same hook
def pytest_collection_modifyitems(items):
    groups = {module: group for group, modules in SHARING.items() for module in modules}
    for item in items:
        module = item.path.relative_to(Path(__file__).parent).with_suffix("").as_posix()
        item.add_marker(pytest.mark.xdist_group(groups.get(module, module)))
        if module.startswith("released/"):
            item.add_marker(pytest.mark.released)


@pytest.fixture
def optimised():
    """For a test that runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled kernel takes a few memory mappings, and at Linux's limit the compiler ends the
    process. Programs are dropped only between tests, since some tests count compilations."""
    yield
    if time.monotonic() < _room["next count"] or not MAPPINGS.exists():
        return
    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    if MAPPINGS.read_bytes().count(b"\n") > limit / 2:
        jax.clear_caches()
        gc.collect()
    _room["next count"] = time.monotonic() + 1


@pytest.fixture(scope="module")
def _programs_of_processes(tmp_path_factory):
    return tmp_path_factory.mktemp("programs")


@pytest.fixture
def hasty_processes(_programs_of_processes, monkeypatch):
    """For a test that starts processes, but is not about how they compile. They compile as this one
    does, and those of one module keep their programs for each other."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(_programs_of_processes))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.15")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("DIFFCDO_REFERENCE_DATA")
    if not folder:
        pytest.skip("DIFFCDO_REFERENCE_DATA is unset: real market data is not in the repository")
    return Path(folder)
