"""Time and memory, for the benchmarks."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def peak_memory_mb() -> float:
    units_in_mb = 1024**2 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_in_mb


def in_own_process(job: Callable[..., Any], *args: Any) -> Any:
    """So that its peak memory and its compiling are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _configure) as pool:
        return pool.submit(job, *args).result()


def _configure() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
