"""What a set of quotes allows, under any model.

That bounds the values of other tranches, and tells whether a fit's miss lies in the quotes, in a
fixed recovery, or only in the model.
"""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.fit import Fit
from diffcdo.calibration.index import adjust_to_index
from diffcdo.calibration.loss_processes import Band, Linear, LossProcesses
from diffcdo.checks import InputError, Numbers, is_traced, numbers, require_type, warn_of_float32
from diffcdo.choices import Recoveries, choice
from diffcdo.display import Shown
from diffcdo.market.market import Market
from diffcdo.numerics.arrays import on_device
from diffcdo.numerics.programs import is_tracing
from diffcdo.products.quotes import TrancheQuotes, check_quotes, index_rows, quote_label
from diffcdo.products.tranche import Tranche, require_spot
from diffcdo.wording import worded

_MOST_ROUNDS = 30
_ROUNDINGS_BP = (0.01, 0.03, 0.1, 0.3, 1)  # by which mid quotes may be missed, if they must be


class PriceBounds(Shown):
    """The least and the greatest that each trade can be worth.

    Attributes:
        lower, upper: of `Valuation.upfront`, with the trade's own coupon.
        lower_spread, upper_spread: of `Valuation.par_spread`.
    """

    lower: Float[Array, "*trade"]
    upper: Float[Array, "*trade"]
    lower_spread: Float[Array, "*trade"]
    upper_spread: Float[Array, "*trade"]


def price_bounds(
    trades: Tranche,
    quotes: TrancheQuotes,
    market: Market,
    *,
    recoveries: Recoveries = "any",
    tolerance: Numbers | None = None,
) -> PriceBounds:
    """The range of each tranche's value over all the loss processes that fit the quotes, within any
    bid-ask. The names are first adjusted to any index quotes. Quotes that conflict are named.

    It solves linear programs on the host, so has no derivatives, and cannot run under `jit`.

    Args:
        trades: on the quotes' own pool.
        quotes: the market's prices of index tranches.
        market: the names' curves and recoveries, with discounting.
        recoveries: "fixed" at the market's, or "any" that keep each name's expected loss.
        tolerance: by how much each quote may be missed, as running spread, in place of any bid-ask.
            Quotes with no bid-ask are by default met exactly. If no process can do that, they are
            met as nearly as one can, up to 1 bp, with a warning.

    Returns:
        The `lower` and `upper` upfronts, and the `lower_spread` and `upper_spread`, as fractions in
        the shape of the trades.

    Examples:
        >>> found = dc.price_bounds(tranches, quotes, market)
        >>> print(found.lower.round(3), found.upper.round(3))
        [ 0.207 -0.081] [0.502 0.192]
    """
    require_spot(trades, "a price bound")
    require_type("quotes", quotes, TrancheQuotes, "TrancheQuotes")
    choice("recoveries", recoveries, Recoveries)
    if is_tracing() or is_traced((trades, quotes, market)):
        raise InputError("price_bounds runs on the host, so not under jit, vmap or grad")
    if tolerance is not None:
        rule, shape = "from 0 to below 1 (1 bp is 0.0001)", (len(quotes.attach),)
        tolerance = numbers("tolerance", tolerance, lambda t: (t >= 0) & (t < 1), rule, shape=shape)
    _require_same_pool(trades, quotes)
    check_quotes(quotes, market)
    warn_of_float32()
    index = index_rows(quotes)
    market = adjust_to_index(market, quotes) if index.any() else market
    processes = LossProcesses([quotes.tranches, trades], market, recoveries)
    rows = np.flatnonzero(~index).tolist()
    if tolerance is None and quotes.bid_ask is None:
        tolerance = _least_rounding(processes, quotes, rows)
    band = Band.of(quotes, tolerance)
    if conflict := processes.conflict(band, rows):
        at = " at fixed recovery" if recoveries == "fixed" else ""
        raise InputError(
            f"no loss process fits these quotes{at}: {in_conflict(quotes, conflict)}. "
            f"{worded('`tolerance`', '--tolerance-bp')} lets each be missed by so much"
        )
    limits, legs = band.limits(processes.legs[0], rows), processes.legs[1]

    def least(objective: np.ndarray) -> Any:
        return processes.least(objective, limits)

    def ends(upfront: Linear, protection: Linear, annuity: Linear) -> list[float]:
        upfronts = [upfront @ least(side * upfront) for side in (1, -1)]
        spreads = [side * _least_ratio(least, side * protection, annuity) for side in (1, -1)]
        return upfronts + spreads

    found = np.array(list(map(ends, legs.upfronts(trades.coupon), *legs)))
    found *= processes.alive[1][:, None]
    return PriceBounds(*on_device([x.reshape(trades.coupon.shape) for x in found.T]))


def _least_rounding(processes: LossProcesses, quotes: TrancheQuotes, rows: list[int]) -> float:
    """Tranches that cover the pool must add up to it, which real mid quotes do only nearly."""
    if processes.fit(Band.of(quotes), rows):
        return 0.0
    for room in _ROUNDINGS_BP:
        if processes.fit(Band.of(quotes, room / 1e4), rows):
            missed = f"each may be missed by {room:g} bp"
            warnings.warn(f"no loss process fits these quotes exactly, so {missed}", stacklevel=3)
            break
    return room / 1e4


def _least_ratio(least: Any, above: Linear, below: Linear) -> float:
    """Of two linear functions, of which the second is positive: Dinkelbach's method."""
    ratio = np.inf
    for _ in range(_MOST_ROUNDS):
        point = least(above - (ratio if ratio < np.inf else 0) * below)
        ratio, last = (above @ point) / max(below @ point, 1e-12), ratio
        if ratio > last - 1e-12:
            break
    return min(ratio, last)


def _require_same_pool(trades: Tranche, quotes: TrancheQuotes) -> None:
    def shares(pool: Any) -> dict[str, float]:
        notionals = np.asarray(pool.notionals, float)
        return dict(zip(pool.names, np.round(notionals / notionals.sum(), 9), strict=True))

    if trades.pool.parts or shares(trades.pool) != shares(quotes.pool):
        raise InputError("quotes bound only tranches of their own pool, with the same notionals")
    if trades.fixed_recovery is not None:
        raise InputError("quotes at the market's recoveries do not bound a fixed-recovery tranche")


def why_missed(fit: Fit, *, as_quoted: bool, short: bool = False) -> str | None:
    """If the tolerances are the default ones, a bid-ask is taken `as_quoted`. The model is not
    blamed for a search that stopped `short` of a minimum."""
    quotes, tolerances = fit.quotes, np.asarray(fit.tolerances)
    if is_tracing() or not isinstance(quotes, TrancheQuotes) or np.isnan(tolerances).any():
        return None
    if (np.abs(fit.residuals) <= tolerances).all():
        return None
    as_quoted &= quotes.bid_ask is not None and fit.model.fitting().within_bid_ask
    band = Band.of(quotes, None if as_quoted else tolerances)
    rows = np.flatnonzero(np.isfinite(tolerances)).tolist()

    def conflict(recoveries: Any) -> list[int]:
        return LossProcesses([quotes.tranches], fit.market, recoveries).conflict(band, rows)

    if found := conflict("any"):
        return f"no model could fit these quotes: {in_conflict(quotes, found)}"
    fits = "some loss process fits all these quotes"
    if fit.model.outline().stochastic_recovery:
        return f"{fits}, and this model may too" if short else f"only this model misses: {fits}"
    markdown = worded("recovery=MarkdownRecovery()", "--stochastic-recovery markdown")
    if found := conflict("fixed"):
        return (
            f"no model could fit these quotes at fixed recovery: {in_conflict(quotes, found)}. "
            f"One with a stochastic recovery could: give {markdown}"
        )
    if short:
        return f"{fits}, even at fixed recovery, and this model may too"
    return (
        f"only this model misses: {fits}, even at fixed recovery. Try another model, or {markdown}"
    )


def in_conflict(quotes: TrancheQuotes, rows: list[int]) -> str:
    *others, last = (quote_label(quotes, row) for row in rows)
    if not others:
        return f"{last} conflicts with the pool's expected loss"
    return f"{', '.join(others)} and {last} conflict, given the pool's expected loss"
