"""Hedges an equity tranche with the index along Conditional Survival's paths, on stand-in names.

The hedge has the tranche's total CS01. It is struck once, or again on each path every half year.
"""

import jax
import numpy as np

import diffcdo as dc

jax.config.update("jax_enable_x64", True)

names, paths, end = [f"Stand-in {i}" for i in range(30)], 100, "2028-12-20"
hazards, discount = np.linspace(0.005, 0.03, 30), dc.DiscountCurve.flat(0.03)
market = dc.Market.from_hazards(names, hazards, 0.4, discount, date="2025-11-19")
model, pool = dc.ConditionalSurvival([dc.PolyaProcess(0.8, 0.08)]), dc.Pool(names)
equity = dc.Tranche(pool, 0, 0.1, end, coupon=0.05, notional=-10e6)
index = dc.CdsIndex(pool, end, coupon=0.01)

dates = ["2025-11-19", "2026-06-20", "2026-12-20", "2027-06-20"]
book = dc.Book({"equity": equity, "index": index})
future = dc.future_values(book, market, model, dates, key=jax.random.key(0), paths=paths)
gains = np.diff(future.values + future.paid, axis=1)  # [path, step, trade]


def hedge_notional(path: int, date: int) -> float:
    later, restarted = future.on_path(path, date)
    own, hedge = (dc.greeks(trade, later, restarted).cs01.sum() for trade in (equity, index))
    return float(-own / hedge)


first = hedge_notional(0, 0)  # every path starts from today
notionals = np.array([[first, hedge_notional(k, 1), hedge_notional(k, 2)] for k in range(paths)])
print(f"Index protection today: {first:,.0f}")
print("P&L over a year and a half: its standard deviation, and the worst path's")
for label, held in {"no hedge": 0, "struck once": first, "struck again": notionals}.items():
    pnl = (gains[..., 0] + held * gains[..., 1]).sum(1)
    print(f"{label:>13}: {pnl.std():12,.0f} {pnl.min():12,.0f}")
