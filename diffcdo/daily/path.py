"""The markets that lead from one day's to another's, each with one more kind of input changed.

The two days may be quoted on different contracts, as at a roll. Each quote stays with its own
contract until the step for `spreads`, so a change of contracts is part of that step alone.
"""

import bisect
import datetime as dt
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffcdo.errors import InputError
from diffcdo.market.basis import IndexBasis
from diffcdo.market.dates import Maturity, end_of
from diffcdo.market.market import Market, requoted, spreads_of, with_date
from diffcdo.market.pool import defaulted_names
from diffcdo.numerics.arrays import on_host, replace, take


class MarketPath(NamedTuple):
    """All have the first market's names.

    Hazards are flat between a day's contracts, so quotes on both days' contracts together give
    either day's curves exactly. The Greeks and the move in spreads are on those.
    """

    defaults: Market  # the first, with the second's defaults
    start: Market  # the same curves on both days' contracts: where the Greeks are taken
    carry: Market  # on the second's date, as `moved_to` gives it
    rates: Market
    recoveries: Market
    spreads: Market  # the second's curves
    index_basis: Market
    old_spreads: Any  # [name, contract]
    new_spreads: Any


def path_between(before: Market, after: Market) -> MarketPath:
    end, alive = on_names(after, before.names), ~np.isin(before.names, [*defaulted_names(after)])
    defaults = replace(before, defaults=after.defaults)
    first = replace(defaults, misses=None)  # so its quotes are those that its curves imply
    later = with_date(first, after.date)
    ends = sorted({day for x in (first, end) for day in ends_in(x) if day > after.date})
    own, others = _quoted_on(first, ends), _quoted_on(end, ends)

    def on_both(market: Market) -> Market:
        return replace(on_contracts(market, ends), quoted=(own | others).astype(float))

    old = on_host(spreads_of(first, on_both(first)))
    start = _solved(on_both(first), old, basis=_split_basis(first, end))

    # A name whose contracts have all matured takes the second day's, at its first curve's spreads.
    kept = np.where(own.any(1, keepdims=True), own, others)
    columns = np.flatnonzero(kept.any(0) | np.array([day in ends_in(first) for day in ends]))
    held = np.where(kept, old, np.nan)[:, columns]
    carry = _solved(later, held, tenors=_labels(later, [ends[k] for k in columns]))
    rates = _solved(carry, held, discount=end.discount)
    recoveries = _solved(rates, held, recoveries=np.where(alive, end.recoveries, first.recoveries))

    was, now = (on_host(spreads_of(x, on_both(recoveries))) for x in (recoveries, end))
    new = old + np.where(alive[:, None], now - was, 0)
    spreads = replace(end, basis=later.basis)
    return MarketPath(defaults, start, carry, rates, recoveries, spreads, end, old, new)


def part_way(path: MarketPath, fraction: float) -> Market:
    """The `start`, with its spreads moved by a fraction of their whole move."""
    return _solved(path.start, (1 - fraction) * path.old_spreads + fraction * path.new_spreads)


def ends_in(market: Market, maturities: Iterable[Maturity] | None = None) -> list[dt.date]:
    """The days that these maturities come to, or else the market's own tenors."""
    maturities = market.tenors if maturities is None else maturities
    return [end_of(x, market.date, market.conventions) for x in maturities]


def on_contracts(market: Market, ends: Sequence[dt.date]) -> Market:
    """The same curves, with a hazard up to each of these days, among which are its own."""
    hazards = _held_until(market.hazards, ends_in(market), ends)
    quoted = _quoted_on(market, ends).astype(float)
    tenors = _labels(market, ends)
    return replace(market, tenors=tenors, hazards=hazards, quoted=quoted, misses=None)


def basis_move(path: MarketPath) -> np.ndarray | None:
    """In each factor of the `start`. It is None unless each day has the basis of one index."""
    start, end = path.start, path.index_basis
    if start.basis is None or end.basis is None:
        return None
    if max(start.basis.factors.ndim, end.basis.factors.ndim) > 1:
        return None
    ends = ends_in(start, start.basis.maturities)
    # Beyond the last day but one, both days' factors are their last.
    own, wanted = ends_in(end, end.basis.maturities), [*ends[:-1], dt.date.max]
    return _held_until(end.basis.factors, own, wanted) - on_host(start.basis.factors)


def _split_basis(first: Market, second: Market) -> IndexBasis | None:
    """The first day's basis, with a step wherever either day's has one."""
    if first.basis is None or second.basis is None:
        return first.basis
    own, others = ends_in(first, first.basis.maturities), ends_in(second, second.basis.maturities)
    if set(others[:-1]) <= set(own[:-1]):
        return first.basis
    ends = [*sorted({*own[:-1], *others[:-1]}), max(own[-1], others[-1])]
    factors = _held_until(first.basis.factors, own, ends)
    return replace(first.basis, factors=factors, maturities=tuple(ends))


def _held_until(values: Any, own: list[dt.date], ends: Sequence[dt.date]) -> np.ndarray:
    """Values that each hold up to their `own` day, and the last for ever, up to other days."""
    return on_host(values)[..., [bisect.bisect_left(own[:-1], day) for day in ends]]


def _labels(market: Market, ends: Sequence[dt.date]) -> tuple[Maturity, ...]:
    """Each day as the market's own tenor for it, if it has one."""
    tenors = dict(zip(ends_in(market), market.tenors, strict=True))
    return tuple(tenors.get(day, day) for day in ends)


def _quoted_on(market: Market, ends: Sequence[dt.date]) -> np.ndarray:
    """[name, end]: true where the market has a quote."""
    same = np.array([[own == day for day in ends] for own in ends_in(market)])
    return np.asarray(market.quoted) @ same > 0


def on_names(market: Market, names: tuple[str, ...]) -> Market:
    """A name that has defaulted needs no curve, so its row repeats that of one that is alive."""
    dead = set(defaulted_names(market))
    place = {name: k for k, name in enumerate(market.names) if name not in dead}
    if not place:
        raise InputError(f"every name has defaulted by {market.date}")
    rows = np.array([place.get(name, min(place.values())) for name in names])
    fields = ("hazards", "recoveries", "quoted", "coupons", "misses")
    return replace(market, names=names, **take({k: getattr(market, k) for k in fields}, rows))


def _solved(market: Market, spreads: Any, **changes: Any) -> Market:
    """These markets are only steps, so one may come as near as it can to a quote out of reach."""
    quoted_as = "par-spread" if market.coupons is None else "quoted-spread"
    market = replace(market, misses=None, quoted_as=quoted_as, **changes)
    try:
        return requoted(market, spreads)
    except InputError:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the best fit misses")
            return requoted(replace(market, misses=on_host(market.quoted)), spreads)
