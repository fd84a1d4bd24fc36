"""Trades as layers of a pool's loss, whose value on a path follows from its expected payoffs."""

import functools
from typing import Any

import numpy as np

from diffcdo.checks import InputError
from diffcdo.core.layers import TrancheLoss
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool, holdings_of
from diffcdo.numerics.arrays import on_host, replace
from diffcdo.products.base import Product
from diffcdo.products.basket import NthToDefault
from diffcdo.products.cds import Cds, CdsIndex
from diffcdo.products.contract import Contract
from diffcdo.products.tranche import Tranche


class WholePool(CdsIndex):
    """An index, as the 0-100% tranche that is retired by each default."""

    def __init__(self, pool: Pool, maturity: Any) -> None:
        super().__init__(pool, maturity)

    def resolve(self, market: Market) -> Contract:
        names = holdings_of(self.pool.names, self.pool.notionals, market)
        payoff = functools.partial(TrancheLoss, amortises=True, fixed_strikes=True)
        return Contract.of(self, market, names, payoff).resized(len(self.pool.names))


def as_layers(trade: Product, market: Market, stochastic: bool) -> tuple[Product, Market]:
    """The same trade, and the market that it is priced in."""
    if type(trade) is NthToDefault and not trade.pool.parts:
        return _basket(trade, market, stochastic), market
    if type(trade) not in (Cds, CdsIndex):
        return trade, market
    trade.resolve(market)  # which says why, if it cannot be priced
    terms = {key: x for key, x in vars(trade).items() if key != "name"}
    if isinstance(trade, Cds):
        terms, market = terms | {"pool": Pool(trade.name)}, market.with_basis(None)
    return replace(WholePool(terms["pool"], trade.maturity), **terms), market


def _basket(trade: NthToDefault, market: Market, stochastic: bool) -> Tranche:
    """If each of N names loses the same, the nth default takes the tranche from (n - 1) / N to
    n / N of a pool that recovers nothing."""
    names, fixed = trade.pool.names, trade.fixed_recovery
    alive = holdings_of(names, np.ones(len(names)), market)[0]
    recoveries = on_host(market.recoveries)[layout_of(market).rows(alive)]
    if fixed is None and (stochastic or np.ptp(recoveries)):
        raise InputError(
            "a basket has future values only if its names' recoveries are all the same"
        )
    loss, n = 1 - float(recoveries[0] if fixed is None else fixed), trade.n[0]
    paid: Any = on_host((trade.coupon, trade.upfront, trade.notional))
    scaled = {"coupon": paid[0] / loss, "upfront": paid[1] / loss, "notional": paid[2] * loss}
    layer = Tranche(
        Pool(names), (n - 1) / len(names), n / len(names), trade.maturity[0], fixed_recovery=0
    )
    kept = {key: vars(trade)[key] for key in ("conventions", "upfront_amount")}
    return replace(layer, **scaled, **kept)
