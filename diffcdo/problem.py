"""Trades, a market and a model, checked and resolved to arrays on the host."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.checks import InputError, concrete, listing, require_type, warn_of_float32
from diffcdo.engines.base import DeterministicEngine, Engine
from diffcdo.engines.choice import (
    NO_JOINT_DISTRIBUTION,
    engine_for,
    exact_or_simulated,
    warn_of_few_names,
)
from diffcdo.engines.exact import Exact
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.market import dates
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, DateLike, Maturity
from diffcdo.market.holdings import Holdings, defaulted_names, holdings_of
from diffcdo.market.market import Layout, Market, curves_of, layout_of
from diffcdo.market.schedule import Schedule
from diffcdo.models.base import FactorModel, Marginals, Model, Recovery
from diffcdo.models.base_correlation import Surface
from diffcdo.models.mapping import Mapping
from diffcdo.numerics.arrays import promote, take
from diffcdo.products.basket import NthToDefault
from diffcdo.products.cds import Cds, CdsIndex
from diffcdo.products.nest import nested
from diffcdo.products.pool import Pool
from diffcdo.products.tranche import Tranche
from diffcdo.structures import Basket, Nesting, basket_of, nesting_of, recoveries_of

Trades = Tranche | NthToDefault | Cds | CdsIndex


class Plan(NamedTuple):
    """The dates and names of some trades, resolved against a market."""

    schedules: Schedule  # one for each distinct maturity
    times: Any  # [date]: the ends of all their periods
    slots: Any  # [maturity, period]: each period's end, as an index of `times`
    contracts: Any  # [trade]: each trade's maturity
    rows: Any  # [name]: the place in the market of each name of the pool that is alive
    picks: Any = None  # [trade]: for single-name CDS, each one's name, as an index of `rows`

    @property
    def horizons(self) -> Float[Array, " maturity"]:
        return self.schedules.ends[:, -1]

    @property
    def used(self) -> Bool[Array, "maturity date"]:
        return jax.nn.one_hot(self.slots, len(self.times), dtype=bool).any(1)


class Terms(NamedTuple):
    """A basket's strikes count defaults: they are n - 1 and n."""

    attach: Float[Array, "*trade"]
    detach: Float[Array, "*trade"]
    coupon: Float[Array, "*trade"]
    upfront: Float[Array, "*trade"]
    notional: Float[Array, "*trade"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that a price depends on, with no name or date left in it."""

    terms: Terms
    holdings: Holdings
    fixed_recovery: Float[Array, ""] | None
    plan: Plan
    curves: Curves
    model: FactorModel | Surface | Mapping | None  # None for swaps
    context: Any  # from `FactorModel.context`
    engine: Engine
    conventions: Conventions = dataclasses.field(metadata={"static": True})
    plain_strikes: bool = dataclasses.field(metadata={"static": True})  # not traced by the caller
    structure: Basket | Nesting | None = None
    # `plan.times`, for the simulation of a model that has its own sampler
    host_times: tuple[float, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def flattened(self) -> "Problem":
        """With an axis of trades, even if there is only one, and at the precision in use."""
        return promote(self.replace(terms=Terms(*map(jnp.ravel, self.terms))))

    def select(self, tranche: Array) -> "Problem":
        """One of the tranches, still with its axis."""
        plan = self.plan._replace(contracts=self.plan.contracts[tranche][None])
        return self.replace(terms=take(self.terms, tranche[None]), plan=plan)

    @property
    def factor_model(self) -> FactorModel:
        assert isinstance(self.model, FactorModel)
        return self.model

    @property
    def known_times(self) -> np.ndarray | None:
        return None if self.host_times is None else np.array(self.host_times)

    @property
    def summing_engine(self) -> DeterministicEngine:
        assert isinstance(self.engine, DeterministicEngine)
        return self.engine

    @property
    def pool_curves(self) -> Curves:
        return self.curves.select(self.plan.rows)

    @property
    def paid_curves(self) -> Curves:
        """The pool's curves, with the recoveries that the contract pays."""
        curves, fixed = self.pool_curves, self.fixed_recovery
        if fixed is None:
            return curves
        return curves._replace(recoveries=jnp.full_like(curves.recoveries, fixed))

    def recovery_under(self, model: FactorModel | Surface) -> Recovery | None:
        return model.recovery if self.fixed_recovery is None else None

    def graded(self, marginals: Marginals) -> Marginals:
        """With the shares that any stochastic recovery needs."""
        recovery = self.recovery_under(self.factor_model)
        return marginals if recovery is None else recovery.graded(marginals)

    def marginals(self, times: Float[Array, " date"]) -> Marginals:
        curves = self.paid_curves
        return Marginals(
            times, curves.default_probabilities(times), self.plan.rows, curves, self.context
        )

    @property
    def weights(self) -> Float[Array, " name"]:
        return self.holdings.weights

    @property
    def loss_amounts(self) -> Float[Array, " name"]:
        """The fraction of the pool that each name's default loses, at its mean recovery."""
        return self.weights * (1 - self.paid_curves.recoveries)

    @property
    def realised(self) -> Float[Array, " 2"]:
        """The fractions of the pool that past defaults have lost and recovered, by the contract."""
        held, fixed = self.holdings, self.fixed_recovery
        return (held if fixed is None else held._replace(recovered=fixed * held.defaulted)).realised


def prepare(
    trades: Trades,
    market: Market,
    model: Model | None,
    engine: Engine | None,
    days_later: int = 0,
    *,
    engineless: bool = False,
    moving_recoveries: bool = False,
) -> Problem:
    """Checks the arguments of `price`, and does all its work on names and dates.

    An `engineless` problem will use only its model. One with `moving_recoveries` will be
    differentiated in them, though they are not traced now.
    """
    require_type("trades", trades, Trades, "a Tranche, NthToDefault, Cds or CdsIndex")
    require_type("market", market, Market, "a Market, such as `bootstrap` gives")
    chosen = _engine(trades, model, engine, engineless)
    warn_of_float32()
    layout, conventions = layout_of(market), trades.conventions or market.conventions
    basket, held = isinstance(trades, NthToDefault), None
    if isinstance(trades, Tranche | NthToDefault) and trades.pool.parts:
        held = nested([trades.pool], market, basket=basket)
    names, holdings, picks = (
        _names_held(trades, market) if held is None else (held.alive, held.holdings, None)
    )
    plan = _plan(layout, names, trades.maturity, conventions, days_later)._replace(picks=picks)
    today = curves_of(market, layout)
    curves = curves_of(market, layout.after(days_later)) if days_later else today
    terms = _terms(trades)
    if isinstance(trades, Cds | CdsIndex):
        return Problem(terms, holdings, None, plan, curves, None, None, Exact(), conventions, True)

    assert model is not None
    model.require_names(names)
    resolved, context, elapsed = model.resolve(layout), None, days_later / dates.DAYS_A_YEAR
    if isinstance(resolved, FactorModel):
        longest = dates.longest(trades.maturity, market.date, market.conventions)
        context = resolved.context(layout, today, plan.rows, longest, elapsed)
    elif days_later:
        resolved = resolved.after(elapsed)
    warn_of_few_names(model, chosen, len(names))
    structure: Basket | Nesting | None = None
    if held is not None and not engineless:
        structure, chosen = nesting_of(
            trades,
            held,
            recoveries_of(market, plan.rows),
            resolved,
            engine,
            dates=len(plan.times),
            amortises=conventions == "market",
            moving=moving_recoveries,
        )
    elif isinstance(trades, NthToDefault):
        structure = basket_of(trades, market, resolved, plan.rows, moving_recoveries)
    elif isinstance(chosen, DeterministicEngine):
        pools = [(holdings.notionals, market.recoveries, plan.rows)]
        if trades.fixed_recovery is not None:
            pools.append((holdings.notionals, trades.fixed_recovery, ()))
        if isinstance(resolved, Mapping):
            pools += [(s.holdings.notionals, s.curves.recoveries, ()) for s in resolved.sources]
        chosen = _specialised(chosen, pools)
    own_sampler = isinstance(chosen, MonteCarlo) and resolved.own_sampler
    host_times = tuple(plan.times.tolist()) if own_sampler else None
    settings = (chosen, conventions, concrete(terms[:2]) is not None, structure, host_times)
    return Problem(
        terms, holdings, trades.fixed_recovery, plan, curves, resolved, context, *settings
    )


def prepare_pool(
    pool: Pool,
    market: Market,
    model: Model,
    horizon: DateLike,
    engine: Engine | None,
    *,
    engineless: bool = False,
) -> Problem:
    """The problem of a whole pool up to a horizon, under a model that has a joint distribution."""
    if isinstance(model, Model) and not isinstance(model, FactorModel):
        raise InputError(NO_JOINT_DISTRIBUTION)
    index = Tranche(pool, 0.0, 1.0, horizon)
    if index.attach.ndim:
        raise InputError(f"horizon must be one tenor or date, not {horizon!r}")
    return prepare(index, market, model, engine, engineless=engineless)


def _engine(trades: Trades, model: Model | None, engine: Engine | None, engineless: bool) -> Engine:
    swaps = isinstance(trades, Cds | CdsIndex)
    if model is not None or not swaps:
        require_type("model", model, Model, "a model, like GaussianCopula(0.3) or `fit.model`")
    if engineless or (swaps and isinstance(engine, MonteCarlo | None)):
        return Exact()
    if model is None or is_plain(trades):
        return engine_for(model, engine)
    product = "a basket" if isinstance(trades, NthToDefault) else "a tranche of nested pools"
    return exact_or_simulated(model, engine, product)


def is_plain(trades: Trades) -> bool:
    """Whether any model and engine can serve them."""
    return not (
        isinstance(trades, NthToDefault) or (isinstance(trades, Tranche) and trades.pool.parts)
    )


def _terms(trades: Trades) -> Terms:
    pay = (trades.coupon, trades.upfront, trades.notional)
    if isinstance(trades, Tranche):
        return Terms(trades.attach, trades.detach, *pay)
    ranks = np.ones(trades.coupon.shape)
    if isinstance(trades, NthToDefault):
        ranks *= np.reshape(trades.n, ranks.shape)
    return Terms(ranks - 1, ranks, *pay)  # type: ignore[arg-type]


def _names_held(trades: Trades, market: Market) -> tuple[tuple[str, ...], Holdings, Any]:
    if isinstance(trades, NthToDefault):
        return *holdings_of(trades.pool.names, jnp.ones(len(trades.pool.names)), market), None
    if not isinstance(trades, Cds):
        return *holdings_of(trades.pool.names, trades.pool.notionals, market), None
    place = {name: k for k, name in enumerate(dict.fromkeys(trades.name))}
    if dead := [name for name in defaulted_names(market) if name in place]:
        raise InputError(f"a CDS needs a name that is alive, but {listing(dead)} has defaulted")
    picks = np.array([place[name] for name in trades.name])
    return *holdings_of(tuple(place), jnp.ones(len(place)), market), picks


def _specialised(engine: DeterministicEngine, pools: list[Any]) -> DeterministicEngine:
    """For pools of notionals, recoveries and the rows of those to take, unless any is traced."""
    amounts = []
    for notionals, recoveries, rows in pools:
        sizes, recovered = concrete(notionals), concrete(recoveries)
        if sizes is None or recovered is None:
            return engine
        recovered = np.broadcast_to(recovered[rows], sizes.shape)
        amounts.append(sizes * np.stack([1 - recovered, recovered]))
    return engine.specialised(amounts)


@functools.lru_cache(maxsize=256)
def _plan(
    layout: Layout,
    names: tuple[str, ...],
    maturities: tuple[Maturity, ...],
    conventions: Conventions,
    days_later: int,
) -> Plan:
    for maturity in dict.fromkeys(maturities):
        dates.require_future(maturity, layout.date, conventions)
    years = [dates.years_to(maturity, layout.date, conventions) for maturity in maturities]
    horizons, contracts = np.unique(years, return_inverse=True)
    horizons = horizons - days_later / dates.DAYS_A_YEAR
    schedules = layout.after(days_later).schedule(tuple(horizons.tolist()), conventions)
    _, first, slots = np.unique(schedules.ends.round(10), return_index=True, return_inverse=True)
    times = schedules.ends.ravel()[first]
    return Plan(
        schedules, times, slots.reshape(schedules.ends.shape), contracts, layout.rows(names)
    )
