"""Trades, a market, a model and an engine, checked and resolved to a `Problem` on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from diffcdo.checks import InputError, require_type, warn_of_float32
from diffcdo.core.payoff import KnownRecoveries, Varying
from diffcdo.engines.base import NO_JOINT_DISTRIBUTION, Engine, Job
from diffcdo.engines.choice import planned_engine, require_engine, smooth_engine
from diffcdo.engines.exact.engine import Exact
from diffcdo.market import dates
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DateLike
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import Pool, holdings_of
from diffcdo.market.series import require_started
from diffcdo.models.base import Model, Scope, Unmodelled
from diffcdo.numerics.arrays import replace, take
from diffcdo.pricing.problem import Problem
from diffcdo.products.base import A_PRODUCT, Product
from diffcdo.products.tranche import Tranche
from diffcdo.wording import worded

A_MODEL = "a model, like GaussianCopula(0.3) or `fit.model`"
_BOOK_PERIODS = 22  # the least that a book's schedules are padded to
_NO_ENGINE: Engine = Exact()


class Options(NamedTuple):
    """How a problem may differ from that of a plain `price`."""

    days_later: int = 0  # for theta
    varying: Varying = None
    at_maturity: bool = False  # whether only the losses at maturity will be asked for
    coarse: bool = False  # whether it is padded to a book's few sizes
    derivatives: bool = False  # whether each trade's will be taken


PLAIN = Options()


def prepare(
    trades: Product, market: Market, model: Any, engine: Engine | None, options: Options = PLAIN
) -> Problem:
    """Checks the arguments of `price`, and does all its work on names and dates."""
    require_type("trades", trades, Product, A_PRODUCT)
    trades, model = trades.under(model)
    layout, elapsed = layout_of(market), options.days_later / dates.DAYS_A_YEAR
    require_started(trades.series, market.date)
    require_engine(engine)
    warn_of_float32()
    contract, later = trades.resolve(market), layout.after(options.days_later)
    if elapsed or options.coarse:
        contract = contract.rescheduled(later, elapsed, _BOOK_PERIODS * options.coarse)
    payoff = contract.payoff.at_maturity() if options.at_maturity else contract.payoff
    curves, alive = curves_of(market, layout), contract.rows[: contract.alive]
    modelled, planned = payoff.title is not None, _NO_ENGINE
    if modelled and model is None:
        flags = f"{payoff.title} needs a model: give exactly one of --correlation and --model"
        raise InputError(worded(f"model must be {A_MODEL}, not NoneType", flags))
    require_type("model", model, Model if modelled else Model | None, A_MODEL)
    if model is not None and modelled:
        outline, names = model.outline(), [layout.names[row] for row in alive.tolist()]
        stochastic = outline.stochastic_recovery and payoff.fixed_recovery is None
        pool = KnownRecoveries(names, take(market.recoveries, alive), stochastic, options.varying)
        payoff = payoff.planned(pool)
        hazards = take(curves.quoted_hazard(payoff.dates.times.max()), alive)
        planned = planned_engine(engine, Job(payoff, outline, pool, hazards, options.derivatives))
        planned = planned.for_a_book() if options.coarse else planned
    size = planned.pool_size(len(alive), len(contract.rows), options.coarse)
    contract = replace(contract, payoff=payoff).resized(size)
    longest = dates.longest(trades.maturity, market.date, market.conventions)
    scope = Scope(layout, curves, contract.rows, longest, elapsed, planned.path_times(payoff))
    bound = model.bind(scope) if model is not None and modelled else Unmodelled(None)
    curves = curves_of(market, later) if elapsed else curves
    return Problem(contract, curves.select(contract.rows), bound, planned)


def prepare_pool(
    pool: Pool, market: Market, model: Model, horizon: DateLike, engine: Engine | None
) -> Problem:
    """The problem of a whole pool's loss at a horizon, under a model with one joint law."""
    require_joint(model)
    horizon_years(horizon, market)
    whole = Tranche(pool, 0.0, 1.0, horizon)
    return prepare(whole, market, model, engine, Options(at_maturity=True))


def horizon_years(horizon: DateLike, market: Market) -> float:
    maturities, when = dates.to_maturities(horizon, "horizon"), layout_of(market)[:2]
    if len(maturities) != 1:
        raise InputError(f"horizon must be one tenor or date, not {horizon!r}")
    dates.require_future(maturities[0], *when)
    return dates.years_to(maturities[0], *when)


def bind_names(
    names: Sequence[str], market: Market, model: Model, horizon: DateLike, path_times: Any = None
) -> tuple[Any, Curves]:
    """A factor model bound to those of some names that are alive, and their curves."""
    require_joint(model)
    warn_of_float32()
    layout, (alive, _) = layout_of(market), holdings_of(tuple(names), np.ones(len(names)), market)
    rows, curves = layout.rows(alive), curves_of(market, layout)
    (longest,) = dates.to_maturities(horizon, "horizon")
    return model.bind(Scope(layout, curves, rows, longest, 0.0, path_times)), curves.select(rows)


def engine_for_task(engine: Engine | None, model: Model, task: str) -> Engine:
    """The given or default engine, for a task that needs smooth prices of tranches."""
    require_type("model", model, Model, A_MODEL)
    return smooth_engine(engine, model.outline(), task)


def require_joint(model: Model) -> None:
    require_type("model", model, Model, A_MODEL)
    if not model.outline().joint:
        raise InputError(NO_JOINT_DISTRIBUTION)
