"""Nth-to-default baskets."""

import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import Numbers
from diffcdo.core.nested import NestedLoss
from diffcdo.core.ranks import NthLoss
from diffcdo.market.dates import Conventions, DateLike
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, defaulted_names, holdings_of
from diffcdo.numerics.arrays import take
from diffcdo.products.base import Product
from diffcdo.products.contract import Contract
from diffcdo.products.nested import checked_ranks, nested
from diffcdo.products.terms import checked_fixed_recovery


class NthToDefault(Product):
    """Protection on the nth of a pool's names to default: one trade, or a row of them.

    It pays the notional times the loss of the name that triggers it, and then ends. Past defaults
    count, in the order in which the market lists them.

    Args:
        pool: names or triggers, with equal notionals.
        n: 1 for the first default. It is kept as a tuple, with an entry for each trade.
        maturity: a tenor like "5Y", or a date.
        coupon: the running spread that the buyer pays, as a fraction.
        upfront: what the buyer pays at settlement, clean, as a fraction.
        upfront_amount: instead, the money that was paid. It is negative if it was received.
        notional: in money. It is negative for protection sold.
        fixed_recovery: what the contract takes every name to recover, as a fraction.
        conventions: as for `Tranche`. By default, the market's.

    Examples:
        >>> baskets = dc.NthToDefault(pool, n=[1, 2], maturity="5Y")
        >>> print(dc.price(baskets, market, model).par_spread.round(4))
        [0.0938 0.0332]
    """

    pool: Pool
    fixed_recovery: Float[Array, ""] | None
    n: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        pool: Pool,
        n: int | Iterable[int],
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        upfront_amount: Numbers | None = None,
        notional: Numbers = 1.0,
        fixed_recovery: Numbers | None = None,
        conventions: Conventions | None = None,
    ) -> None:
        self.pool, self.fixed_recovery = pool, checked_fixed_recovery(fixed_recovery)
        ranks = checked_ranks(n, pool)
        common = (maturity, coupon, upfront, notional, conventions)
        self.set_terms(*common, upfront_amount=upfront_amount, n=ranks)
        self.n = tuple(np.broadcast_to(ranks, len(self.maturity)).tolist())

    def resolve(self, market: Market) -> Contract:
        ranks, names = np.array(self.n, float), self.pool.names
        terms = (ranks - 1, ranks, self.fixed_recovery)
        if self.pool.parts:
            held = nested([self.pool], market, basket=True)
            of_triggers = functools.partial(NestedLoss, nest=held.nest, amortises=False)
            return Contract.of(self, market, (held.alive, held.holdings), of_triggers, terms)
        past = np.flatnonzero(np.isin(list(defaulted_names(market)), names))
        recovered: Any = np.ones(len(ranks))
        if market.defaults is not None and past.size:
            nth = past.take(np.array(self.n) - 1, mode="clip")
            recovered = take(market.defaults.recoveries, nth)
        payoff = functools.partial(NthLoss, past_recoveries=recovered)
        alive = holdings_of(names, np.ones(len(names)), market)
        return Contract.of(self, market, alive, payoff, terms).resized(len(names))

    def labels(self) -> dict[str, Any]:
        return {"n": self.n}
