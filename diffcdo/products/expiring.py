"""What options share: an expiry and a side, and for some a volatility."""

import datetime as dt
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, numbers
from diffcdo.choices import Side, Underlying, choice
from diffcdo.core.payoff import Payoff
from diffcdo.market import dates
from diffcdo.market.dates import DateLike, Maturity
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool, holdings_of
from diffcdo.numerics.arrays import on_device, on_host, replace
from diffcdo.products.base import Product, as_typed
from diffcdo.products.option_contract import OptionContract, forward_schedules
from diffcdo.products.terms import RULES, as_listed
from diffcdo.products.volatility import (
    Volatility,
    expiry_date,
    is_volatility,
    looked_up,
    warn_if_unlike_a_price_s,
)
from diffcdo.wording import worded

Expiries = DateLike | Iterable[DateLike]
Sides = Side | Iterable[Side]


class Option(Product):
    """Its `upfront` is the premium that was paid."""

    expiry: tuple[Maturity, ...] = eqx.field(static=True)
    side: tuple[Side, ...] = eqx.field(static=True)

    def set_option_terms(
        self,
        expiry: Expiries,
        side: Sides,
        common: tuple,
        paid: Numbers | None,
        own: dict[str, Any],
    ) -> dict[str, Array]:
        """As `set_terms`, whose first arguments are `common`."""
        expiries, by_expiry = as_listed(expiry, lambda x: dates.to_maturity(x, "expiry"))
        sides, by_side = as_listed(side, lambda x: choice("side", x, Side))
        arrays = self.set_terms(*common, upfront_amount=paid, **own, expiry=by_expiry, side=by_side)
        self.expiry, self.side = (x * (len(self.maturity) // len(x)) for x in (expiries, sides))
        return dict(zip(own, arrays, strict=False))

    @property
    def signs(self) -> np.ndarray:
        """1 for a payer, and -1 for a receiver."""
        return np.where(np.array(self.side) == "payer", 1.0, -1.0)

    def accrual(self, market: Market, until: dt.date) -> np.ndarray:
        return np.zeros(len(self.maturity))

    def has_matured(self, market: Market) -> bool:
        """Never, since what an option came to at its expiry is not known."""
        return False


class MarkedOption(Option):
    """An option whose model is a `Volatility`."""

    pool: Pool
    strike_spread: Float[Array, "*trade"] | None
    strike_price: Float[Array, "*trade"] | None
    volatility: Float[Array, "*trade"] | Volatility | None  # the second only for a table
    volatility_of: Underlying | None = eqx.field(static=True)

    def set_marked_terms(
        self,
        expiry: Expiries,
        side: Sides,
        common: tuple,
        paid: Numbers | None,
        strike: dict[str, Any],
        volatility: Volatility | Numbers | None,
        of: Underlying | None,
    ) -> None:
        of, table = None if of is None else choice("volatility_of", of, Underlying), None
        if isinstance(model := volatility, Volatility):
            table, volatility = (model, None) if model.expiry else (None, model.value)
            of = model.of or of
        given = {k: x for k, x in (strike | {"volatility": volatility}).items() if x is not None}
        own = self.set_option_terms(expiry, side, common, paid, given)
        self.strike_spread, self.strike_price = own.get("strike_spread"), own.get("strike_price")
        self.volatility, self.volatility_of = own.get("volatility", table), of

    def contract(self, kind: type[OptionContract], market: Market, recovery: Any) -> OptionContract:
        if self.volatility is None:
            own = worded(
                "give one as its model, like 0.5, or its own",
                "give --volatility, or its volatility_pct",
            )
            raise InputError(f"an option needs a volatility: {own}")
        dated, layout = self.on_dates(market), layout_of(market)
        spans = []
        for expiry, maturity in zip(dated.expiry, self.maturity, strict=True):
            assert isinstance(expiry, dt.date)
            conventions = self.conventions or market.conventions
            if expiry < market.date:
                raise InputError(f"the option expired on {expiry}, before {market.date}")
            require_before(expiry, dates.end_of(maturity, market.date, conventions))
            years = dates.years_to(maturity, market.date, conventions)
            spans.append((dates.years_between(market.date, expiry), years))
        distinct, places = np.unique(spans, axis=0, return_inverse=True)
        volatility = on_host(self.marked_on(market.date).volatility).ravel()  # type: ignore[union-attr]
        if self.volatility_of is None and self.struck_on == "price":
            warn_if_unlike_a_price_s(volatility, self._strikes)
        return kind.of(
            self,
            market,
            holdings_of(self.pool.names, self.pool.notionals, market),
            Payoff,
            forwards=forward_schedules(
                layout, tuple(map(tuple, distinct.tolist())), conventions, 0
            ),
            places=places.ravel(),
            strike=self._strikes,
            side=self.signs,
            volatility=volatility,
            recovery=recovery,
            struck_on=self.struck_on,
            volatility_of=self.lognormal_in,
        ).resized(len(self.pool.names))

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

    def labels(self) -> dict[str, Any]:
        if self.strike_spread is None:
            key, strikes, unit = "strike_price_pct", as_typed(self.strike_price, 100), ""
        else:
            key, strikes, unit = "strike_bp", as_typed(self.strike_spread, 1e4), " bp"
        terms = zip(self.expiry, self.side, np.ravel(strikes), strict=True)
        reference = [f"{expiry} {side} at {strike:g}{unit}" for expiry, side, strike in terms]
        expiry = list(map(str, self.expiry))
        return {"reference": reference, "expiry": expiry, "side": self.side, key: strikes}


def require_before(expiry: dt.date, maturity: dt.date) -> None:
    if expiry >= maturity:
        raise InputError(f"the expiry, {expiry}, is not before the maturity, {maturity}")
