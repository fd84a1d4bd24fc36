import gc
import os
import subprocess
import sys
from pathlib import Path

# Two workers' threads would spin against each other on two cores, at a hundredfold cost.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects, which JAX then keeps

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)  # books use them all, and other work only on request
jax.config.update("jax_numpy_rank_promotion", "raise")

# Most programs here run once, so are compiled in haste, which is three times sooner. Tests that
# start a process of their own compile as users do.
jax.config.update("jax_disable_most_optimizations", True)
# The two workers, and the two suites, compile many of the same programs. So they share a cache.
jax.config.update(
    "jax_compilation_cache_dir", str(Path(__file__).parents[1] / "build" / "programs")
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.15)
HASTE = ("--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1")


def is_known(flag):
    """XLA ends the process if it does not know a flag, and its flags come and go."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    tried = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return not tried.returncode


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(is_known, HASTE))


@pytest.fixture
def optimised():
    """For a test that runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def programs_stay(monkeypatch):
    """For a test that counts compilations. A long run drops all its programs now and then, to free
    memory mappings."""
    monkeypatch.setattr("diffcdo.numerics.mappings._mappings", lambda: 0)


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("DIFFCDO_REFERENCE_DATA")
    if not folder:
        pytest.skip("DIFFCDO_REFERENCE_DATA is unset: real market data is not in the repository")
    return Path(folder)
