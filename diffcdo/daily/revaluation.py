"""One trade's change in value, by pricing it in each market of a path."""

from typing import NamedTuple

import numpy as np

from diffcdo.daily.days import Day
from diffcdo.daily.path import MarketPath, ends_in, on_contracts
from diffcdo.daily.positions import Position
from diffcdo.market.market import Market
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import on_host, replace, take
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import priced
from diffcdo.pricing.problem import Problem
from diffcdo.products.base import Product
from diffcdo.products.valuation import Valuation

_STEPS = ("carry", "rates", "recoveries", "spreads", "index_basis")
PARTS = ("defaults", "coupons", *_STEPS, "model", "volatility", "trading")


class Split(NamedTuple):
    parts: dict[str, float]
    by_name: np.ndarray | None  # the part of the spreads, by the first market's names


class Revalued(NamedTuple):
    before: float
    after: float
    cash: float
    split: Split
    lives: bool  # whether the trade is still there on the second date


class Mark(NamedTuple):
    value: float  # clean, at the fair upfront
    worth: float  # that, with the losses paid so far
    outstanding: float
    pv: float  # after the trade's own upfront


def revalued(
    trades: tuple[Product, Product], days: tuple[Day, Day], path: MarketPath, by_name: bool
) -> Revalued:
    """`trades` are one trade, at each day's volatility."""
    (trade, remarked), (before, after) = trades, days
    if trade.payout(before.market) is not None:
        prepare(trade, *before[:3])  # which says why it cannot be priced
    first, struck = (mark(trade, before._replace(market=m)) for m in (before.market, path.defaults))
    years = trade.accrual(before.market, after.market.date).item()
    coupons = -_number(trade.notional) * struck.outstanding * _number(trade.coupon) * years
    parts = dict.fromkeys(PARTS, 0.0) | {"defaults": struck.worth - first.worth, "coupons": coupons}
    cash = coupons + parts["defaults"] - (struck.value - first.value)
    names = np.zeros(len(before.market.names)) if by_name else None
    if _has_ended(trade, after.market):
        split = Split(parts | {"carry": -struck.value}, names)
        return Revalued(first.value, 0.0, cash, split, lives=False)

    model = before.model_held_to(after.market.date)
    carried = before._replace(model=model and model.moved_to(after.market.date))
    steps = {step: (trade, carried._replace(market=getattr(path, step))) for step in _STEPS}
    steps |= {"model": (trade, after), "volatility": (remarked, after)}
    values = {step: mark(*given).value for step, given in steps.items()}
    parts |= zip(steps, np.diff([struck.value, *values.values()]).tolist(), strict=True)
    if by_name:
        names = _name_by_name(*steps["recoveries"], path.spreads)
    return Revalued(first.value, values["volatility"], cash, Split(parts, names), True)


def nothing_held(names: np.ndarray | None) -> Revalued:
    """Where a new trade starts from."""
    return Revalued(0.0, 0.0, 0.0, Split(dict.fromkeys(PARTS, 0.0), names), lives=False)


def traded(full: Revalued, position: Position) -> Revalued:
    """With the old terms closed, and any new ones opened, on the second day.

    A trade that is gone is closed at its mark, which earns nothing. New terms earn their pv, less
    that of any old ones. The rest of the change in clean value is what was paid, and so is cash.
    """
    value, trading = 0.0, 0.0
    if position.new is not None:
        trade, day, _ = position.new
        if position.old is None:
            prepare(trade, *day[:3])  # which says why, if it has ended already
        if not _has_ended(trade, day.market):
            value, _, _, trading = mark(trade, day)
        if position.old is not None and full.lives:
            trading -= mark(*position.old[1][:2]).pv
    split = full.split._replace(parts=full.split.parts | {"trading": trading})
    return full._replace(after=value, cash=full.cash + trading - (value - full.after), split=split)


def _has_ended(trade: Product, market: Market) -> bool:
    return trade.payout(market) is not None or trade.has_matured(market)


def mark(trade: Product, day: Day) -> Mark:
    if (payout := trade.payout(day.market)) is not None:
        return Mark(0.0, _number(trade.notional) * payout, 0.0, 0.0)
    problem = prepare(trade, *day[:3])
    values, _, worth = priced(problem)
    require_valid(day.model, values.pv)
    in_money = _number(trade.notional) * _number(worth)
    return Mark(_value(problem, values), in_money, *map(_number, (values.outstanding, values.pv)))


def _name_by_name(trade: Product, day: Day, moved: Market) -> np.ndarray:
    """Each name takes its new curve in turn, in the market's order, and keeps it."""
    ends = sorted({*ends_in(day.market), *ends_in(moved)})
    day, moved = day._replace(market=on_contracts(day.market, ends)), on_contracts(moved, ends)
    problem, changes = prepare(trade, *day[:3]), np.zeros(len(moved.names))
    rows, hazards = problem.contract.rows, on_host(problem.curves.hazards)
    new, value = take(moved.hazards, rows), _value(problem, priced(problem).values)
    for row in np.unique(rows[(new != hazards).any(1)]):
        hazards = np.where((rows == row)[:, None], new, hazards)
        step = replace(problem, curves=problem.curves._replace(hazards=hazards))
        value, last = _value(step, priced(step).values), value
        changes[row] = value - last
    return changes


def _value(problem: Problem, values: Valuation) -> float:
    """Without the trade's own upfront, which was agreed once and does not change."""
    factors = (problem.contract.notional, values.outstanding, values.upfront)
    return float(np.prod(list(map(_number, factors))))


def _number(x: object) -> float:
    return np.asarray(x, float).item()
