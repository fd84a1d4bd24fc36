"""Times diffcdo and FinancePy on CDX IG7, in turns, and checks that they agree. Run `make bench`.

It also times the calibration of CDX IG45's whole surface, against FinancePy's price of IG7, and
the command line as a whole process. All is warm and in float64.
The exit status is 1 if they disagree or a target is missed.
"""

import argparse
import datetime as dt
import itertools
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from measuring import peak_memory_mb, seconds

import diffcdo as dc

CASE: dict[str, Any] = {
    "date": "2007-03-01",
    "maturity": "2011-12-20",
    "rate": 0.05,
    "strikes": [0, 0.03, 0.07, 0.10, 0.15, 0.30, 1],
    "correlation": 0.3,
    "ends": {"3Y": "2010-03-20", "5Y": "2012-03-20", "7Y": "2014-03-20", "10Y": "2017-03-20"},
}
# For each job: the FinancePy job that it is measured against, and the least ratio to reach.
TARGETS = {"bootstrap": ("bootstrap", 20), "price": ("price", 60), "greeks": ("price", 6)}
MOST_PRICINGS = 5  # by FinancePy, in the time of one calibration
MOST_MEMORY_MB = 1000
ROUNDS, CALLS = 30, 7
PEER = Path(__file__).with_name("financepy_peer.py")


class Peer:
    def __init__(self, python: str, pool: Path) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([python, PEER], **pipes)
        print(json.dumps({**CASE, "pool": str(pool)}), file=self.process.stdin)

    def run(self, job: str) -> dict[str, Any]:
        print(job, file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline() or sys.exit("FinancePy failed"))


def our_jobs(pool: Path) -> dict[str, Callable[[], Any]]:
    cds, discount = dc.read_cds_quotes(pool, date=CASE["date"]), dc.DiscountCurve.flat(CASE["rate"])
    strikes, model = CASE["strikes"], dc.GaussianCopula(CASE["correlation"])
    trades = dc.Tranche(
        dc.read_pool(pool), strikes[:-1], strikes[1:], CASE["maturity"], coupon=0.01
    )
    built = {}

    def bootstrap() -> dc.Market:
        built["market"] = dc.bootstrap(cds, discount)
        return built["market"]

    return {
        "bootstrap": bootstrap,
        "price": lambda: dc.price(trades, built["market"], model),
        "greeks": lambda: dc.greeks(trades, built["market"], model),
    }


def calibration(folder: Path) -> Callable[[], dc.Fit]:
    market = dc.read_market(folder / "pool.csv", dc.DiscountCurve.flat(0.0335), date="2025-11-19")
    quotes = dc.read_tranche_quotes(folder / "quotes.csv", dc.read_pool(folder / "pool.csv"))
    return lambda: dc.calibrate(dc.BaseCorrelation(), quotes, market)


def calibrates_in_time(job: Callable[[], dc.Fit], peer: Peer) -> bool:
    first = seconds(job)
    turns = [(seconds(job), peer.run("price")["seconds"]) for _ in range(ROUNDS // 2)]
    mine, other = map(statistics.median, zip(*turns, strict=True))
    print(
        f"\nIG45's surface: {mine:.2f} s, or {mine / other:.1f} FinancePy pricings of "
        f"{1e3 * other:.0f} ms (target: under {MOST_PRICINGS}); first call {first:.1f} s"
    )
    return job().converged is True and mine < MOST_PRICINGS * other


def whole_process_in_time(python: str, pool: Path) -> bool:
    """Each starts, reads the file, bootstraps and prices. A first run of each fills its cache."""
    percents = [f"{100 * strike:g}" for strike in CASE["strikes"]]
    options = {key: CASE[key] for key in ("date", "maturity", "correlation")} | {
        "rate": f"{CASE['rate']:%}",
        "tranches": ",".join(map("-".join, itertools.pairwise(percents))),
        "coupon-bp": 100,
    }
    ours = [Path(sys.executable).with_name("diffcdo"), "price", pool]
    ours += [f"--{key}={value}" for key, value in options.items()]
    requests = json.dumps({**CASE, "pool": str(pool)}) + "\nbootstrap\nprice\n"
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}

        def timed(command: list[Any], given: str) -> float:
            quietly = {"capture_output": True, "text": True, "check": True, "env": settings}
            return seconds(lambda: subprocess.run(command, input=given, **quietly).returncode)

        first, *turns = [(timed(ours, ""), timed([python, PEER], requests)) for _ in range(12)]
    mine, other = map(statistics.median, zip(*turns, strict=True))
    print(
        f"\n`diffcdo price` as a process: {mine:.2f} s, against a FinancePy script's {other:.2f} s "
        f"(target: no slower); with an empty cache {first[0]:.1f} s"
    )
    return mine <= other


def agree(jobs: dict[str, Callable[[], Any]], peer: Peer) -> bool:
    """The two differ in their leg conventions and quadrature, so not to the last digit."""
    days = (dt.date.fromisoformat(CASE["maturity"]) - dt.date.fromisoformat(CASE["date"])).days
    defaults = 1 - np.asarray(jobs["bootstrap"]().survival(days / 365))
    gap = np.abs(defaults / (1 - np.array(peer.run("bootstrap")["result"])) - 1).max()
    ours = 1e4 * np.asarray(jobs["price"]().par_spread)
    theirs = 1e4 * np.array(peer.run("price")["result"])[:, 3]
    print(f"\ndefault probabilities differ by at most {gap:.2%}")
    for label, spreads in (("diffcdo", ours), ("FinancePy", theirs)):
        print(f"{label:10} par spreads, bp:", *(f"{spread:9.4f}" for spread in spreads))
    return bool(gap < 0.005 and np.allclose(ours, theirs, rtol=0.005, atol=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", required=True, help="a Python that has FinancePy")
    python = parser.parse_args().peer
    pool = Path(os.environ.get("DIFFCDO_REFERENCE_DATA", ""), "cdx-ig7-2007", "pool.csv")
    if not pool.is_file():
        sys.exit("DIFFCDO_REFERENCE_DATA must name a folder with cdx-ig7-2007/pool.csv in it")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    peer, jobs = Peer(python, pool), our_jobs(pool)
    versions = f"FinancePy {peer.run('version')['result']}, JAX {jax.__version__}"
    print(f"{versions}, {os.cpu_count()} cores, {platform.machine()}")

    first = {name: seconds(job) for name, job in jobs.items()}
    passed = agree(jobs, peer)
    ours: dict[str, list[float]] = {name: [] for name in jobs}
    theirs: dict[str, list[float]] = {"bootstrap": [], "price": []}
    for _ in range(ROUNDS):
        for name, job in jobs.items():
            if name in theirs:
                theirs[name].append(peer.run(name)["seconds"])
            ours[name] += [seconds(job) for _ in range(CALLS)]

    print("\njob        first call   diffcdo  FinancePy    ratio  target")
    for name, (against, target) in TARGETS.items():
        mine, other = statistics.median(ours[name]), statistics.median(theirs[against])
        passed &= other / mine >= target
        times = f"{first[name]:8.1f} s {1e3 * mine:6.1f} ms {1e3 * other:7.1f} ms"
        print(f"{name:10} {times} {other / mine:8.1f} {target:7}")
    memory = peak_memory_mb()
    print(f"\npeak memory {memory:.0f} MB, compiling included (target: under {MOST_MEMORY_MB})")
    passed &= calibrates_in_time(calibration(pool.parents[1] / "cdx-ig45-2025-11-19"), peer)
    peer.process.communicate()
    passed &= whole_process_in_time(python, pool)
    if not passed or memory >= MOST_MEMORY_MB:
        sys.exit("the libraries disagree, or a target was missed")


if __name__ == "__main__":
    main()
