"""Tranches whose protection seller may default."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, primal, require_type
from diffcdo.engines.base import Engine, moments
from diffcdo.engines.choice import NO_JOINT_DISTRIBUTION
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.engines.simulation import Paths
from diffcdo.market.dates import longest
from diffcdo.market.holdings import defaulted_names
from diffcdo.market.market import Market
from diffcdo.models.base import (
    Barriers,
    Conditional,
    FactorModel,
    Model,
    Outcomes,
    Random,
    Scenarios,
)
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.derivatives import first_order
from diffcdo.preparation import prepare, prepare_pool
from diffcdo.pricing.attrition import Side, layer_amounts, sides_of, sized
from diffcdo.pricing.estimates import attrition_batches, simulated_attrition
from diffcdo.pricing.nested import summed_nest
from diffcdo.pricing.prices import attrition_valuation, batch_valuation, standard_error
from diffcdo.pricing.sampling import at_other_dates, followed_scenarios, simulation_of
from diffcdo.pricing.tranches import as_fractions
from diffcdo.pricing.valuation import Valuation
from diffcdo.problem import Problem
from diffcdo.products.pool import Pool
from diffcdo.products.tranche import Tranche


class CounterpartyRisk(eqx.Module):
    """What tranches are worth to the protection buyer, with and without the seller's default.

    Attributes:
        risky: its `expected_loss` is that which the seller is there to pay.
        adjustment: the risk-free `pv` less the risky one.
        standard_error: that of the adjustment, if it was simulated.
    """

    risk_free: Valuation
    risky: Valuation
    adjustment: Float[Array, "*trade"]
    standard_error: Float[Array, "*trade"] | None


def counterparty_risk(
    trades: Tranche, market: Market, model: Model, seller: str, *, engine: Engine | None = None
) -> CounterpartyRisk:
    """Values tranches, on any pool, that are bought from one of the market's names.

    On the seller's default both legs stop, and neither side pays the other anything but accrued
    premium. Of the losses in the premium period in which that happens, half are taken to be paid.

    Example:
        counterparty_risk(tranches, market, GaussianCopula(0.3), seller="Bank").adjustment
    """
    require_type("trades", trades, Tranche, "a Tranche")
    require_type("seller", seller, str, "the name of one of the market's credits")
    if isinstance(model, Model) and not isinstance(model, FactorModel):
        raise InputError(NO_JOINT_DISTRIBUTION)
    trades = _without(trades, seller)
    problem = prepare(trades, market, model, engine)
    if seller in defaulted_names(market):
        raise InputError(f"the seller, {seller!r}, has defaulted already")
    horizon = longest(trades.maturity, market.date, market.conventions)
    names = Pool([*trades.pool.names, seller])
    wide = prepare_pool(names, market, model, horizon, None, engineless=True)
    plan = problem.plan._replace(rows=wide.plan.rows)
    return _risk(problem, problem.replace(plan=plan, context=wide.context))


def _without(trades: Tranche, seller: str) -> Tranche:
    """A pool may list the seller with a notional of 0, as one that is read with its market does."""
    pool = trades.pool
    if seller not in pool.names:
        return trades
    sizes, others = primal(pool.notionals), np.array(pool.names) != seller
    if pool.parts or sizes is None or sizes[~others].any():
        raise InputError(
            f"the seller, {seller!r}, is one of the pool's names: leave it out of the pool, or "
            "give it a notional of 0"
        )
    smaller = Pool([name for name in pool.names if name != seller], pool.notionals[others])
    return eqx.tree_at(lambda t: t.pool, trades, smaller)


@jax.jit
def _risk(problem: Problem, wide: Problem) -> CounterpartyRisk:
    """`wide` has the seller as its last name, and serves only for its model's scenarios."""
    flat, wide = problem.flattened(), wide.flattened()
    if isinstance(flat.engine, MonteCarlo):
        value, slope = (functools.partial(_simulated, smooth=smooth) for smooth in (False, True))
        free, changes = first_order(value, slope, (flat, wide))
    else:
        free, changes = attrition_batches(flat), _summed(flat, wide)[None]
    gone = wide.marginals(flat.plan.times).probabilities[:, -1]
    risky = (free + changes).at[:, 1].add(gone[None, None])
    safe, exposed = (batch_valuation(problem, batches) for batches in (free, risky))
    errors = None
    if isinstance(flat.engine, MonteCarlo):
        pv = jax.vmap(lambda attrition: attrition_valuation(flat, attrition).pv)
        errors = jax.lax.stop_gradient(standard_error(pv(free) - pv(risky))).reshape(safe.pv.shape)
    return CounterpartyRisk(safe, exposed, safe.pv - exposed.pv, errors)


def _seller_weights(before: Array, now: Array, after: Array) -> Float[Array, "3 date scenario"]:
    """The chance that the seller is gone: in the period to each date, in the next, and at it."""
    return jnp.stack([(before.at[0].set(0) + now) / 2, (now + after) / 2, now])


def _changes(weighted: Float[Array, "3 2 trade date *path"]) -> Float[Array, "2 trade date *path"]:
    """To what is lost and retired, from those times the seller's weights."""
    own, next_period, at_date = weighted
    unpaid = own[0].cumsum(1) - (next_period[0].cumsum(1) - next_period[0])
    return -jnp.stack([unpaid, at_date[1]])


def _summed(problem: Problem, wide: Problem) -> Float[Array, "2 trade date"]:
    followed = followed_scenarios(wide, wide.marginals(problem.plan.times))

    def seller(step: int) -> Float[Array, "date scenario"]:
        dates = at_other_dates(problem.factor_model, followed, step)
        return jax.lax.map(lambda date: _of_seller(date[0](date[1])), dates)

    def attrition(weights: Array) -> Float[Array, "2 trade date"]:
        scenarios = Scenarios(weights, followed.factors, _others(followed.conditional))
        if problem.structure is not None:
            return summed_nest(problem, scenarios)

        def one_side(side: Side) -> Float[Array, "layer date"]:
            scaled, amounts = sized(problem, scenarios, side)
            mean = scaled.total(lambda p, w: einsum("s,s", moments(p, amounts)[0], w))
            return layer_amounts(problem, scenarios, side, mean)

        sides = sides_of(problem, problem.terms.attach, problem.terms.detach)
        return as_fractions(problem, jax.lax.map(one_side, sides))

    weights = followed.weights[None] * _seller_weights(*map(seller, (-1, 0, 1)))
    return _changes(jax.lax.map(attrition, weights))


def _simulated(args: tuple[Problem, Problem], smooth: bool) -> Float[Array, "2 batch 2 trade date"]:
    problem, wide = args
    marginals = wide.marginals(problem.plan.times)
    simulation = simulation_of(wide, marginals, None if smooth else problem.known_times)

    def observe(paths: Paths) -> tuple[Float[Array, "date 2 2 trade path"], Array]:
        barriers = Barriers(*(x[:-1] for x in paths.barriers))
        others = paths._replace(conditional=_others(paths.conditional), barriers=barriers)
        free, surprise = simulated_attrition(problem, marginals.probabilities[:, :-1], others)

        def seller(date: Array) -> Float[Array, " path"]:
            conditional, factors = paths.at(date)
            return _of_seller(conditional(factors))

        gone = jax.lax.map(seller, jnp.arange(len(free)))
        weights = _seller_weights(jnp.roll(gone, 1, 0), gone, jnp.roll(gone, -1, 0))
        changes = _changes(jnp.moveaxis(free, 0, 2)[None] * weights[:, None, None])
        return jnp.stack([free, jnp.moveaxis(changes, 2, 0)], axis=1), surprise

    return simulation.batch_means(observe, smooth=smooth).transpose(2, 0, 3, 4, 1)


def _of_seller(p: Array | Outcomes) -> Float[Array, " scenario"]:
    return p.probabilities[:, -1].sum(0) if isinstance(p, Outcomes) else p[-1]


def _others(inner: Conditional) -> Conditional:
    return _OthersAtRandom(inner) if isinstance(inner, Random) else _Others(inner)


class _Others(Conditional):
    inner: Conditional

    def __call__(self, factors: Array) -> Array | Outcomes:
        return jax.tree.map(lambda x: x[..., :-1, :], self.inner(factors))


class _OthersAtRandom(_Others, Random):
    pass
