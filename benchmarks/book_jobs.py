"""diffcdo's jobs on a desk's whole book. `jobs.py` runs them."""

from pathlib import Path
from typing import Any

import numpy as np
from inputs import MEASURES, stand_in_market
from stopwatch import Stopwatch

import diffcdo as dc

ONE_TRANCHE = "one {} tranche, from nothing"
MATURITIES = ("2028-12-20", "2030-12-20")
# Of every 20 trades.
KINDS = (*["index"] * 8, *["bespoke"] * 2, *["CDS"] * 7, *["CDS index"] * 2, "option")


def fitted_indices(market: dc.Market, count: int) -> dict[str, Any]:
    """Stand-ins for investment grade and high yield, each with a mapping from it."""
    indices = {
        "ig": (market.names[:125], [0, 0.03, 0.07, 0.1, 0.15], [0.45, 0.55, 0.6, 0.7]),
        "hy": (market.names[125:], [0, 0.05, 0.1, 0.15, 0.25], [0.4, 0.45, 0.5, 0.6]),
    }
    models = {}
    for name, (names, strikes, skew) in list(indices.items())[:count]:
        pool, surface = dc.Pool(names), dc.BaseCorrelation(strikes[1:], "5Y", skew)
        terms = [
            (a, d, x)
            for x in MATURITIES
            for a, d in zip([*strikes[:-1], 0], [*strikes[1:], 1], strict=True)
        ]
        attach, detach, ends = zip(*terms, strict=True)
        marks = dc.price(dc.Tranche(pool, attach, detach, ends), market, surface).par_spread
        quotes = dc.TrancheQuotes(pool, attach, detach, ends, running=0.98 * np.asarray(marks))
        fit = models[name] = dc.calibrate(dc.BaseCorrelation(), quotes, market)
        assert fit.converged, fit.message
        models[f"{name} bespoke"] = (fit.market.basis, dc.MappedBaseCorrelation(fit))
    return models


def mixed_book(models: dict[str, Any], kinds: Any) -> dc.Book:
    rng, trades, tags = np.random.default_rng(0), {}, {}
    indices = [name for name, model in models.items() if isinstance(model, dc.Fit)]
    for k, kind in enumerate(kinds):
        index, end = str(rng.choice(indices)), str(rng.choice(MATURITIES))
        pool, attach = models[index].quotes.pool, rng.uniform(0, 0.1)
        terms = {"coupon": 0.01, "notional": rng.normal(0, 1e7)}
        if kind == "bespoke":
            size = rng.integers(80, len(pool.names))
            pool, index = dc.Pool(rng.choice(pool.names, size, replace=False)), f"{index} bespoke"
        if kind in ("index", "bespoke"):
            trade = dc.Tranche(pool, attach, attach + rng.uniform(0.02, 0.06), end, **terms)
        elif kind == "CDS":
            trade = dc.Cds(rng.choice(pool.names), end, **terms)
        elif kind == "CDS index":
            trade = dc.CdsIndex(pool, end, **terms)
        else:
            trade = dc.IndexOption(pool, "3M", end, strike_spread=0.01, volatility=0.5, **terms)
        trades[str(k)], tags[str(k)] = trade, {"model": index}
    return dc.Book(trades, tags=tags)


def every_measure(book: dc.Book, market: dc.Market, models: dict[str, Any]) -> dict[str, Any]:
    risk = dc.greeks(book, market, models)
    assert not risk.errors, risk.errors
    return {name: getattr(risk, name) for name in ("values", "cs01", "correlation", *MEASURES)}


def from_nothing(kinds: Any, indices: int) -> tuple[dc.Market, dict[str, Any], dict[str, Any]]:
    models = fitted_indices(market := stand_in_market(225), indices)
    return market, models, every_measure(mixed_book(models, kinds), market, models)


def one_tranche(watch: Stopwatch, _: Path, kind: str) -> None:
    watch.once(ONE_TRANCHE.format(kind), lambda: from_nothing([kind], 1))


def desk(watch: Stopwatch, _: Path, count: str) -> None:
    kinds = np.resize(KINDS, int(count))
    cold, warm = (f"{len(kinds):,} trades, {when}" for when in ("from nothing", "again"))
    market, models, results = watch.once(cold, lambda: from_nothing(kinds, 2))
    watch.against(ONE_TRANCHE.format("index"))
    watch.keep("cs01", results["cs01"].sum(0))
    book, larger = (mixed_book(models, x) for x in (kinds, np.tile(kinds, 10)))
    watch.once(warm, lambda: every_measure(book, market, models))
    watch.once(f"{len(larger.ids):,} trades", lambda: every_measure(larger, market, models))
    watch.against(warm)
