"""`price`, and its compiled program, which `greeks` and `calibrate` share."""

from typing import Any

import jax
import jax.numpy as jnp

from diffcdo.checks import Numbers
from diffcdo.core.payoff import Expected
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import Tree, on_device, take
from diffcdo.numerics.modules import replace
from diffcdo.numerics.programs import is_tracing, program
from diffcdo.numerics.sizes import filled, padded_trades
from diffcdo.pricing.consistency import warn_of_arbitrage
from diffcdo.pricing.preparation import marked, prepare
from diffcdo.pricing.problem import Problem
from diffcdo.products.base import Product
from diffcdo.products.valuation import Valuation


def price(
    trades: Product,
    market: Market,
    model: Model | Numbers | None = None,
    *,
    engine: Engine | None = None,
) -> Valuation:
    """Values a `Tranche`, `NthToDefault`, `Cds`, `CdsIndex`, `IndexOption` or other `Product`. The
    result is differentiable in every array of every argument.

    Args:
        trades: one trade, or a row of them.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, which does not matter to a CDS or an index. For index
            options it is a volatility: one for all, or one each.
        engine: `Exact()`, `Saddlepoint()`, `ConditionalNormal()`, `LargePool()` or a simulation.
            The default is the saddlepoint where it is accurate to 1e-4, and else the exact engine.
            Where there are too many factors to sum over, or nested pools have too many states, the
            default is a simulation with a fixed key. For a plain tranche under a `MultiFactorDIC`
            it is `ConditionalNormal()` if that needs no sampling, and otherwise `SemiAnalytic`.

    Returns:
        A `Valuation`. Its arrays have an axis of trades if any term was a list.

    Examples:
        >>> print(dc.price(tranches, market, dc.GaussianCopula(0.3)).par_spread.round(4))
        [0.145  0.1004]
    """
    trades, given = marked(trades, model)
    problem = padded(prepare(trades, market, given, engine))
    values = priced(problem)[0]
    require_valid(given, values.pv)
    if given is not None and not is_tracing() and not problem.bound.outline().joint:
        warn_of_arbitrage(problem, values, trades, given, priced)
    return shaped(values, trades)


def unchecked_price(trades: Product, market: Market, model: Model | None, engine: Any) -> Valuation:
    """`price`, with no word of a result that is NaN or that holds an arbitrage."""
    return shaped(priced(padded(prepare(trades, market, model, engine)))[0], trades)


@program
def priced(problem: Problem) -> tuple[Valuation, Expected]:
    """The values, and the expected payoffs that they follow from."""
    expected = problem.expect()
    return problem.value(expected), expected.mean


def padded(problem: Problem) -> Problem:
    """With trades repeated, up to one of a few sizes."""
    count = len(problem.contract.coupon)
    if (size := padded_trades(count)) == count:
        return problem
    return replace(problem, contract=problem.contract.select(filled(count, size)))


def shaped(results: Tree, trades: Product) -> Tree:
    """Results with a first axis of trades, without any spare ones, in the shape of the trades."""
    shape = jnp.shape(trades.coupon)
    if all(isinstance(x, jax.Array) and x.shape[:1] == shape for x in jax.tree.leaves(results)):
        return results
    return on_device(take(results, slice(*shape) if shape else 0))
