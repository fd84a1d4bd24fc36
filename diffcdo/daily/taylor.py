"""One trade's change in value, from its Greeks on the first day.

With f(t) the value at a fraction t of the move, the change is f'(0) + f''(0) / 2. The Greeks give
f', and their change over a small part of the move gives f'', so no other program is needed.
"""

from typing import Any, NamedTuple

import numpy as np

from diffcdo.books.risk import greeks
from diffcdo.daily.days import Day
from diffcdo.daily.model_move import Arrays, ModelMove, arrays_of
from diffcdo.daily.path import MarketPath, basis_move, part_way
from diffcdo.daily.revaluation import PARTS, Revalued, Split, mark
from diffcdo.market.market import Market, after_defaults
from diffcdo.market.pool import defaulted_names
from diffcdo.numerics.arrays import BASIS_POINT, epsilon, on_host, replace
from diffcdo.products.base import Product
from diffcdo.risk.measures import Greeks

SECOND_ORDER = ("spread_gamma", "other_gamma")
_STEP = 0.01  # of the move, for f''. A simulation's Greeks are rough, so it takes the whole move


class Move(NamedTuple):
    """What changed. A basis that one day lacks has None, and is left unexplained."""

    path: MarketPath
    spreads_bp: np.ndarray  # [name, tenor]
    rates_bp: np.ndarray  # [knot]
    recoveries: np.ndarray  # [name]
    basis: np.ndarray | None
    model: ModelMove
    nudged: dict[float, Market]  # the markets part of the way along, once they are needed

    @classmethod
    def of(cls, before: Day, after: Day, path: MarketPath) -> "Move":
        start, end = path.start, path.index_basis
        spreads = np.nan_to_num(path.new_spreads - path.old_spreads) / BASIS_POINT
        recoveries = np.subtract(*on_host((path.recoveries.recoveries, start.recoveries)))
        model = ModelMove.of(before, after)
        return cls(path, spreads, _rates_bp(start, end), recoveries, basis_move(path), model, {})


def without_greeks(full: Revalued) -> dict[str, float]:
    """Carry, coupons and trading are those of the revaluation, as theta is."""
    shared = {part: full.split.parts[part] for part in ("carry", "coupons", "trading")}
    return dict.fromkeys((*PARTS, *SECOND_ORDER), 0.0) | shared


def from_greeks(trades: tuple[Product, Product], before: Day, move: Move, full: Revalued) -> Split:
    """For a trade that the first day has."""
    trade, path, parts = trades[0], move.path, without_greeks(full)
    parts["defaults"] = _jumps(trade, before, path.defaults)
    if not full.lives:
        return Split(parts, np.zeros(len(move.recoveries)))
    old, new = (np.asarray(getattr(x, "volatility", 0.0), float) for x in trades)
    if len({getattr(x, "lognormal_in", None) for x in trades}) > 1:
        new = old  # a move from one kind of volatility to the other is left unexplained

    def risk_at(market: Market, fraction: float) -> Greeks:
        """With that fraction of the move in the basis, the model and the volatility."""
        if move.basis is not None and market.basis is not None:
            factors = on_host(market.basis.factors) + fraction * move.basis
            market = replace(market, basis=replace(market.basis, factors=factors))
        marked = trade.at_volatility(old + fraction * (new - old))
        return greeks(marked, market, move.model.at(fraction), engine=before.engine)

    def first_order(risk: Greeks, of_model: Arrays) -> dict[str, float]:
        return {
            "spreads": _dot(risk.cs01, move.spreads_bp),
            "index_basis": 0.0 if move.basis is None else _dot(risk._partials["basis"], move.basis),
            "model": sum(map(_dot, arrays_of(risk.model), of_model)),
            "volatility": _dot(risk.vega, new - old) if new != old else 0.0,
        }

    risk = risk_at(path.start, 0.0)
    parts |= (linear := first_order(risk, move.model.change))
    parts["rates"] = _dot(risk.ir01, move.rates_bp) if move.rates_bp.any() else 0.0
    parts["recoveries"] = _dot(risk.recovery, move.recoveries) if move.recoveries.any() else 0.0

    step = _STEP if risk._has_gamma and epsilon() < 1e-10 else 1.0
    if step not in move.nudged:
        move.nudged[step] = part_way(path, step)
    spreads_alone, ahead = (risk_at(move.nudged[step], t) for t in (0.0, step))
    spread_slope = _dot(spreads_alone.cs01, move.spreads_bp)
    parts["spread_gamma"] = (spread_slope - linear["spreads"]) / (2 * step)
    slope = sum(first_order(risk, move.model.velocity(0.0)).values())
    curvature = (sum(first_order(ahead, move.model.velocity(step)).values()) - slope) / step
    parts["other_gamma"] = slope + curvature / 2 - sum(linear.values()) - parts["spread_gamma"]
    cs01 = np.reshape(risk.cs01, move.spreads_bp.shape)
    return Split(parts, (cs01 * move.spreads_bp).sum(1))


def _jumps(trade: Product, before: Day, struck: Market) -> float:
    """The sum of the jumps to default, each by itself and at its realised recovery."""
    if struck.defaults is None:
        return 0.0
    recoveries = zip(struck.defaults.names, np.asarray(struck.defaults.recoveries), strict=True)
    new = [{name: x} for name, x in recoveries if name not in defaulted_names(before.market)]
    markets = [before.market, *(after_defaults(before.market, default) for default in new)]
    now, *worths = (mark(trade, before._replace(market=market)).worth for market in markets)
    return sum(worth - now for worth in worths)


def _dot(slopes: Any, move: np.ndarray) -> float:
    """What does not move adds nothing, even where its slope is NaN."""
    return float(np.where(move != 0, np.reshape(slopes, move.shape) * move, 0).sum())


def _rates_bp(start: Market, end: Market) -> Any:
    """The change in the zero rate at each knot of the first curve."""
    old, new = on_host((start.discount, end.discount))
    if old.times == new.times:
        return (new.rates - old.rates) / BASIS_POINT
    times = np.array(old.times)
    rates = -np.log(new.discount_factor(times)) / times
    return (rates - old.rates) / BASIS_POINT
