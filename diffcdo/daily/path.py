"""The markets that lead from one day's to another's, each with one more kind of input changed."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from diffcdo.errors import InputError
from diffcdo.market.dates import end_of
from diffcdo.market.market import Market, requoted, spreads_of, with_date
from diffcdo.market.pool import defaulted_names
from diffcdo.numerics.arrays import on_host, replace, take


class MarketPath(NamedTuple):
    """All have the first market's names. From `start` on, they are quoted as the second is."""

    defaults: Market  # the first, with the second's defaults
    start: Market  # the same curves on the second's contracts: where the Greeks are taken
    carry: Market  # on the second's date
    rates: Market
    recoveries: Market
    spreads: Market
    index_basis: Market
    old_spreads: Any  # [name, tenor]
    new_spreads: Any


def path_between(before: Market, after: Market) -> MarketPath:
    end, alive = _on_names(after, before.names), ~np.isin(before.names, [*defaulted_names(after)])
    contracts = tuple(end_of(tenor, after.date, after.conventions) for tenor in after.tenors)
    like = replace(end, date=before.date, tenors=contracts, discount=before.discount)
    new = spreads_of(replace(end, misses=None))
    old = np.where(alive[:, None], spreads_of(before, like), new)
    recoveries = np.where(alive, before.recoveries, end.recoveries)
    start = _solved(like, old, recoveries=recoveries, basis=before.basis)
    later = with_date(before, after.date)
    spreads = replace(end, basis=later.basis)
    carry = _solved(spreads, old, recoveries=recoveries, discount=later.discount)
    rates = _solved(spreads, old, recoveries=recoveries)
    defaults = replace(before, defaults=after.defaults)
    return MarketPath(defaults, start, carry, rates, _solved(spreads, old), spreads, end, old, new)


def part_way(path: MarketPath, fraction: float) -> Market:
    """The `start`, with its spreads moved by a fraction of their whole move."""
    return _solved(path.start, (1 - fraction) * path.old_spreads + fraction * path.new_spreads)


def _on_names(market: Market, names: tuple[str, ...]) -> Market:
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
