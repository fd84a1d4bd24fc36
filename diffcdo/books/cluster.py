"""Runs chunks of trades, or of scenarios, on a Dask cluster's workers."""

import functools
import math
import os
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from diffcdo.books.batches import Batch
from diffcdo.books.workers import (
    CHUNK,
    OTHER_SOURCE,
    Outcome,
    Task,
    figures_of,
    source_digest,
    terms_of,
)
from diffcdo.errors import InputError

SCHEDULER_VARIABLE, WAIT_VARIABLE = "DIFFCDO_SCHEDULER", "DIFFCDO_CLUSTER_WAIT"
Submit = Callable[..., Any]  # takes some work and the futures of its arguments, and gives a future
_USUAL_WAIT, _POLL = 60.0, 0.1  # seconds
_LOST = (OSError, CancelledError, RuntimeError)  # what a call to a lost scheduler raises


def chosen_scheduler(given: Any) -> Any:
    return os.environ.get(SCHEDULER_VARIABLE) or None if given is None else given


def run_on_cluster(batches: list[Batch], scheduler: Any) -> Iterator[Outcome]:
    def tasks(submit: Submit) -> Iterator[tuple[Any, list[int]]]:
        for batch in batches:
            terms = submit(functools.partial(terms_of, batch.whole_market, batch.shared))
            for chunk in (batch.chunk(start, CHUNK) for start in batch.starts(CHUNK)):
                work = functools.partial(figures_of, chunk, batch.shared)
                yield submit(work, terms), chunk.places

    return on_cluster(tasks, scheduler)


def on_cluster(
    tasks: Callable[[Submit], Iterable[tuple[Any, list[int]]]], scheduler: Any
) -> Iterator[tuple[list[int], Any]]:
    """`tasks` gives each future with its places. A task gives those places with its result, and if
    it is lost they come with the reason.

    Every input lies in a task, which the scheduler keeps. So it can run again whatever a lost
    worker had begun or finished. Each result is fetched as soon as it is done, and so is kept even
    if the whole cluster is lost later.
    """
    wait = _wait()
    with _client(scheduler) as client:
        _require_same_source(client, wait)

        def submit(work: Callable[..., Any], *futures: Any) -> Any:
            return client.submit(Task(work), *futures, key=f"diffcdo-{uuid.uuid4().hex}")

        yield from _collected(client, dict(tasks(submit)), wait)


def _collected(client: Any, pending: dict[Any, list[int]], wait: float) -> Iterator[Outcome]:
    from distributed import KilledWorker

    last_seen = time.monotonic()
    while pending:
        for future in [each for each in pending if each.status in ("finished", "error")]:
            try:
                outcome = _within(wait, client, client.gather, future)
            except KilledWorker:
                died = "several workers in a row died while pricing it, perhaps for memory"
                outcome = (pending[future], died)
            except _LOST:
                if future.status == "error" and _workers(client, wait) is not None:
                    raise
                break
            del pending[future]
            yield outcome
            last_seen = time.monotonic()
        if not pending:
            return
        workers = _workers(client, wait)
        if workers and not any(each.cancelled() for each in pending):
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen >= wait:
            lost = "had no workers" if workers == 0 else "had lost its scheduler"
            places = [place for chunk in pending.values() for place in chunk]
            yield places, f"the cluster {lost} for {wait:g} s, which {WAIT_VARIABLE} sets"
            return
        time.sleep(_POLL)


def _workers(client: Any, wait: float) -> int | None:
    """How many there are, or None if the scheduler does not answer."""
    with suppress(*_LOST):
        return len(_within(wait, client, client.nthreads)) if client.status == "running" else None
    return None


def _within(wait: float, client: Any, call: Callable[..., Any], *args: Any) -> Any:
    """A method of the client, which would otherwise wait for ever for a scheduler that hangs."""

    async def called() -> Any:
        return await call(*args)

    return client.sync(called, callback_timeout=wait)


def _require_same_source(client: Any, wait: float) -> None:
    """A worker that joins later is checked by its first task."""

    def digest() -> str | None:  # sent whole, so that it runs beside any diffcdo, or none
        try:
            from diffcdo.books.workers import source_digest
        except ImportError:
            return None
        return source_digest()

    try:
        found = _within(max(wait, _USUAL_WAIT), client, client.run, digest)  # each imports JAX
    except _LOST as error:
        raise InputError(f"the Dask cluster does not answer: {error!r}") from None
    for address in (address for address, own in found.items() if own != source_digest()):
        raise InputError(OTHER_SOURCE.format(f"the worker at {address}"))
    if not found:
        warnings.warn(f"waiting up to {wait:g} s for a worker to join the cluster", stacklevel=2)


def _wait() -> float:
    text = os.environ.get(WAIT_VARIABLE) or _USUAL_WAIT
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"{WAIT_VARIABLE} is {text!r}, but must be a number of seconds above 0")


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    """Connects to an address, and closes that connection. A caller's own client is left open."""
    try:
        from distributed import Client
    except ImportError:
        advice = 'in diffcdo\'s folder, run pip install ".[distributed]"'
        raise InputError(f"a scheduler needs Dask: {advice}") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    if not isinstance(scheduler, str):
        raise InputError(f"scheduler must be an address or a Dask Client, not {scheduler!r}")
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    try:
        yield client
    finally:
        with suppress(*_LOST):
            client.close(timeout=5)
