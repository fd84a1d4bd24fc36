"""A problem for the Greeks' programs, and the way from their results back to the user's layout."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.base import Engine
from diffcdo.market.market import Market, layout_of, quoting_of
from diffcdo.market.quoting import Quoting
from diffcdo.numerics.arrays import Tree, library_for, on_host
from diffcdo.numerics.sizes import filled, padded_trades
from diffcdo.pricing.preparation import PLAIN, Options, prepare
from diffcdo.pricing.prices import shaped
from diffcdo.pricing.problem import Problem
from diffcdo.products.base import Product


class Task(NamedTuple):
    """Programs see padded trades and the pool's own names. Users see the market's names."""

    problem: Problem
    quoting: Quoting  # of the pool's names
    trades: Product
    market_names: int

    @classmethod
    def of(
        cls,
        trades: Product,
        market: Market,
        model: Any,
        engine: Engine | None,
        options: Options = PLAIN,
    ) -> "Task":
        problem = prepare(trades, market, model, engine, options._replace(derivatives=True))
        count = len(trades.maturity)
        problem = problem.select(filled(count, padded_trades(count)))
        quoting = quoting_of(market, layout_of(market).after(options.days_later))
        return cls(problem, quoting.select(problem.contract.rows), trades, len(market.names))

    def by_trade(self, results: Tree) -> Tree:
        return shaped(results, self.trades)

    def by_name(self, x: Float[Array, "trade name ..."]) -> Array:
        """A name outside the pool gets 0."""
        contract, x = self.problem.contract, on_host(x)
        places = np.full(self.market_names, x.shape[1])
        places[contract.rows[: contract.alive]] = np.arange(contract.alive)
        xp = library_for(x)
        return self.by_trade(xp.append(x, xp.zeros_like(x[:, :1]), axis=1)[:, places])

    def in_pool(
        self, x: Float[Array, "*trade market_name tenor"]
    ) -> Float[Array, "trade name tenor"]:
        """The inverse of `by_name`."""
        contract, flat = self.problem.contract, on_host(x).reshape(-1, *x.shape[-2:])
        trades = filled(len(flat), len(contract.coupon))
        return flat[trades][:, contract.rows] * contract.payoff.holdings.present[None, :, None]
