"""Expected tranche losses, as targets for calibration."""

import itertools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete
from diffcdo.display import Shown
from diffcdo.market.dates import DateLike, Maturity, years_to
from diffcdo.market.holdings import holdings_of
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool, require_plain
from diffcdo.market.series import in_series
from diffcdo.products.terms import row_of_terms
from diffcdo.products.tranche import Tranche
from diffcdo.products.tranche_quotes import plain_strikes, quote_label

_ARBITRAGE = "these expected losses hold an arbitrage"
_ROUNDING = 1e-4  # of the pool, in published losses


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
        self.maturity = in_series(ends, series)
        self.pool, self.losses = pool, jnp.ravel(terms[2])
        self.attach, self.detach = plain_strikes(self.maturity, attach, detach)

    @property
    def tranches(self) -> Tranche:
        return Tranche(self.pool, self.attach, self.detach, self.maturity)

    def labels(self) -> dict[str, Any]:
        return self.tranches.labels()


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
