"""Checks this machine's accelerator against its CPU, and times batches of scenarios on each.

It needs only diffcdo, and a JAX that sees the device: `python benchmarks/device.py`. The exit
status is 1 if a result differs by more than its limit. docs/performance.md gives the method.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from inputs import IG45_STRIKES, stack, stand_in_factor, stand_in_market
from tables import duration, figure, markdown

import diffcdo as dc

# On the difference from the CPU's result in float64, over the largest entry of that result.
LIMITS = {"float64": 1e-6, "float32": 2e-2}
SKEW = [0.45, 0.55, 0.6, 0.7]


def checked_results(trades: dc.Tranche, market: dc.Market) -> dict[str, Any]:
    surface = dc.BaseCorrelation(IG45_STRIKES[1:-1], "5Y", SKEW)
    models = {
        "Gaussian copula": dc.GaussianCopula(0.5),
        "markdown": dc.GaussianCopula(0.5, recovery=dc.MarkdownRecovery()),
        "DIC": stand_in_factor(1.2),
        "Conditional Survival": dc.ConditionalSurvival([dc.PolyaProcess(0.6, 0.01)]),
    }
    found = {f"prices, {k}": dc.price(trades, market, x).pv for k, x in models.items()}
    spreads = np.asarray(dc.price(trades, market, surface).par_spread)
    strikes = (IG45_STRIKES[:-2], IG45_STRIKES[1:-1])
    quotes = dc.TrancheQuotes(trades.pool, *strikes, "5Y", running=0.98 * spreads[:-1])
    fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
    risk = dc.greeks(trades, market, surface)
    found |= {"CS01s": risk.cs01, "correlation risk": risk.correlation}
    found |= {"jumps to default": risk.jump_to_default, "a fit": fit.model.correlations}
    return found | {"a stress test": dc.stress(trades, market, surface, bp=[-10, 50]).pnl}


def seconds(call: Callable[[], Any]) -> float:
    """Of a warm call: the median of those that fill a second."""
    jax.block_until_ready(call())
    times: list[float] = []
    while sum(times) < 1:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def measured(precision: str, most: int) -> dict[str, Any]:
    """On JAX's default device."""
    jax.config.update("jax_enable_x64", precision == "float64")
    warnings.filterwarnings("ignore", "diffcdo is running in float32")
    market, model = stand_in_market(125), dc.GaussianCopula(0.5)
    trades, times = stack(dc.Pool(market.names), IG45_STRIKES), {}

    @jax.jit
    @jax.vmap
    def batch(move: jax.Array) -> jax.Array:
        return dc.price(trades, market.shocked(proportion=move), model).pv

    def stress(moves: np.ndarray) -> jax.Array:
        return dc.stress(trades, market, model, proportion=moves).pnl

    for size in (size for size in (1, 10, 100, 1000, 10_000) if size <= most):
        moves = np.random.default_rng(0).uniform(-0.3, 0.5, (size, 1)) * np.ones((1, 125))
        for label, job in (("`vmap`", batch), ("`stress`", stress)):
            times[f"{label} of {size:,}"] = seconds(partial(job, moves))
    results = {k: np.ravel(x).tolist() for k, x in checked_results(trades, market).items()}
    return {"device": jax.devices()[0].device_kind, "times": times, "results": results}


def in_a_process(precision: str, most: int, **settings: str) -> dict[str, Any]:
    """JAX chooses its platform once in each process."""
    command = [sys.executable, __file__, "--most", str(most), "--measure", precision]
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def report(most: int) -> bool:
    """Whether every result is within its limit."""
    cpu, agrees = {x: in_a_process(x, most, JAX_PLATFORMS="cpu") for x in LIMITS}, True
    for precision, limit in LIMITS.items():
        own, host = in_a_process(precision, most), cpu[precision]
        gaps = {
            key: np.abs(np.subtract(own["results"][key], x)).max() / np.abs(x).max()
            for key, x in cpu["float64"]["results"].items()
        }
        agrees &= all(gap <= limit for gap in gaps.values())  # NaN never agrees
        differences = [
            {"result": key, "from the CPU's float64": f"{x:.0e}", "limit": f"{limit:.0e}"}
            for key, x in gaps.items()
        ]
        times = [
            {"scenarios": key, "this device": duration(x), "the CPU": duration(host["times"][key])}
            | {"times as fast": figure(host["times"][key] / x)}
            for key, x in own["times"].items()
        ]
        heading = f"## {own['device']}, in {precision}, with JAX {jax.__version__}"
        print(heading, "", *markdown(differences), "", *markdown(times), "", sep="\n", flush=True)
    return agrees


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, default=10_000, help="scenarios in the largest batch")
    parser.add_argument("--measure", choices=LIMITS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measured(options.measure, max(options.most, 1))))
    elif not report(options.most):
        sys.exit("some results differ from the CPU's by more than their limit")
