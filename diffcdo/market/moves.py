"""A market on another date, or with its quotes shocked. Either way it is bootstrapped again."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from diffcdo.checks import InputError, Numbers, numbers
from diffcdo.market.bootstrap import bootstrap
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Maturity, end_of, is_date, is_tenor, to_maturity
from diffcdo.market.labels import aligned, labels_of, near_name
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.quotes import CdsQuotes
from diffcdo.market.quoting import Levels, Quoting, quoting_of
from diffcdo.numerics.arrays import BASIS_POINT, library_for, on_device, on_host, take
from diffcdo.numerics.modules import replace
from diffcdo.numerics.programs import program
from diffcdo.numerics.sizes import filled, padded_names

Shock = Numbers | Mapping[str, Any]
_FINITE = (np.isfinite, "finite")


def spreads_of(market: Market, like: Market | None = None) -> Levels:
    """The par or quoted spreads that its curves imply, with NaN where it has no quote.

    Args:
        like: a market of the same names, whose tenors and way of quoting to use instead.
    """
    layout, like = layout_of(market), market if like is None else like
    quoting = quoting_of(like, layout).in_spreads()
    if like is not market:
        quoting = replace(quoting, schedules=_quote_schedules(market, like), misses=None)
    rows = filled(len(market.names), padded_names(len(market.names)))
    levels = _levels(quoting.select(rows), curves_of(market, layout).select(rows))
    return take(levels, slice(len(market.names)))


def _quote_schedules(market: Market, like: Market) -> Any:
    return layout_of(market).schedule(layout_of(like).knots, market.conventions)


@program
def _levels(quoting: Quoting, curves: Curves) -> Levels:
    return quoting.levels(curves)


def requoted(market: Market, spreads: Levels) -> Market:
    """The market with its hazards bootstrapped from these spreads, and all else as it is."""
    terms: Any = (market.names, market.tenors, spreads, market.recoveries)
    if market.coupons is None:
        quotes = CdsQuotes(*terms, date=market.date)
    else:
        quotes = CdsQuotes.from_quoted_spreads(*terms, coupons=market.coupons, date=market.date)
    best_fit = market.misses is not None
    solved = bootstrap(quotes, market.discount, conventions=market.conventions, best_fit=best_fit)
    kept = {"basis": market.basis, "defaults": market.defaults, "quoted_as": market.quoted_as}
    return replace(solved, **kept)


def moved(market: Market, date: dt.date, roll: bool) -> Market:
    """`Market.moved_to`."""
    redated = with_date(market, date, roll)
    live = [k for k, x in enumerate(redated.tenors) if end_of(x, date, market.conventions) > date]
    if not live:
        raise InputError(f"every CDS that the market is quoted on has matured by {date}")
    tenors = tuple(redated.tenors[k] for k in live)
    return requoted(replace(redated, tenors=tenors), spreads_of(market)[:, np.array(live)])


def with_date(market: Market, date: dt.date, roll: bool = False) -> Market:
    """Only the dates are changed, so the hazards no longer match the quotes."""

    def held(maturities: tuple[Maturity, ...]) -> tuple[Maturity, ...]:
        """A tenor that would come to another day is replaced by its date."""
        ends = [[end_of(x, day, market.conventions) for day in days] for x in maturities]
        pairs = zip(maturities, ends, strict=True)
        return tuple(x if roll or old == new else old for x, (old, new) in pairs)

    days, basis, discount = (market.date, date), market.basis, market.discount
    return replace(
        market,
        date=date,
        tenors=held(market.tenors),
        basis=basis and replace(basis, maturities=held(basis.maturities)),
        discount=discount if discount.date is None else replace(discount, date=date),
    )


def shocked(
    market: Market, bp: Shock, proportion: Shock, rates_bp: Numbers, recovery: Shock
) -> Market:
    """`Market.shocked`."""
    axes = (market.names, tuple(map(str, market.tenors)))
    added, scaled = _spelt_out("bp", bp, axes), _spelt_out("proportion", proportion, axes)
    rates, recoveries = on_host((market.discount.rates, market.recoveries))
    rise = on_host(numbers("rates_bp", rates_bp, *_FINITE, shape=rates.shape))
    discount = replace(market.discount, rates=on_device(rates + BASIS_POINT * rise))
    recoveries = recoveries + _spelt_out("recovery", recovery, axes[:1])
    spreads = spreads_of(market)
    xp = library_for((spreads, added, scaled))
    new = xp.nan_to_num(spreads) * (1 + scaled) + BASIS_POINT * added
    try:
        changed = replace(market, discount=discount, recoveries=recoveries)
        return requoted(changed, xp.where(xp.isnan(spreads), np.nan, new))
    except InputError as error:
        raise InputError(f"after the shock, {error}") from None


def _spelt_out(argument: str, shock: Shock, axes: Sequence[tuple[str, ...]]) -> Any:
    """A shock as an array with these axes. Whatever it does not mention gets 0."""
    shape = tuple(map(len, axes))
    if labels_of(shock) is None or getattr(shock, "ndim", 1) > 1:
        array = on_host(numbers(argument, aligned(argument, shock, axes), *_FINITE))
        if array.shape not in ((), shape, shape[:1], (1, *shape[1:])):
            raise InputError(
                f"{argument} has shape {array.shape}, but must be one number, a dict, or an array "
                f"of shape {' or '.join(map(str, dict.fromkeys([shape[:1], shape])))}"
            )
        array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
        return library_for(array).broadcast_to(array, shape)
    total = np.zeros(shape)
    for key, value in shock.items():  # type: ignore[union-attr]
        axis, place = _place(argument, str(key), axes)
        others = [labels for k, labels in enumerate(axes) if k != axis]
        part = _spelt_out(f"{argument}[{key!r}]", value, others)
        chosen = np.arange(shape[axis]) == place
        chosen = chosen.reshape([-1 if k == axis else 1 for k in range(len(shape))])
        total = total + chosen * library_for(part).expand_dims(part, axis)
    return total


def _place(argument: str, key: str, axes: Sequence[tuple[str, ...]]) -> tuple[int, int]:
    """The axis that has this name or tenor, and its place there."""
    spelt = str(to_maturity(key)) if is_tenor(key) or is_date(key) else key
    for label in (key, spelt):
        for axis, labels in enumerate(axes):
            if label in labels:
                return axis, labels.index(label)
    near = near_name(key, [label for labels in axes for label in labels])
    hint = f", though there is {near!r}" if near else ""
    raise InputError(f"{argument} has {key!r}, but the market has no such place for it{hint}")
