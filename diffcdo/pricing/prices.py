"""`price`, and the compiled programs of a value, which Greeks, fits and books share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import Numbers
from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.engines.base import Engine
from diffcdo.market.curves import Curves
from diffcdo.market.market import Market
from diffcdo.models.base import BoundModel, Model
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import Tree, on_device, on_host, take
from diffcdo.numerics.programs import is_tracing, program
from diffcdo.numerics.sizes import filled, padded_trades
from diffcdo.pricing.consistency import warn_of_arbitrage
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.problem import Problem, of_trades, valuation
from diffcdo.products.base import Product
from diffcdo.products.contract import Contract
from diffcdo.products.valuation import Valuation


def price(
    trades: Product,
    market: Market,
    model: Model | Numbers | None = None,
    *,
    engine: Engine | None = None,
) -> Valuation:
    """Values a `Tranche`, `NthToDefault`, `Cds`, `CdsIndex`, an option or other `Product`. The
    result is differentiable in every array of every argument.

    Args:
        trades: one trade, or a row of them.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, which does not matter to a CDS or an index. For index
            options it is a `Volatility`, or its bare value: one for all, or one each.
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
    problem = prepare(trades, market, model, engine)
    values = priced(problem).values
    require_valid(model, values.pv)
    if not is_tracing() and not problem.bound.outline().joint:
        warn_of_arbitrage(problem, values, trades, model, priced)
    return shaped(values, trades)


def unchecked_price(trades: Product, market: Market, model: Model | None, engine: Any) -> Valuation:
    """`price`, with no word of a result that is NaN or that holds an arbitrage."""
    return shaped(priced(prepare(trades, market, model, engine)).values, trades)


class Priced(NamedTuple):
    values: Valuation
    expected: Expected  # the payoffs that the values follow from
    worth: Float[Array, " trade"]  # `Contract.worth`


def priced(problem: Problem) -> Priced:
    """From two programs. The first is the model's and the engine's. The second, for the contract's
    legs, serves every model."""
    contract, count = _padded(problem), len(problem.contract.coupon)
    expected = _expectation(contract.modelled, problem.curves, problem.bound, problem.engine)
    values, mean, worth = _valuation(contract, expected, problem.curves)
    if (size := len(contract.coupon)) > count:
        values, worth = take((values, worth), slice(count))
        mean = of_trades(mean, np.arange(count), size)
    return Priced(problem.labelled(values), mean, worth)


def expected_payoffs(problem: Problem) -> Expected:
    """`Priced.expected`, from the first of those programs alone."""
    contract, trades = _padded(problem), np.arange(len(problem.contract.coupon))
    expected = _expectation(contract.modelled, problem.curves, problem.bound, problem.engine)
    return of_trades(on_host(expected).mean, trades, len(contract.coupon))


def _padded(problem: Problem) -> Contract:
    """With trades repeated up to one of a few sizes, which would gain nothing within a trace."""
    count = len(problem.contract.coupon)
    size = count if is_tracing() else padded_trades(count, free=problem.bound.prices_apart)
    return problem.contract if size == count else problem.contract.select(filled(count, size))


@program
def _expectation(payoff: Payoff, curves: Curves, bound: BoundModel, engine: Engine) -> Estimate:
    return bound.expect(payoff, curves, engine)


@program
def _valuation(contract: Contract, expected: Estimate, curves: Curves) -> Priced:
    mean = expected.mean
    return Priced(valuation(contract, expected, curves), mean, contract.worth(mean, curves))


def shaped(results: Tree, trades: Product) -> Tree:
    """Results with a first axis of trades, without any spare ones, in the shape of the trades."""
    shape = jnp.shape(trades.coupon)
    if all(isinstance(x, jax.Array) and x.shape[:1] == shape for x in jax.tree.leaves(results)):
        return results
    return on_device(take(results, slice(*shape) if shape else 0))
