"""Quotes and correlations that jump from one date of a history to the next.

With m the median move of the log of the names' spreads, which stands for the market's:

    a spread s jumps if         |Δ log s - m| > limit (1 + |m| / LARGE_MOVE)
    a correlation rho jumps if  |Δ rho|       > limit (1 + |m| / LARGE_MOVE)

It must do so from each of the two dates before, so that the way back from an odd value is no jump.
A date whose jump came straight back is passed over.
"""

import datetime as dt
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from diffcdo.calibration.fit import Fit
from diffcdo.daily.gaps import Fill
from diffcdo.market.market import spreads_of
from diffcdo.numerics.arrays import BASIS_POINT, on_host
from diffcdo.pricing.prices import unchecked_price
from diffcdo.products.quotes import ExpectedLosses, index_rows, label, quote_label

Kind = Literal["index", "tranche", "correlation", "name"]
# Each is above the daily moves of CDX IG45 in nine days of late 2025, but for its bad marks.
LIMITS: dict[Kind, float] = {"index": 0.1, "tranche": 0.15, "correlation": 0.05, "name": 0.2}
LARGE_MOVE = 0.1  # of the market, at which the limits are doubled, since tranches are leveraged
LEAST_MOVE = 5 * BASIS_POINT  # below which a tight quote's move is noise


class Jump(NamedTuple):
    """Quotes are running spreads or expected losses, as fractions."""

    date: dt.date
    kind: Kind
    name: str  # like "5Y 3-7%", or "Alder 5Y"
    before: float
    value: float
    after: float | None  # on the next date that has it
    returns: bool  # whether that is nearer to `before` than to `value`, as after a bad mark


class Series(NamedTuple):
    kind: Kind
    name: str
    tenor: str | None = None  # of a name's CDS, whose market is the names at that tenor


Levels = dict[Series, float]


def jumps_in(fits: Sequence[Fit], fills: Collection[Fill]) -> list[Jump]:
    """In order of date, and then of kind. Quotes that were carried forward take no part."""
    if len(fits) < 2:
        return []
    stale = {(fill.date, fill.name) for fill in fills}
    days = {x.market.date: _quotes(x) | _correlations(x) | _names(x, stale) for x in fits}

    @functools.cache
    def market_move(first: dt.date, second: dt.date, tenor: str | None) -> float:
        old, new = days[first], days[second]
        shared = (x for x in old if x in new and x.kind == "name" and tenor in (None, x.tenor))
        return float(np.median([np.log(new[x] / old[x]) for x in shared] or [0.0]))

    found: list[Jump] = []
    for series in dict.fromkeys(series for levels in days.values() for series in levels):
        values = {day: levels[series] for day, levels in days.items() if series in levels}
        found += jumps_of(series, values, functools.partial(market_move, tenor=series.tenor))
    return sorted(found, key=lambda jump: (jump.date, [*LIMITS].index(jump.kind)))


def jumps_of(
    series: Series, values: dict[dt.date, float], market_move: Callable[..., float]
) -> Iterator[Jump]:
    def size(first: dt.date, second: dt.date) -> float:
        """Of the move, as a multiple of what is allowed."""
        old, new, market = values[first], values[second], market_move(first, second)
        move = new - old if series.kind == "correlation" else np.log(new / old) - market
        return float(abs(move) / (LIMITS[series.kind] * (1 + abs(market) / LARGE_MOVE)))

    first, *days = values
    sound = [first]
    name = f"{series.name} {series.tenor}" if series.tenor else series.name
    for k, day in enumerate(days):
        last, returns = sound[-1], False
        if all(size(x, day) > 1 and abs(values[day] - values[x]) > LEAST_MOVE for x in sound[-2:]):
            later = days[k + 1] if k + 1 < len(days) else None
            returns = later is not None and size(last, later) < size(day, later)
            after = None if later is None else values[later]
            yield Jump(day, series.kind, name, values[last], values[day], after, returns)
        if not returns:
            sound.append(day)


def _quotes(fit: Fit) -> Levels:
    """An upfront is turned into running spread by the fit's own annuity."""
    quotes = fit.quotes
    if isinstance(quotes, ExpectedLosses):
        levels = on_host(quotes.losses)
    else:
        values = unchecked_price(quotes.tranches, fit.market, fit.model, fit.engine)
        running, upfront, annuity = on_host((quotes.running, quotes.upfront, values.annuity))
        levels = running + upfront / annuity
    kinds: list[Kind] = ["index" if whole else "tranche" for whole in index_rows(quotes)]
    rows = enumerate(zip(kinds, levels.tolist(), strict=True))
    return {Series(kind, quote_label(quotes, k)): x for k, (kind, x) in rows if x > 0}


def _correlations(fit: Fit) -> Levels:
    """Of a fit that converged: its one correlation, or its base correlations that were quoted."""
    found, quoted = {}, set(zip(fit.quotes.maturity, fit.quotes.detach, strict=True))
    for each in fit.model.correlation_parameters() if fit.converged else ():
        values = np.asarray(each.of(fit.model))
        if each.role == "correlation":
            found["all names"] = values.item()
        elif each.role == "skew":
            surface = each.owner(fit.model)
            nodes = [(end, strike) for end in surface.maturities for strike in surface.strikes]
            pairs = zip(nodes, values.ravel().tolist(), strict=True)
            found |= {label(end, 0, k): x for (end, k), x in pairs if (end, k) in quoted}
    return {Series("correlation", name): x for name, x in found.items()}


def _names(fit: Fit, stale: Collection[tuple[dt.date, str]]) -> Levels:
    market = fit.market
    return {
        Series("name", name, str(tenor)): spread
        for name, row in zip(market.names, on_host(spreads_of(market)).tolist(), strict=True)
        for tenor, spread in zip(market.tenors, row, strict=True)
        if spread > 0 and (market.date, name) not in stale
    }
