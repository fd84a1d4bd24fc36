"""The markets, trades and models that diffcdo's jobs share."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

import diffcdo as dc

MEASURES = (
    *("hedge_notional", "index_delta", "proportional_index_delta", "hedge_ratio"),
    *("expected_loss_delta", "index_gamma", "vega", "recovery", "ir01", "jump_to_default"),
    *("theta", "quote01"),
)
IG45_STRIKES = (0, 0.03, 0.07, 0.1, 0.15, 1)


def ig45(folder: Path) -> dc.Market:
    return dc.read_market(folder / "pool.csv", dc.DiscountCurve.flat(0.0335), date="2025-11-19")


def itraxx_s8() -> dc.Market:
    names, discount = files("diffcdo") / "data" / "stand-in-pool.csv", dc.DiscountCurve.flat(0.04)
    return dc.read_market(names, discount, date="2008-03-14", conventions="mid-period")


def stack(pool: dc.Pool, strikes: Any, maturity: str = "5Y", notional: float = 1) -> dc.Tranche:
    """The tranches between neighbouring strikes."""
    return dc.Tranche(pool, strikes[:-1], strikes[1:], maturity, coupon=0.01, notional=notional)


def stand_in_market(names: int) -> dc.Market:
    """Rising curves, with 5Y spreads that are lognormal about 90 bp, and recoveries of 40%."""
    levels = 0.009 * np.exp(0.7 * ndtri((np.arange(names) + 0.5) / names))
    spreads, labels = np.outer(levels, [0.8, 1, 1.1, 1.15]), [f"N{k}" for k in range(names)]
    quotes = dc.CdsQuotes(labels, ("3Y", "5Y", "7Y", "10Y"), spreads, 0.4, date="2025-11-19")
    return dc.bootstrap(quotes, dc.DiscountCurve.flat(0.03))


def stand_in_factor(spread: float) -> dc.DefaultIndicatorCopula:
    """Lognormal, on as many nodes as a fit has."""
    scores = np.linspace(-3, 4, 96)
    return dc.DefaultIndicatorCopula(["5Y", "7Y"], np.exp(np.outer([spread, spread - 0.1], scores)))


def three_factor_dic(market: dc.Market) -> dc.MultiFactorDIC:
    factors = {label: stand_in_factor(x) for label, x in (("a", 1.0), ("b", 1.2), ("c", 1.4))}
    labels = {name: "abc"[k % 3] for k, name in enumerate(market.names)}
    return dc.MultiFactorDIC(factors, labels, correlation=0.9)


def peng_and_kou() -> dc.ConditionalSurvival:
    """The paper's three factors, for iTraxx S8."""
    return dc.ConditionalSurvival(
        [
            dc.PolyaProcess(2.64515812, 0.00583919),
            dc.IntegratedCIR(0.12792013, 0.1, 1.34700857, 1.1411),
            dc.IntegratedCIR(0.00100369, 0.1, 7.40483282, 0.10650913),
        ]
    )
