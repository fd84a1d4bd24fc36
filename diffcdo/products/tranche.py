"""Tranches of a pool, spot or forward-starting."""

import datetime as dt
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, flag, require_type
from diffcdo.market.dates import Conventions, DateLike, Maturity, to_maturity
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, require_plain
from diffcdo.market.series import in_series, to_series
from diffcdo.numerics.arrays import replace
from diffcdo.products.base import Product, as_typed
from diffcdo.products.contract import Contract
from diffcdo.products.forward import forward_contract
from diffcdo.products.terms import as_listed, check_strikes, checked_fixed_recovery


class Tranche(Product):
    """Protection on the part of a pool's loss between two strikes: one trade, or a row of them.

    Each term is one value for all the trades, or a list with one each. If none is a list, results
    have no axis of tranches.

    Args:
        pool: the names, and how much of each.
        attach, detach: fractions of the pool's original notional.
        maturity: a tenor or a date. It is kept as a tuple, with an entry for each trade.
        coupon: the running spread that the protection buyer pays, as a fraction.
        upfront: what the buyer pays at settlement, clean, as a fraction of what is outstanding.
        upfront_amount: instead, the money that the holder paid, clean, which later defaults do not
            shrink. It is negative if it was received, as by the seller of an equity tranche.
        notional: the original size of the tranche itself. It is negative for protection sold.
        fixed_recovery: what the contract takes every name to recover, past defaults included. It is
            one number for all the trades. Default probabilities are still the market's.
        conventions: "market", "mid-period" or "period-end". By default, the market's.
        series: an index series like "CDX.NA.IG.45". A tenor then counts from its start, and is kept
            as that date. A market from before that start is refused.
        start: for a forward-starting tranche, the tenor or date after which losses and premium are
            paid. Earlier losses count against its subordination.
        reset: whether the strikes reset at the start instead, so that only later losses count. A
            row of such tranches has one start.

    Examples:
        >>> tranches = dc.Tranche(pool, attach=[0, 0.05], detach=[0.05, 0.15], maturity="5Y")
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.145  0.1004]
    """

    pool: Pool
    attach: Float[Array, "*tranche"]
    detach: Float[Array, "*tranche"]
    fixed_recovery: Float[Array, ""] | None
    start: tuple[Maturity, ...] | None = eqx.field(static=True)
    reset: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        pool: Pool,
        attach: Numbers,
        detach: Numbers,
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        upfront_amount: Numbers | None = None,
        notional: Numbers = 1.0,
        fixed_recovery: Numbers | None = None,
        conventions: Conventions | None = None,
        series: str | None = None,
        start: DateLike | Iterable[DateLike] | None = None,
        reset: bool = False,
    ) -> None:
        require_type("pool", pool, Pool, "a Pool")
        self.reset = flag("reset", reset)
        common, own = (maturity, coupon, upfront, notional, conventions), dict[str, Any]()
        if start is not None:
            starts, own["start"] = as_listed(start, lambda x: to_maturity(x, "start"))
        self.attach, self.detach, *_ = self.set_terms(
            *common, upfront_amount=upfront_amount, attach=attach, detach=detach, **own
        )
        self.maturity, self.series, self.start = in_series(self.maturity, series), series, None
        if start is not None:
            starts = starts if series is None else tuple(map(to_series(series).maturity, starts))
            self.start = starts * (len(self.maturity) // len(starts))
        if reset:
            require_plain(pool, "a tranche whose strikes reset")
            if len(set(self.start or ())) != 1:
                raise InputError("strikes that reset need a start, and a row of them only one")
        check_strikes(self.attach, self.detach)
        self.pool, self.fixed_recovery = pool, checked_fixed_recovery(fixed_recovery)

    def resolve(self, market: Market) -> Contract:
        if self.start is not None:
            return forward_contract(self, market)
        terms = (self.pool, self.attach, self.detach, self.fixed_recovery)
        return Contract.on_tranches(self, market, *terms)

    def labels(self) -> dict[str, Any]:
        start = {} if self.start is None else {"start": list(map(str, self.start))}
        start |= {"reset": ["yes"] * len(self.maturity)} if self.reset else {}
        strikes = {"attach_pct": self.attach, "detach_pct": self.detach}
        return {key: as_typed(x, 100) for key, x in strikes.items()} | start

    def on_dates(self, market: Market) -> Self:
        start = self.start and self._ends(self.start, market)
        return replace(super().on_dates(market), start=start)

    def accrual(self, market: Market, until: dt.date) -> np.ndarray:
        whole = super().accrual(market, until)
        if self.start is None:
            return whole
        return whole - replace(self, maturity=self.start, start=None).accrual(market, until)


def require_spot(trades: Tranche, user: str) -> None:
    require_type("trades", trades, Tranche, "a Tranche")
    if trades.start is not None:
        raise InputError(f"{user} needs tranches that have started: leave out their start")
