"""Options on a CDS index."""

import datetime as dt
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, distinct_names, is_traced, listing, numbers
from diffcdo.choices import Side, Underlying, choice
from diffcdo.core.payoff import Payoff
from diffcdo.market import dates
from diffcdo.market.dates import Conventions, DateLike, Maturity
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import Pool, defaulted_names, holdings_of, require_plain
from diffcdo.market.quotes import RULES as QUOTE_RULES
from diffcdo.market.series import in_series, to_series
from diffcdo.numerics.arrays import on_device, on_host, replace, take
from diffcdo.numerics.programs import is_tracing
from diffcdo.products.base import Product, as_typed
from diffcdo.products.option_contract import OptionContract, forward_schedules, require_convertible
from diffcdo.products.terms import RULES, as_listed
from diffcdo.products.volatility import (
    Volatility,
    expiry_date,
    is_volatility,
    looked_up,
    warn_if_unlike_a_price_s,
)
from diffcdo.wording import worded


class IndexOption(Product):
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

    pool: Pool
    strike_spread: Float[Array, "*trade"] | None
    strike_price: Float[Array, "*trade"] | None
    volatility: Float[Array, "*trade"] | Volatility | None  # the second only for a table
    recovery: Float[Array, ""] | None
    volatility_of: Underlying | None = eqx.field(static=True)
    expiry: tuple[Maturity, ...] = eqx.field(static=True)
    side: tuple[Side, ...] = eqx.field(static=True)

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
        expiries, by_expiry = as_listed(expiry, lambda x: dates.to_maturity(x, "expiry"))
        sides, by_side = as_listed(side, lambda x: choice("side", x, Side))
        of = None if volatility_of is None else choice("volatility_of", volatility_of, Underlying)
        table = None
        if isinstance(model := volatility, Volatility):
            table, volatility = (model, None) if model.expiry else (None, model.value)
            of = model.of or of
        given: Any = {"strike_spread": strike_spread, "strike_price": strike_price}
        given = {k: x for k, x in (given | {"volatility": volatility}).items() if x is not None}
        common = (maturity, coupon, upfront, notional, conventions)
        arrays = self.set_terms(
            *common, upfront_amount=upfront_amount, **given, expiry=by_expiry, side=by_side
        )
        own, count = dict(zip(given, arrays, strict=False)), len(self.maturity)
        self.strike_spread, self.strike_price = own.get("strike_spread"), own.get("strike_price")
        self.volatility, self.volatility_of = own.get("volatility", table), of
        self.maturity, self.series = in_series(self.maturity, series), series
        self.expiry, self.side = (x * (count // len(x)) for x in (expiries, sides))
        recovery = to_series(series).recovery if recovery is None and series else recovery
        rule = QUOTE_RULES["recovery"]
        self.recovery = None if recovery is None else numbers("recovery", recovery, *rule, shape=())
        for first, last in zip(self.expiry, self.maturity, strict=True):
            if isinstance(first, dt.date) and isinstance(last, dt.date):
                _require_before(first, last)

    def resolve(self, market: Market) -> OptionContract:
        if self.volatility is None:
            own = worded(
                "give one as its model, like 0.5, or its own",
                "give --volatility, or its volatility_pct",
            )
            raise InputError(f"an index option needs a volatility: {own}")
        dated, layout = self.on_dates(market), layout_of(market)
        spans = []
        for expiry, maturity in zip(dated.expiry, self.maturity, strict=True):
            assert isinstance(expiry, dt.date)
            conventions = self.conventions or market.conventions
            if expiry < market.date:
                raise InputError(f"the option expired on {expiry}, before {market.date}")
            _require_before(expiry, dates.end_of(maturity, market.date, conventions))
            years = dates.years_to(maturity, market.date, conventions)
            spans.append((dates.years_between(market.date, expiry), years))
        distinct, places = np.unique(spans, axis=0, return_inverse=True)
        volatility = on_host(self.marked_on(market.date).volatility).ravel()  # type: ignore[union-attr]
        if self.volatility_of is None and self.struck_on == "price":
            warn_if_unlike_a_price_s(volatility, self._strikes)
        if not {*self.pool.names} - {*defaulted_names(market)}:
            raise InputError("every name of the option's index has defaulted")
        contract = OptionContract.of(
            self,
            market,
            holdings_of(self.pool.names, self.pool.notionals, market),
            Payoff,
            forwards=forward_schedules(
                layout, tuple(map(tuple, distinct.tolist())), conventions, 0
            ),
            places=places.ravel(),
            strike=self._strikes,
            side=np.where(np.array(self.side) == "payer", 1.0, -1.0),
            volatility=volatility,
            recovery=self.recovery,
            struck_on=self.struck_on,
            volatility_of=self.lognormal_in,
        ).resized(len(self.pool.names))
        if contract.volatility_of == "spread" and not (is_tracing() or is_traced((self, market))):
            require_convertible(contract, curves_of(market, layout).select(contract.rows))
        return contract

    def under(self, model: Any) -> tuple[Self, Any]:
        return (self.at_volatility(model), None) if is_volatility(model) else (self, model)

    def at_volatility(self, volatility: Volatility | Numbers) -> Self:
        given = volatility if isinstance(volatility, Volatility) else Volatility(volatility)
        rule, shape = RULES["volatility"], self.coupon.shape
        own = given if given.expiry else numbers("volatility", given.value, *rule, shape=shape)
        return replace(self, volatility=own, volatility_of=given.of or self.volatility_of)

    def marked_on(self, date: dt.date) -> Self:
        if not isinstance(self.volatility, Volatility):
            return self
        expiries = [expiry_date(each, date) for each in self.expiry]
        found = looked_up(self.volatility, date, expiries, self._strikes, self.struck_on)
        return replace(self, volatility=on_device(found.reshape(self.coupon.shape)))

    @property
    def lognormal_in(self) -> Underlying:
        """What its volatility is taken to be of."""
        return self.volatility_of or self.struck_on

    @property
    def struck_on(self) -> Underlying:
        """What its strike is."""
        return "price" if self.strike_spread is None else "spread"

    @property
    def _strikes(self) -> Float[Array, " trade"]:
        strikes: Any = self.strike_price if self.strike_spread is None else self.strike_spread
        return on_host(strikes).ravel()

    def on_dates(self, market: Market) -> Self:
        expiry = tuple(expiry_date(each, market.date) for each in self.expiry)
        return replace(super().on_dates(market), expiry=expiry)

    def accrual(self, market: Market, until: dt.date) -> np.ndarray:
        return np.zeros(len(self.maturity))

    def has_matured(self, market: Market) -> bool:
        """Never, since what an option came to at its expiry is not known."""
        return False

    def labels(self) -> dict[str, Any]:
        if self.strike_spread is None:
            key, strikes, unit = "strike_price_pct", as_typed(self.strike_price, 100), ""
        else:
            key, strikes, unit = "strike_bp", as_typed(self.strike_spread, 1e4), " bp"
        terms = zip(self.expiry, self.side, np.ravel(strikes), strict=True)
        reference = [f"{expiry} {side} at {strike:g}{unit}" for expiry, side, strike in terms]
        expiry = list(map(str, self.expiry))
        return {"reference": reference, "expiry": expiry, "side": self.side, key: strikes}


def _require_before(expiry: dt.date, maturity: dt.date) -> None:
    if expiry >= maturity:
        raise InputError(f"the expiry, {expiry}, is not before the index's maturity, {maturity}")


def _without(pool: Pool, names: Iterable[str]) -> Pool:
    if not (names := dates.listed(names)):
        return pool
    if unknown := [name for name in distinct_names(names) if name not in pool.names]:
        raise InputError(f"earlier_defaults has {listing(unknown)}, which the pool lacks")
    kept = np.flatnonzero(~np.isin(pool.names, names))
    return Pool([pool.names[k] for k in kept], take(pool.notionals, kept))
