"""Books on a Dask cluster, which the tests start on the loopback address."""

import os
import signal
import socket
import threading
import time

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import assert_within, flat_market

import diffcdo as dc

MARKET = flat_market([0.01, 0.02, 0.05, 0.1])
TRANCHES = dc.Tranche(dc.Pool(MARKET.names), np.linspace(0, 0.4, 70), 0.5, "1Y")
BOOK, MODEL = dc.Book({"t": TRANCHES, "c": dc.Cds("N1", "1Y")}), dc.GaussianCopula(0.3)


@pytest.fixture
def client(hasty_processes):
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    quiet = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with LocalCluster(**settings, **quiet) as cluster, Client(cluster) as client:
        yield client


def assert_as_here(result):
    here = dc.price_book(BOOK, MARKET, MODEL)
    assert (result.ids, result.errors, result.cs01.dtype) == (BOOK.ids, {}, np.float64)
    assert_within(result.values.pv, here.values.pv, rtol=1e-12)
    assert_within(result.cs01, here.cs01, rtol=1e-11, atol=1e-18)


@pytest.mark.long
def test_a_worker_that_is_killed_loses_nothing(client, monkeypatch):
    pids, killed = client.run(os.getpid), []

    def busy(dask_scheduler):
        return [address for address, worker in dask_scheduler.workers.items() if worker.processing]

    def kill_a_busy_worker():
        for _ in range(600):
            if found := client.run_on_scheduler(busy):
                os.kill(pids[found[0]], signal.SIGKILL)
                return killed.append(found[0])
            time.sleep(0.05)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    result = dc.price_book(BOOK, MARKET, MODEL, scheduler=client)
    killer.join()
    assert killed
    assert killed[0] not in client.nthreads()
    assert_as_here(result)

    client.cluster.scale(1)
    with monkeypatch.context() as patch:
        patch.setenv("DIFFCDO_SCHEDULER", client.scheduler.address)
        patch.delattr("diffcdo.books.valuation.run_here")
        by_address = dc.price_book(BOOK, MARKET, MODEL)
    assert_as_here(by_address)

    shocks = {"bp": np.arange(60), "defaults": [0, 1]}
    there, here = (dc.stress(BOOK, MARKET, MODEL, **shocks, scheduler=x) for x in (client, None))
    assert_within(there.pnl, here.pnl, atol=1e-13)


def test_a_scheduler_that_does_not_answer_is_named():
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(dc.InputError, match=f"no Dask scheduler answers at {address}"):
            dc.price_book(dc.Book({"c": BOOK.trades[-1]}), MARKET, risk=False, scheduler=address)


@pytest.mark.long
@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_a_lost_cluster_ends_after_its_wait_and_finished_trades_are_kept(client, monkeypatch, lost):
    monkeypatch.setenv("DIFFCDO_CLUSTER_WAIT", "2")
    book = dc.Book({"c": dc.Cds("N1", "1Y"), "t": TRANCHES})

    def lose(done):
        if client.status == "running" and lost == "workers":
            client.cluster.scale(0)
        elif client.status == "running":
            client.sync(client.cluster.scheduler.close)

    with pytest.warns(UserWarning, match=f"the cluster had .*{lost} for 2 s"):
        result = dc.price_book(book, MARKET, MODEL, scheduler=client, progress=lose)
    assert result.ids
    assert {*result.ids, *result.errors} == {*book.ids}


@pytest.mark.long
def test_a_worker_with_other_source_is_refused(client):
    def edit():
        import diffcdo.books.workers

        diffcdo.books.workers.source_digest = lambda: "other"

    client.run(edit, workers=list(client.nthreads())[:1])
    with pytest.raises(dc.InputError, match="the worker at .* has other diffcdo source"):
        dc.price_book(BOOK, MARKET, MODEL, scheduler=client)
