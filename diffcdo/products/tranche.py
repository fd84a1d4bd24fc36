"""Tranches, and the market's quotes for them."""

import datetime as dt
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, flag, require_type
from diffcdo.display import Shown
from diffcdo.errors import require_at_most
from diffcdo.market.dates import Conventions, DateLike, Maturity, end_of, to_maturity
from diffcdo.market.holdings import holdings_of
from diffcdo.market.labels import aligned, labels_of
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, require_plain
from diffcdo.market.series import in_series
from diffcdo.numerics.modules import replace
from diffcdo.products.base import Product, as_typed
from diffcdo.products.contract import Contract
from diffcdo.products.forward import NO_RESET, forward_contract
from diffcdo.products.terms import as_listed, check_strikes, checked_fixed_recovery, row_of_terms
from diffcdo.wording import worded

MOST_QUOTES = 1000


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
        notional: the original size of the tranche itself. It is negative for protection sold.
        fixed_recovery: what the contract takes every name to recover, past defaults included. It is
            one number for all the trades. Default probabilities are still the market's.
        conventions: "market", "mid-period" or "period-end". By default, the market's.
        series: an index series like "CDX.NA.IG.45". A tenor then counts from its start, and is kept
            as that date.
        start: for a forward-starting tranche, the tenor or date after which losses and premium are
            paid. Earlier losses count against its subordination.
        reset: whether the strikes reset at the start. That kind is refused.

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

    def __init__(
        self,
        pool: Pool,
        attach: Numbers,
        detach: Numbers,
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        notional: Numbers = 1.0,
        fixed_recovery: Numbers | None = None,
        conventions: Conventions | None = None,
        series: str | None = None,
        start: DateLike | Iterable[DateLike] | None = None,
        reset: bool = False,
    ) -> None:
        require_type("pool", pool, Pool, "a Pool")
        if flag("reset", reset):
            raise InputError(NO_RESET)
        common, own = (maturity, coupon, upfront, notional, conventions), dict[str, Any]()
        if start is not None:
            starts, own["start"] = as_listed(start, lambda x: to_maturity(x, "start"))
        self.attach, self.detach, *_ = self.set_terms(*common, attach=attach, detach=detach, **own)
        self.maturity, self.start = in_series(self.maturity, series), None
        if start is not None:
            self.start = in_series(starts, series) * (len(self.maturity) // len(starts))
        check_strikes(self.attach, self.detach)
        self.pool, self.fixed_recovery = pool, checked_fixed_recovery(fixed_recovery)

    def resolve(self, market: Market) -> Contract:
        if self.start is not None:
            return forward_contract(self, market)
        terms = (self.pool, self.attach, self.detach, self.fixed_recovery)
        return Contract.on_tranches(self, market, *terms)

    def labels(self) -> dict[str, Any]:
        start = {} if self.start is None else {"start": list(map(str, self.start))}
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


class TrancheQuotes(Shown):
    """The market's prices of tranches on one index. A quote for 0-100% is the index itself.

    Args:
        pool: the index's names.
        attach: [quote]: fractions of the pool. Like the maturity, strikes are not traced.
        detach: [quote]: fractions of the pool.
        maturity: a tenor or a date: one for all, or one each.
        running: [quote]: the running spread as a fraction, which is the coupon if there is an
            upfront.
        upfront: a fraction of the tranche's outstanding notional.
        bid_ask: the full width of each quote: of its upfront if it has one, or else of its spread.
        series: an index series like "CDX.NA.IG.45". A tenor then counts from its start.

    Examples:
        >>> terms = {"running": [0.05, 0.033], "upfront": [0.21, 0]}
        >>> print(dc.TrancheQuotes(pool, [0, 0.1], [0.1, 0.25], "5Y", **terms).detach)
        (0.1, 0.25)
    """

    pool: Pool
    running: Float[Array, " quote"]
    upfront: Float[Array, " quote"]
    bid_ask: Float[Array, " quote"] | None
    attach: tuple[float, ...] = eqx.field(static=True)
    detach: tuple[float, ...] = eqx.field(static=True)
    maturity: tuple[Maturity, ...] = eqx.field(static=True)

    def __init__(
        self,
        pool: Pool,
        attach: Numbers,
        detach: Numbers,
        maturity: DateLike | Iterable[DateLike],
        *,
        running: Numbers,
        upfront: Numbers = 0.0,
        bid_ask: Numbers | None = None,
        series: str | None = None,
    ) -> None:
        require_plain(pool, "a set of quotes")
        self.pool = pool
        widths = {} if bid_ask is None else {"bid_ask": bid_ask}
        given = {"attach": attach, "detach": detach, "running": running, "upfront": upfront}
        ends, terms = row_of_terms(maturity, **given, **widths)
        self.maturity = in_series(ends, series)
        self.running, self.upfront = jnp.ravel(terms[2]), jnp.ravel(terms[3])
        self.bid_ask = None if bid_ask is None else jnp.ravel(terms[4])
        self.attach, self.detach = plain_strikes(self.maturity, attach, detach)

    @property
    def tranches(self) -> Tranche:
        """The quoted trades, each of which a perfect fit values at zero."""
        terms = (self.pool, self.attach, self.detach, self.maturity)
        return Tranche(*terms, coupon=self.running, upfront=self.upfront)

    def labels(self) -> dict[str, Any]:
        return self.tranches.labels()


class Quoted(Protocol):
    """Tranches that a model can be fitted to."""

    @property
    def pool(self) -> Pool: ...
    @property
    def attach(self) -> tuple[float, ...]: ...
    @property
    def detach(self) -> tuple[float, ...]: ...
    @property
    def maturity(self) -> tuple[Maturity, ...]: ...


def plain_strikes(
    maturities: tuple[Maturity, ...], attach: Numbers, detach: Numbers
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    axes = list(filter(None, map(labels_of, (attach, detach))))[:1]
    strikes = check_strikes(aligned("attach", attach, axes), aligned("detach", detach, axes))
    if strikes is None:
        raise InputError("the strikes of quotes must be plain numbers, not traced ones")
    lower, upper = (tuple(np.broadcast_to(k, len(maturities)).tolist()) for k in strikes)
    require_at_most(len(maturities), "quotes", MOST_QUOTES)
    for key, count in Counter(zip(maturities, lower, upper, strict=True)).items():
        if count > 1:
            raise InputError(f"{label(*key)} is quoted twice")
    return lower, upper


def label(maturity: Maturity, attach: float, detach: float) -> str:
    return f"{maturity} {100 * attach:g}-{100 * detach:g}%"


def quote_label(quotes: Quoted, row: int) -> str:
    return label(quotes.maturity[row], quotes.attach[row], quotes.detach[row])


def index_rows(quotes: Quoted) -> np.ndarray:
    """True for each quote that is the index itself."""
    return (np.array(quotes.attach) == 0) & (np.array(quotes.detach) == 1)


def realised_by(quotes: Quoted, market: Market) -> np.ndarray | None:
    """The fractions of the index that are lost and recovered, unless they are being traced."""
    require_type("market", market, Market, "a Market, such as `bootstrap` gives")
    if market.defaults is None:
        return np.zeros(2)
    return concrete(holdings_of(quotes.pool.names, quotes.pool.notionals, market)[1].realised)


def warn_of_single_name_dates(quotes: Quoted, market: Market) -> None:
    """An index ends in June or December. Until December 2015, a tenor of a single name did so for
    only half of each year."""
    tenors = (x for x in quotes.maturity if isinstance(x, str) and x.endswith("Y"))
    for tenor in tenors if market.conventions == "market" else ():
        if (end := end_of(tenor, market.date, "market")).month not in (6, 12):
            advice = f"give the index's {worded('`series`', '--series')}, or dates"
            problem = f"{tenor} ends on {end}, as a single name's CDS does, but an index's does not"
            warnings.warn(f"{problem}: {advice}", stacklevel=3)
            return


def require_outstanding(quotes: Quoted, market: Market) -> None:
    realised = realised_by(quotes, market)
    if realised is None:
        return
    top = 1 - realised[1] if market.conventions == "market" else 1
    for row, (attach, detach) in enumerate(zip(quotes.attach, quotes.detach, strict=True)):
        if min(detach, top) <= max(attach, realised[0]) + 1e-12:
            raise InputError(
                f"{quote_label(quotes, row)} is quoted, but defaults have wiped it out"
            )
