"""Options on a CDS index."""

import datetime as dt
from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, distinct_names, is_traced, listing, numbers
from diffcdo.choices import Side, Underlying
from diffcdo.market import dates
from diffcdo.market.dates import Conventions, DateLike
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import Pool, defaulted_names, require_plain
from diffcdo.market.quotes import RULES as QUOTE_RULES
from diffcdo.market.series import in_series, to_series
from diffcdo.numerics.arrays import take
from diffcdo.numerics.programs import is_tracing
from diffcdo.products.expiring import MarkedOption, require_before
from diffcdo.products.option_contract import OptionContract, require_convertible
from diffcdo.products.volatility import Volatility


class IndexOption(MarkedOption):
    """European options on a CDS index: one, or a row of them. Their model is a `Volatility`.

    A payer may buy protection at expiry, and a receiver sell it. Either then settles every default
    since the trade date. In the `Valuation`, `upfront` is the premium, as a fraction of the
    notional, and `par_spread` is the forward spread with front-end protection.

    Args:
        pool: the index on the trade date. Each default among its names counts as since then.
        expiry: a date; or a tenor like "3M", which is the third Wednesday of that month.
        maturity, coupon, series, conventions: those of the index.
        strike_spread: a quoted spread, as a fraction.
        strike_price: a clean price instead, with 1 for par.
        side: "payer" or "receiver".
        volatility: the option's own, for use beside another model in a book: a fraction a year, or
            a `Volatility`.
        volatility_of: "spread" or "price": what any volatility that does not say so itself is of.
            By default, what the option is struck on.
        upfront: the premium paid, as a fraction of the notional.
        upfront_amount: instead, the money that was paid. It is negative if it was received.
        notional: that of the trade date. It is negative for an option that is sold.
        recovery: that which goes with the index's quoted spread. By default the series', or else
            the mean of the names'.
        earlier_defaults: any of the pool's names that defaulted before the trade date.

    Examples:
        >>> options = dc.IndexOption(
        ...     pool, "3M", "5Y", strike_spread=0.02, side=["payer", "receiver"], coupon=0.01
        ... )
        >>> print(dc.price(options, market, 0.5).upfront.round(5))
        [0.01226 0.00518]
    """

    recovery: Float[Array, ""] | None

    def __init__(
        self,
        pool: Pool,
        expiry: DateLike | Iterable[DateLike],
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers,
        strike_spread: Numbers | None = None,
        strike_price: Numbers | None = None,
        side: Side | Iterable[Side] = "payer",
        volatility: Volatility | Numbers | None = None,
        volatility_of: Underlying | None = None,
        upfront: Numbers = 0.0,
        upfront_amount: Numbers | None = None,
        notional: Numbers = 1.0,
        recovery: Numbers | None = None,
        earlier_defaults: Iterable[str] = (),
        conventions: Conventions | None = None,
        series: str | None = None,
    ) -> None:
        require_plain(pool, "an index option")
        if (strike_spread is None) == (strike_price is None):
            raise InputError("give an index option exactly one of strike_spread and strike_price")
        self.pool = _without(pool, earlier_defaults)
        common = (maturity, coupon, upfront, notional, conventions)
        strike = {"strike_spread": strike_spread, "strike_price": strike_price}
        self.set_marked_terms(
            expiry, side, common, upfront_amount, strike, volatility, volatility_of
        )
        self.maturity, self.series = in_series(self.maturity, series), series
        recovery = to_series(series).recovery if recovery is None and series else recovery
        rule = QUOTE_RULES["recovery"]
        self.recovery = None if recovery is None else numbers("recovery", recovery, *rule, shape=())
        for first, last in zip(self.expiry, self.maturity, strict=True):
            if isinstance(first, dt.date) and isinstance(last, dt.date):
                require_before(first, last)

    def resolve(self, market: Market) -> OptionContract:
        if not {*self.pool.names} - {*defaulted_names(market)}:
            raise InputError("every name of the option's index has defaulted")
        contract = self.contract(OptionContract, market, self.recovery)
        if contract.volatility_of == "spread" and not (is_tracing() or is_traced((self, market))):
            curves = curves_of(market, layout_of(market))
            require_convertible(contract, curves.select(contract.rows))
        return contract


def _without(pool: Pool, names: Iterable[str]) -> Pool:
    if not (names := dates.listed(names)):
        return pool
    if unknown := [name for name in distinct_names(names) if name not in pool.names]:
        raise InputError(f"earlier_defaults has {listing(unknown)}, which the pool lacks")
    kept = np.flatnonzero(~np.isin(pool.names, names))
    return Pool([pool.names[k] for k in kept], take(pool.notionals, kept))
