"""Trades, a market and a model, checked and resolved to a `Problem` on the host."""

import functools
from typing import Any

import numpy as np

from diffcdo.checks import InputError, concrete, listing, require_type, warn_of_float32
from diffcdo.engines.base import DeterministicEngine, Engine
from diffcdo.engines.choice import (
    NO_JOINT_DISTRIBUTION,
    engine_for,
    exact_or_simulated,
    warn_of_few_names,
)
from diffcdo.engines.exact import EXACT
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.market import dates
from diffcdo.market.dates import Conventions, DateLike, Maturity
from diffcdo.market.holdings import Holdings, defaulted_names, holdings_of
from diffcdo.market.market import Layout, Market, curves_of, layout_of
from diffcdo.models.base import FactorModel, Model
from diffcdo.models.mapping import Mapping
from diffcdo.problem import Plan, Problem, Terms
from diffcdo.products.basket import NthToDefault
from diffcdo.products.book import Trades
from diffcdo.products.cds import Cds, CdsIndex
from diffcdo.products.nest import nested
from diffcdo.products.pool import Pool
from diffcdo.products.tranche import Tranche
from diffcdo.structures import Basket, Nesting, basket_of, nesting_of, recoveries_of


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
        return Problem(terms, holdings, None, plan, curves, None, None, EXACT, conventions, True)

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
        return EXACT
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
        return *holdings_of(trades.pool.names, np.ones(len(trades.pool.names)), market), None
    if not isinstance(trades, Cds):
        return *holdings_of(trades.pool.names, trades.pool.notionals, market), None
    place = {name: k for k, name in enumerate(dict.fromkeys(trades.name))}
    if dead := [name for name in defaulted_names(market) if name in place]:
        raise InputError(f"a CDS needs a name that is alive, but {listing(dead)} has defaulted")
    picks = np.array([place[name] for name in trades.name])
    return *holdings_of(tuple(place), np.ones(len(place)), market), picks


def _specialised(engine: DeterministicEngine, pools: list[Any]) -> DeterministicEngine:
    """For pools of notionals, recoveries and the rows of those to take, unless any is traced."""
    amounts = []
    for notionals, recoveries, rows in pools:
        sizes, recovered = concrete(notionals), concrete(recoveries)
        if sizes is None or recovered is None:
            return engine
        amounts.append(sizes * np.array([1 - recovered[rows], recovered[rows]]).reshape(2, -1))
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
