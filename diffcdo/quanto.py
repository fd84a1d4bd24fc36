"""Tranches that pay in another currency than their names' CDS: section 4.7 of Li (2010)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, numbers, require_type
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import summing_engine
from diffcdo.engines.tabulated import scenario_means
from diffcdo.market.dates import longest
from diffcdo.market.market import Market
from diffcdo.models.base import Scenarios
from diffcdo.models.multi_factor_dic import MultiFactorDIC
from diffcdo.numerics.arrays import nan_unless, take
from diffcdo.numerics.special import normal_cdf, normal_quantile
from diffcdo.preparation import prepare, prepare_pool
from diffcdo.pricing.attrition import Side, layer_amounts, scenarios_of, sides_of, sized
from diffcdo.pricing.estimates import expected_attrition
from diffcdo.pricing.prices import attrition_valuation, shaped
from diffcdo.pricing.tranches import as_fractions
from diffcdo.pricing.valuation import Valuation
from diffcdo.problem import Problem
from diffcdo.products.pool import Pool, require_plain
from diffcdo.products.tranche import Tranche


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
        home, foreign: the pools of those two indices.
        volatility: of the exchange rate, as a fraction a year.
        correlation: it is positive if the foreign currency gains when home names do worse.
    """
    require_type("trades", trades, Tranche, "a Tranche")
    require_type("model", model, MultiFactorDIC, "a MultiFactorDIC")
    for pool in (trades.pool, home, foreign):
        require_plain(pool, "quanto_price")
    engine = summing_engine(model, engine, "quanto_price")
    problem = prepare(trades, market, model, engine)
    horizon = longest(trades.maturity, market.date, market.conventions)
    indices = [prepare_pool(pool, market, model, horizon, engine) for pool in (home, foreign)]
    if home.names == foreign.names:
        raise InputError("home and foreign must be the pools of two different indices")
    rule = "a fraction a year, from 0 to below 2 (15% is 0.15)"
    volatility = numbers("volatility", volatility, lambda v: (v >= 0) & (v < 2), rule, shape=())
    correlation = numbers(
        "correlation", correlation, lambda c: abs(c) <= 1, "from -1 to 1", shape=()
    )
    return _value(problem, *indices, volatility, correlation)


@jax.jit
def _value(
    problem: Problem, home: Problem, foreign: Problem, volatility: Array, correlation: Array
) -> Valuation:
    flat = problem.flattened()
    times, scenarios = flat.plan.times, _scenarios(flat, flat.plan.times)

    def pool_loss(index: Problem) -> Float[Array, "date scenario"]:
        index = index.flattened()
        losses = take(sides_of(index, index.terms.attach, index.terms.detach), 0)
        return scenario_means(*sized(index, _scenarios(index, times), losses)) / index.weights.sum()

    drift = nan_unless((volatility >= 0) & (jnp.abs(correlation) <= 1), volatility * correlation)
    gaps = pool_loss(home) - pool_loss(foreign)
    changes = jax.vmap(_tilt)(scenarios.weights, gaps, drift * jnp.sqrt(times))

    def adjustment(side: Side) -> Float[Array, "layer date"]:
        mean = (changes * scenario_means(*sized(flat, scenarios, side))).sum(1)
        return layer_amounts(flat, scenarios.listed()._replace(weights=changes), side, mean)

    amounts = jax.lax.map(adjustment, sides_of(flat, flat.terms.attach, flat.terms.detach))
    attrition = expected_attrition(flat) + as_fractions(flat, amounts)
    return shaped(problem, attrition_valuation(flat, attrition))


def _scenarios(problem: Problem, times: Array) -> Scenarios:
    return scenarios_of(problem, problem.marginals(times))


def _tilt(weights: Array, gaps: Array, drift: Array) -> Float[Array, " scenario"]:
    """Each weight times the expected surprise in the exchange rate, which is exact over the band of
    normal scores that the scenario's rank covers."""
    order = jnp.argsort(gaps)
    scores = normal_quantile(jnp.clip(weights[order].cumsum()[:-1], 1e-12, 1 - 1e-12))
    moved = normal_cdf(scores - drift) - normal_cdf(scores)
    return jnp.zeros_like(weights).at[order].set(jnp.diff(moved, prepend=0.0, append=0.0))
