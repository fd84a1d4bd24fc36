"""Runs a book's chunks on this process's devices."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from diffcdo.books.batches import Batch, Chunk
from diffcdo.books.kernel import Figures, NameTerms, Shared, chunk_figures, name_terms
from diffcdo.errors import InputError
from diffcdo.numerics.arrays import on_host, take
from diffcdo.numerics.programs import is_tracing
from diffcdo.pricing.problem import Problem

CHUNK = 16  # trades for one device, or for one task
OTHER_SOURCE = "{} has other diffcdo source code than this process: install the same on both"
_MOST_THREADS = 16  # each holds one trade's working memory
R = TypeVar("R")
Outcome = tuple[list[int], Figures | str]  # places in the book, and their figures or fault


def run_here(batches: list[Batch], *, traced: bool) -> Iterator[Outcome]:
    """One program keeps about one core busy. So a lone CPU device gets a thread for each core."""
    devices, lone = device_count(), not traced and is_lone_cpu()
    for batch in batches:
        terms, size = terms_of(batch.whole_market, batch.shared), CHUNK * devices

        def work(start: int, batch: Batch = batch, terms: Any = terms, size: int = size) -> Outcome:
            return figures_of(batch.chunk(start, size), batch.shared, terms)

        starts = batch.starts(size)
        if lone and len(starts) > 1:
            idle = batch.chunk(0, size)._replace(live=np.zeros(size, bool))
            figures_of(idle, batch.shared, terms)  # compiles, for all the threads
            yield from on_threads(work, starts)
        else:
            yield from map(work, starts)


def on_threads(work: Callable[[Any], R], items: Iterable[Any]) -> Iterator[R]:
    """`map`, on a thread for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(cores or 1, _MOST_THREADS)) as pool:
        yield from pool.map(Task(work), items)


def map_here(work: Callable[[Any], R], items: Iterable[Any]) -> Iterator[R]:
    """`map`, on threads if a lone CPU device would leave cores idle."""
    return on_threads(work, items) if is_lone_cpu() else map(work, items)


def terms_of(whole_market: Problem | None, shared: Shared) -> NameTerms | str | None:
    if whole_market is None:
        return None
    try:
        return on_host(name_terms(whole_market, shared))
    except InputError as error:
        return str(error)


def figures_of(chunk: Chunk, shared: Shared, terms: NameTerms | str | None) -> Outcome:
    if isinstance(terms, str):
        return chunk.places, terms
    try:
        figures = chunk_figures(chunk.trades, chunk.live, shared, terms, mesh=own_mesh())
    except InputError as error:  # a limit that shows only when the program is traced
        return chunk.places, str(error)
    return chunk.places, take(figures, slice(len(chunk.places)))


def device_count() -> int:
    return (own_mesh() or jax.sharding.get_abstract_mesh()).size


def chunk_size(on_a_cpu: int, on_an_accelerator: int) -> int:
    """For all the devices together, from what suits one of each kind."""
    return device_count() * (on_a_cpu if jax.default_backend() == "cpu" else on_an_accelerator)


def is_lone_cpu() -> bool:
    return jax.local_device_count() == 1 and jax.default_backend() == "cpu"


def own_mesh() -> Any:
    """All of this process's devices, unless a `jax.set_mesh` has chosen some. Under a caller's
    transformation it is one, since the caller's program decides where work runs."""
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    return jax.sharding.Mesh(
        np.array(jax.local_devices()[: 1 if is_tracing() else None]), ("trades",)
    )


class Task:
    """Work for another thread or process, at the caller's precision. Dask does not look inside."""

    def __init__(self, work: Callable[..., Any]) -> None:
        self.work, self.x64, self.source = work, jax.config.read("jax_enable_x64"), source_digest()

    def __call__(self, *args: Any) -> Any:
        if source_digest() != self.source:
            raise InputError(OTHER_SOURCE.format("a worker"))
        with jax.enable_x64(self.x64):
            return self.work(*args)


@functools.cache
def source_digest() -> str:
    """Of all diffcdo's source, whatever the system's line ends and order of files."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256(b"".join(map(Path.read_bytes, files)).replace(b"\r", b"")).hexdigest()
