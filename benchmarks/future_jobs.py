"""diffcdo's jobs on Conditional Survival's paths. `jobs.py` runs them."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from inputs import itraxx_s8, peng_and_kou, stack
from stopwatch import Stopwatch

import diffcdo as dc

STRIKES, END, LATER = [0, 0.03, 0.06, 0.09, 0.12, 0.22], "2012-12-20", "2010-03-20"
PATHS, SAMPLE = 4096, 256
EACH, ALL = f"`price` on each of {PATHS:,} paths", f"`future_values` of {PATHS:,}"


def inputs() -> tuple[dc.Tranche, dc.Market, dc.ConditionalSurvival]:
    market = itraxx_s8()
    return stack(dc.Pool(market.names), STRIKES, END), market, peng_and_kou()


def simulated(given: Any, paths: int) -> dc.FutureValues:
    return dc.future_values(*given, LATER, key=jax.random.key(0), paths=paths)


def each_path(watch: Stopwatch, _: Path) -> None:
    """A sample of the paths, whose markets and models are made beforehand, and are not timed."""
    found = simulated(inputs(), SAMPLE)
    settings = [found.on_path(path, 0) for path in range(SAMPLE)]

    def prices() -> np.ndarray:
        values = (dc.price(found.trades, *setting) for setting in settings)
        return np.array([x.outstanding * x.upfront for x in values])

    exact = watch.warm(EACH, prices, scale=PATHS / SAMPLE) * np.asarray(found.discount_factors[0])
    gaps = 1e4 * (np.asarray(found.values[:, 0]) - exact)
    bias, size = np.abs(gaps.mean(0)).max(), np.sqrt((gaps**2).mean(0)).max()
    watch.note(f"`future_values` differs by {bias:.1f} bp on average, and {size:.1f} bp RMS")


def future(watch: Stopwatch, _: Path) -> None:
    given = inputs()
    watch.once(f"a first {ALL}", lambda: simulated(given, PATHS))
    watch.against(EACH)
    watch.keep("values", watch.once(ALL, lambda: simulated(given, PATHS)).values.mean(0))
    watch.against(EACH)
    watch.once(f"`future_values` of {4 * PATHS:,}", lambda: simulated(given, 4 * PATHS))
    watch.against(ALL)


def tranche_options(watch: Stopwatch, _: Path) -> None:
    trades, market, model = inputs()
    option = dc.TrancheOption(dc.Tranche(trades.pool, 0.03, 0.06, END, coupon=0.05), "1Y")
    watch.once("a first `price` of a tranche option", lambda: dc.price(option, market, model))
    value = watch.once("its `price` again", lambda: dc.price(option, market, model))
    watch.note(f"a standard error of {value.standard_error.pv / value.pv:.1%}")
    risk = watch.once("its first `greeks`", lambda: dc.greeks(option, market, model))
    watch.note(f"{risk.standard_error.total_cs01 / risk.cs01.sum():.1%}, for the total CS01")
