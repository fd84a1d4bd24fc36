"""What a model is fitted to: tranches' quotes or expected losses, and the checks on them."""

import itertools
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, require_type
from diffcdo.display import Shown
from diffcdo.errors import require_at_most
from diffcdo.market.dates import DateLike, Maturity, end_of, years_to
from diffcdo.market.labels import aligned, labels_of
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool, holdings_of, require_plain
from diffcdo.market.series import in_series, require_started
from diffcdo.products.terms import check_strikes, row_of_terms
from diffcdo.products.tranche import Tranche
from diffcdo.wording import worded

MOST_QUOTES = 1000
_ARBITRAGE = "these expected losses hold an arbitrage"
_ROUNDING = 1e-4  # of the pool, in published losses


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
    series: str | None = eqx.field(static=True)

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
        self.maturity, self.series = in_series(ends, series), series
        self.running, self.upfront = jnp.ravel(terms[2]), jnp.ravel(terms[3])
        self.bid_ask = None if bid_ask is None else jnp.ravel(terms[4])
        self.attach, self.detach = plain_strikes(self.maturity, attach, detach)

    @property
    def tranches(self) -> Tranche:
        """The quoted trades, each of which a perfect fit values at zero."""
        terms = (self.pool, self.attach, self.detach, self.maturity)
        return Tranche(*terms, coupon=self.running, upfront=self.upfront, series=self.series)

    def labels(self) -> dict[str, Any]:
        return self.tranches.labels()


class ExpectedLosses(Shown):
    """The fraction of each tranche of one pool that is expected to be lost by its maturity.

    Args:
        pool: the names, and how much of each.
        attach: [quote]: fractions of the pool.
        detach: [quote]: fractions of the pool.
        maturity: a tenor or a date: one for all, or one each.
        losses: [quote]: fractions of each tranche, as `Valuation.expected_loss`.
        series: an index series like "CDX.NA.IG.45". A tenor then counts from its start.

    Examples:
        >>> print(dc.ExpectedLosses(pool, [0, 0.1], [0.1, 0.25], "5Y", [0.4, 0.16]).losses)
        [0.4  0.16]
    """

    pool: Pool
    losses: Float[Array, " quote"]
    attach: tuple[float, ...] = eqx.field(static=True)
    detach: tuple[float, ...] = eqx.field(static=True)
    maturity: tuple[Maturity, ...] = eqx.field(static=True)
    series: str | None = eqx.field(static=True)

    def __init__(
        self,
        pool: Pool,
        attach: Numbers,
        detach: Numbers,
        maturity: DateLike | Iterable[DateLike],
        losses: Numbers,
        *,
        series: str | None = None,
    ) -> None:
        require_plain(pool, "a set of expected losses")
        ends, terms = row_of_terms(maturity, attach=attach, detach=detach, losses=losses)
        self.maturity, self.series = in_series(ends, series), series
        self.pool, self.losses = pool, jnp.ravel(terms[2])
        self.attach, self.detach = plain_strikes(self.maturity, attach, detach)

    @property
    def tranches(self) -> Tranche:
        return Tranche(self.pool, self.attach, self.detach, self.maturity, series=self.series)

    def labels(self) -> dict[str, Any]:
        return self.tranches.labels()


Quotes = TrancheQuotes | ExpectedLosses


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


def quote_label(quotes: Quotes, row: int) -> str:
    return label(quotes.maturity[row], quotes.attach[row], quotes.detach[row])


def index_rows(quotes: Quotes) -> np.ndarray:
    """True for each quote that is the index itself."""
    return (np.array(quotes.attach) == 0) & (np.array(quotes.detach) == 1)


def realised_by(quotes: Quotes, market: Market) -> np.ndarray | None:
    """The fractions of the index that are lost and recovered, unless they are being traced."""
    require_type("market", market, Market, "a Market, such as `bootstrap` gives")
    if market.defaults is None:
        return np.zeros(2)
    return concrete(holdings_of(quotes.pool.names, quotes.pool.notionals, market)[1].realised)


def check_quotes(quotes: Quotes, market: Market) -> None:
    _require_outstanding(quotes, market)
    require_started(quotes.series, market.date)
    _warn_of_single_name_dates(quotes, market)


def _warn_of_single_name_dates(quotes: Quotes, market: Market) -> None:
    """An index ends in June or December. Until December 2015, a tenor of a single name did so for
    only half of each year."""
    tenors = (x for x in quotes.maturity if isinstance(x, str) and x.endswith("Y"))
    for tenor in tenors if market.conventions == "market" else ():
        if (end := end_of(tenor, market.date, "market")).month not in (6, 12):
            advice = f"give the index's {worded('`series`', '--series')}, or dates"
            problem = f"{tenor} ends on {end}, as a single name's CDS does, but an index's does not"
            warnings.warn(f"{problem}: {advice}", stacklevel=4)
            return


def _require_outstanding(quotes: Quotes, market: Market) -> None:
    realised = realised_by(quotes, market)
    if realised is None:
        return
    top = 1 - realised[1] if market.conventions == "market" else 1
    for row, (attach, detach) in enumerate(zip(quotes.attach, quotes.detach, strict=True)):
        if min(detach, top) <= max(attach, realised[0]) + 1e-12:
            raise InputError(
                f"{quote_label(quotes, row)} is quoted, but defaults have wiped it out"
            )


def require_no_arbitrage(quotes: ExpectedLosses, market: Market) -> None:
    """Across strikes, across time, and against the pool's own expected loss."""
    losses = concrete(quotes.losses)
    if losses is None:
        return
    times = np.array([years_to(each, market.date, market.conventions) for each in quotes.maturity])
    attach, detach = np.array(quotes.attach), np.array(quotes.detach)
    for safer, riskier in itertools.permutations(range(len(losses)), 2):
        senior = attach[safer] >= attach[riskier] and detach[safer] >= detach[riskier]
        if senior and times[safer] <= times[riskier] and losses[safer] > losses[riskier]:
            across = "strikes" if times[safer] == times[riskier] else "time"
            raise InputError(
                f"{_ARBITRAGE} across {across}: {quote_label(quotes, safer)} loses "
                f"{losses[safer]:.4%}, but {quote_label(quotes, riskier)} only "
                f"{losses[riskier]:.4%}"
            )
    _require_room(quotes, losses, times, market)


def _require_room(
    quotes: ExpectedLosses, losses: np.ndarray, times: np.ndarray, market: Market
) -> None:
    alive, holdings = holdings_of(quotes.pool.names, quotes.pool.notionals, market)
    rows, distinct = layout_of(market).rows(alive), np.unique(times)
    amounts = holdings.weights * (1 - market.recoveries[rows])
    pool = concrete(amounts @ (1 - market.survival(distinct)[rows]))
    realised = concrete(holdings.realised)
    if pool is None or realised is None:
        return
    attach, detach = np.clip([quotes.attach, quotes.detach], realised[0], 1 - realised[1])
    for time, whole in zip(distinct, pool, strict=True):
        # The parts of the pool that no tranche covers lose at least nothing, and at most as the
        # tranche below them does.
        least = most = 0.0
        top, below = realised[0], 1.0
        rows = np.flatnonzero(times == time)
        for row in sorted(rows, key=detach.__getitem__):
            if attach[row] >= top:
                least += losses[row] * (detach[row] - attach[row])
                most += below * (attach[row] - top)
                top, below = detach[row], losses[row]
        most += least + below * (1 - top)
        if not least - _ROUNDING <= whole <= most + _ROUNDING:
            raise InputError(
                f"{_ARBITRAGE} against the names' curves: at {quotes.maturity[rows[0]]} they give "
                f"the pool an expected loss of {least:.4%} to {most:.4%}, "
                f"but its own is {whole:.4%}"
            )
