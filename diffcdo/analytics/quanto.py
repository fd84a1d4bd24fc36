"""Tranches that pay in another currency than their names' CDS: section 4.7 of Li (2010)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, numbers, require_type
from diffcdo.core.estimate import Estimate
from diffcdo.core.layers import PoolSide
from diffcdo.core.scenarios import Scenarios
from diffcdo.engines.base import Engine
from diffcdo.market.dates import longest
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, require_plain
from diffcdo.models.dic.multi_factor import MultiFactorDIC
from diffcdo.numerics.arrays import nan_unless, take
from diffcdo.numerics.programs import program
from diffcdo.numerics.special import normal_cdf, normal_quantile
from diffcdo.pricing.preparation import engine_for_task, prepare, prepare_pool
from diffcdo.pricing.prices import shaped
from diffcdo.pricing.problem import Problem
from diffcdo.products.tranche import Tranche
from diffcdo.products.valuation import Valuation


def quanto_price(
    trades: Tranche,
    market: Market,
    model: MultiFactorDIC,
    *,
    home: Pool,
    foreign: Pool,
    volatility: Numbers,
    correlation: Numbers,
    engine: Engine | None = None,
) -> Valuation:
    """Values tranches whose notional is in a foreign currency. The quanto adjustment is the
    difference from `price`. Both discount on the market's curve.

    The price of the foreign currency is lognormal. A Gaussian copula ties it to the expected loss
    of a home index less that of a foreign one, given the factors.

    Args:
        trades: plain tranches.
        market: the names' curves and recoveries, with discounting.
        model: a `MultiFactorDIC`.
        home, foreign: the pools of those two indices.
        volatility: of the exchange rate, as a fraction a year.
        correlation: it is positive if the foreign currency gains when home names do worse.
        engine: as for `price`. By default, the one that suits the pool and the model.

    Returns:
        A `Valuation`, in the foreign currency.

    Examples:
        >>> import numpy as np
        >>> values = np.exp(np.linspace(-3, 4, 12))
        >>> factor = dc.DefaultIndicatorCopula("5Y", values)
        >>> exposures = dict(zip("ABCDEF", ["US"] * 3 + ["Europe"] * 3))
        >>> model = dc.MultiFactorDIC({"US": factor, "Europe": factor}, exposures, correlation=0.9)
        >>> home, foreign = dc.Pool(["A", "B", "C"]), dc.Pool(["D", "E", "F"])
        >>> terms = {"volatility": 0.15, "correlation": 0.4, "engine": dc.Exact()}
        >>> value = dc.quanto_price(tranches, market, model, home=home, foreign=foreign, **terms)
        >>> print(value.par_spread.round(4))
        [0.1394 0.0941]
    """
    require_type("trades", trades, Tranche, "a Tranche")
    require_type("model", model, MultiFactorDIC, "a MultiFactorDIC")
    for pool in (trades.pool, home, foreign):
        require_plain(pool, "quanto_price")
    engine = engine_for_task(engine, model, "quanto_price")
    problem = prepare(trades, market, model, engine)
    horizon = longest(trades.maturity, market.date, market.conventions)
    ours, theirs = (prepare_pool(pool, market, model, horizon, engine) for pool in (home, foreign))
    if home.names == foreign.names:
        raise InputError("home and foreign must be the pools of two different indices")
    rule = "a fraction a year, from 0 to below 2 (15% is 0.15)"
    volatility = numbers("volatility", volatility, lambda v: (v >= 0) & (v < 2), rule, shape=())
    rule = "from -1 to 1"
    correlation = numbers("correlation", correlation, lambda c: abs(c) <= 1, rule, shape=())
    return shaped(_value(problem, ours, theirs, volatility, correlation), trades)


@program
def _value(
    problem: Problem, home: Problem, foreign: Problem, volatility: Array, correlation: Array
) -> Valuation:
    times = problem.payoff.dates.times

    def scenarios_of(one: Problem) -> Scenarios:
        return problem.engine.scenarios(one.bound.defaults(one.payoff, one.curves), times)

    def means(scenarios: Scenarios, side: PoolSide) -> Float[Array, "date scenario"]:
        given, layers = side.under(scenarios)
        return given.means(layers.amounts)

    def pool_loss(index: Problem) -> Float[Array, "date scenario"]:
        losses = take(index.payoff.sides(index.curves.recoveries), 0)
        return means(scenarios_of(index), losses) / losses.weights.sum()

    drift = nan_unless((volatility >= 0) & (jnp.abs(correlation) <= 1), volatility * correlation)
    scenarios, gaps = scenarios_of(problem), pool_loss(home) - pool_loss(foreign)
    changes = jax.vmap(_tilt)(scenarios.weights, gaps, drift * jnp.sqrt(times))

    def tilted(side: PoolSide) -> Float[Array, " date"]:
        return (changes * means(scenarios, side)).sum(1)

    payoff, recoveries = problem.payoff, problem.payoff.paid(problem.curves).recoveries
    adjustment = problem.engine.summed(payoff, recoveries, scenarios.reweighted(changes), tilted)
    return problem.value(Estimate.exact(problem.expect().mean + adjustment))


def _tilt(weights: Array, gaps: Array, drift: Array) -> Float[Array, " scenario"]:
    """Each weight times the expected change in the exchange rate, which is exact over the band of
    normal scores that the scenario's rank covers."""
    order = jnp.argsort(gaps)
    scores = normal_quantile(jnp.clip(weights[order].cumsum()[:-1], 1e-12, 1 - 1e-12))
    moved = normal_cdf(scores - drift) - normal_cdf(scores)
    return jnp.zeros_like(weights).at[order].set(jnp.diff(moved, prepend=0.0, append=0.0))
