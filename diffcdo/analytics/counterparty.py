"""Tranches whose protection seller may default."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, normal_name, primal, require_type
from diffcdo.core.defaults import JointDefaults
from diffcdo.core.estimate import Estimate
from diffcdo.core.layers import PoolSide
from diffcdo.core.paths import SimulatedPaths
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.core.scenarios import Barriers, Conditional, Outcomes, Scenarios, Typical
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.engines.quadrature import ScenarioEngine
from diffcdo.engines.simulation import MonteCarlo
from diffcdo.market.curves import Curves
from diffcdo.market.dates import longest
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import Pool, defaulted_names
from diffcdo.models.base import Model, Scope
from diffcdo.numerics.arrays import einsum, replace
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.programs import program
from diffcdo.pricing.preparation import prepare, require_joint
from diffcdo.pricing.prices import shaped
from diffcdo.pricing.problem import Problem
from diffcdo.products.tranche import Tranche, require_spot
from diffcdo.products.valuation import Valuation


class CounterpartyRisk(Shown):
    """What tranches are worth to the protection buyer, with and without the seller's default.

    Attributes:
        risk_free: the `Valuation` if the seller cannot default.
        risky: the one if it can. Its `expected_loss` is that which the seller is there to pay.
        adjustment: the credit valuation adjustment (CVA): the risk-free `pv` less the risky one.
        standard_error: that of the adjustment, if it was simulated.

    Examples:
        >>> trade = dc.Tranche(dc.Pool(["A", "B", "C", "D"]), 0, 0.15, "5Y", notional=1e7)
        >>> found = dc.counterparty_risk(trade, market, model, seller="E")
        >>> print(found.risk_free.pv.round(), found.risky.pv.round())
        2848666.0 2368921.0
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

    Args:
        trades: tranches that have started.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        seller: one of the market's names, which the pool does not hold.
        engine: as for `price`. By default, the one that suits the pool and the model.

    Returns:
        Both values, and the `adjustment` (CVA) in money, by trade.

    Examples:
        >>> trade = dc.Tranche(dc.Pool(["A", "B", "C", "D"]), 0, 0.15, "5Y", notional=1e7)
        >>> found = dc.counterparty_risk(trade, market, model, seller="E")
        >>> print(found.adjustment.round())
        479745.0
    """
    require_spot(trades, "counterparty risk")
    require_type("seller", seller, str, "the name of one of the market's credits")
    require_joint(model)
    trades = _without(trades, seller := normal_name(seller))
    problem = prepare(trades, market, model, engine)
    if seller in defaulted_names(market):
        raise InputError(f"the seller, {seller!r}, has defaulted already")
    horizon = longest(trades.maturity, market.date, market.conventions)
    layout = layout_of(market)
    rows = np.append(problem.contract.rows, layout.rows((seller,)))
    curves, times = curves_of(market, layout), problem.engine.path_times(problem.payoff)
    bound = model.bind(Scope(layout, curves, rows, horizon, 0.0, times))
    return shaped(_risk(problem, bound, curves.select(rows)), trades)


def _without(trades: Tranche, seller: str) -> Tranche:
    """Drops the seller from the pool, where it may be listed with a notional of 0."""
    pool = trades.pool
    if seller not in pool.names:
        return trades
    sizes, others = primal(pool.notionals), np.array(pool.names) != seller
    if pool.parts or sizes is None or sizes[~others].any():
        advice = "leave it out of the pool, or give it a notional of 0"
        raise InputError(f"the seller, {seller!r}, is one of the pool's names: {advice}")
    smaller = Pool([name for name in pool.names if name != seller], pool.notionals[others])
    return replace(trades, pool=smaller)


@program
def _risk(problem: Problem, bound: Any, curves: Curves) -> CounterpartyRisk:
    """`bound` and `curves` cover the pool's names and then the seller, as the last name."""
    payoff, engine = problem.payoff, problem.engine
    present = jnp.append(payoff.holdings.present, True)
    wide = replace(bound.defaults(payoff, curves), present=present)
    if simulated := isinstance(engine, MonteCarlo):
        free, changes = engine.path_means(_observe, payoff, wide).transpose(2, 0, 3, 4, 1)
    else:
        free, changes = problem.expect().batches, _summed(payoff, wide, engine)[None]
    risky = (free + changes).at[:, 1].add(wide.probabilities(payoff.dates.times)[None, None, :, -1])
    safe, exposed = problem.value(Estimate(free)), problem.value(Estimate(risky))

    def adjustment(both: tuple[Expected, Expected]) -> Array:
        return jnp.subtract(*(problem.contract.value(x, problem.curves).pv for x in both))

    errors = Estimate((free, risky)).standard_error(adjustment) if simulated else None
    return CounterpartyRisk(safe, exposed, safe.pv - exposed.pv, errors)


def _seller_weights(before: Array, now: Array, after: Array) -> Float[Array, "3 date scenario"]:
    """The seller's conditional default probability: averaged over the period that ends at each
    date, averaged over the next period, and at the date itself."""
    return jnp.stack([(before.at[0].set(0) + now) / 2, (now + after) / 2, now])


def _changes(weighted: Float[Array, "3 2 trade date *path"]) -> Float[Array, "2 trade date *path"]:
    """The changes that the seller's default makes to expected tranche loss and write-down, from
    the products of those amounts with each of `_seller_weights`."""
    own, next_period, at_date = weighted
    unpaid = own[0].cumsum(1) - (next_period[0].cumsum(1) - next_period[0])
    return -jnp.stack([unpaid, at_date[1]])


def _summed(payoff: Payoff, wide: JointDefaults, engine: ScenarioEngine) -> Expected:
    followed = wide.followed(payoff.dates.times, engine.granularity)
    paths = followed.scenarios

    def seller(step: int) -> Float[Array, "date scenario"]:
        return map_each(lambda date: _of_seller(date[0], date[1], wide), followed.shifted(step))

    def weighted(weights: Array) -> Expected:
        scenarios = Scenarios(weights, paths.factors, _Others(paths.conditional))

        def mean(side: PoolSide) -> Float[Array, " date"]:
            given, layers = side.under(scenarios)
            return given.total(lambda p, w: einsum("s,s", layers.moments(p)[0], w))

        return engine.summed(payoff, wide.curves.recoveries[:-1], scenarios, mean)

    seller_weights = _seller_weights(seller(-1), seller(0), seller(1))
    return _changes(map_each(weighted, paths.weights[None] * seller_weights))


def _observe(
    payoff: Payoff, wide: JointDefaults, paths: SimulatedPaths
) -> tuple[Float[Array, "date 2 2 trade path"], Array]:
    barriers = Barriers(*(x[:-1] for x in paths.barriers))
    others = paths._replace(conditional=_Others(paths.conditional), barriers=barriers)
    recoveries, marginals = wide.curves.recoveries[:-1], wide.probabilities(payoff.steps)[:, :-1]
    free, control = payoff.on_paths(recoveries, marginals, others)

    def seller(date: Array) -> Float[Array, " path"]:
        return _of_seller(*paths.at(date), wide)

    gone = map_each(seller, jnp.arange(len(free)))
    weights = _seller_weights(jnp.roll(gone, 1, 0), gone, jnp.roll(gone, -1, 0))
    changes = _changes(jnp.moveaxis(free, 0, 2)[None] * weights[:, None, None])
    return jnp.stack([free, jnp.moveaxis(changes, 2, 0)], axis=1), control


def _of_seller(given: Conditional, factors: Array, wide: JointDefaults) -> Array:
    return Outcomes.of(given(factors), wide.curves.recoveries).probabilities[:, -1].sum(0)


class _Others(Conditional):
    """All the names but the seller."""

    inner: Conditional

    def __call__(self, factors: Array) -> Array | Outcomes:
        return jax.tree.map(lambda x: x[..., :-1, :], self.inner(factors))

    @property
    def stochastic(self) -> bool:
        return self.inner.stochastic

    def typical(self) -> Typical:
        fractions, steady = self.inner.typical()
        return Typical(fractions[:, :-1], steady)
