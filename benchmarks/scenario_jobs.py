"""diffcdo's jobs on many scenarios, and on a pool of loans. `jobs.py` runs them."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from inputs import IG45_STRIKES, ig45, stack
from stopwatch import Stopwatch

import diffcdo as dc

LOOP, STRESS = "a Python loop over 1,000", "`stress` of 1,000"
MODEL = dc.GaussianCopula(0.5)


def moves(count: int) -> np.ndarray:
    """Each scenario moves every name's spreads by a common proportion, and by one of its own."""
    rng = np.random.default_rng(0)
    return np.expm1(rng.normal(0, 0.15, (count, 1)) + rng.normal(0, 0.05, (count, 125)))


def inputs(folder: Path) -> tuple[dc.Tranche, dc.Market]:
    market = ig45(folder)
    return stack(dc.Pool(market.names), IG45_STRIKES), market


def value(trades: dc.Tranche, market: dc.Market, move: Any) -> jax.Array:
    return dc.price(trades, market.shocked(proportion=move), MODEL).pv


def stress(trades: dc.Tranche, market: dc.Market, count: int) -> jax.Array:
    return dc.stress(trades, market, MODEL, proportion=moves(count)).pnl


def batches(watch: Stopwatch, folder: Path) -> None:
    one = partial(value, *inputs(folder))
    watch.once("a first scenario, by `price`", lambda: one(moves(1)[0]))
    looped = watch.once(LOOP, lambda: np.array([one(move) for move in moves(1000)]))
    batch = jax.jit(jax.vmap(one))
    batched = watch.warm("`vmap` over 1,000", lambda: batch(moves(1000)))
    assert abs(batched - looped).max() < 1e-12
    watch.against(LOOP)


def scenarios(watch: Stopwatch, folder: Path) -> None:
    trades, market = inputs(folder)
    watch.once(f"a first {STRESS}", lambda: stress(trades, market, 1000))
    watch.keep("pnl", watch.once(STRESS, lambda: stress(trades, market, 1000))[:10])
    watch.against(LOOP)
    watch.once("`stress` of 10,000", lambda: stress(trades, market, 10_000))
    watch.against(STRESS)


def loans(watch: Stopwatch, folder: Path, job: str = "distribution") -> None:
    path, options = folder / "loan-tape.csv", dc.ReadOptions(units={"pd": "fraction"})
    with warnings.catch_warnings(action="ignore"):  # of the columns that are not used
        pool = dc.read_pool(path, options=options)
        market = dc.read_market(path, dc.DiscountCurve.flat(0), date="2025-11-19", options=options)
    given = (pool, market, dc.GaussianCopula(0.2), "1Y")
    if job == "distribution":
        found = watch.once("`loss_distribution`", lambda: dc.loss_distribution(*given))
        watch.keep("shortfall", found.expected_shortfall([0.99]))
    else:
        watch.once("`shortfall_contributions`", lambda: dc.shortfall_contributions(*given))
