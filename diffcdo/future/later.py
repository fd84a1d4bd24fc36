"""The market and the model on one path, at a later date."""

import datetime as dt
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffcdo.core.dynamics import State
from diffcdo.core.scenarios import Outcomes
from diffcdo.future.layers import WholePool
from diffcdo.future.paths import Path, Source, defaults_on, dynamics_of
from diffcdo.market.dates import DAYS_A_YEAR, end_of
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.market import Market, after_defaults, curves_of, layout_of
from diffcdo.market.pool import Pool, defaulted_names
from diffcdo.models.conditional_survival.bound import violations
from diffcdo.models.conditional_survival.clock import factor_times
from diffcdo.models.conditional_survival.dynamics import SurvivalDynamics
from diffcdo.models.conditional_survival.loadings import explained_hazards
from diffcdo.models.conditional_survival.model import ConditionalSurvival, period_ends
from diffcdo.numerics.arrays import on_device, on_host, replace, take
from diffcdo.numerics.programs import program
from diffcdo.numerics.sizes import padded_dates
from diffcdo.pricing.preparation import prepare


def market_and_model(
    market: Market, model: Any, names: list[str], source: Source, path: Path, stop: int
) -> tuple[Market, ConditionalSurvival]:
    """With a hazard for each premium period up to the model's horizon, and the basis within it."""
    time, names = source.stops[stop], [x for x in names if x not in defaulted_names(market)]
    date = market.date + dt.timedelta(round(time * DAYS_A_YEAR))
    horizon = end_of(model.horizon, market.date, market.conventions)
    ends = period_ends(horizon, layout_of(market)._replace(date=date))
    days = np.unique(np.ceil(ends * DAYS_A_YEAR - 1e-6))
    size, problem = (
        padded_dates(len(days)),
        prepare(WholePool(Pool(names), model.horizon), market, model, None),
    )
    times = time + np.pad(days, (0, size - len(days)), "edge") / DAYS_A_YEAR
    dynamics = dynamics_of(problem, times, source.stops)
    own = path._replace(uniforms=take(path.uniforms, problem.contract.rows))
    gains, past, state = on_host(_on_path(dynamics, own, np.int32(stop)))

    count, hazards = len(names), gains[: len(days)].T / np.diff(days, prepend=0)[None] * DAYS_A_YEAR
    # Spare tenors keep the last hazard, so that other dates compile nothing.
    days = np.r_[days, days[-1] + 91 * np.arange(1, size - len(days) + 1)]
    hazards = np.pad(hazards[:count], ((0, 0), (0, size - hazards.shape[1])), "edge")
    terms: Any = {"date": date, "conventions": market.conventions}
    terms["tenors"] = [date + dt.timedelta(day) for day in days.tolist()]
    recoveries, discount = (
        problem.curves.recoveries[:count],
        _forward_curve(market.discount, time, date),
    )
    later = Market.from_hazards(names, hazards, recoveries, discount, **terms)
    loadings, clock = take(dynamics.loadings, slice(count)), _clock_from(model.clock, time)
    restarted = replace(
        model, **on_device({"factors": state.ahead, "loadings": loadings, "clock": clock})
    )
    restarted = replace(restarted, horizon=horizon, names=None)
    # The tenors are whole days, so may lie a little off the dates at which the loadings must hold.
    excess = on_host(violations(restarted, loadings, curves_of(later, layout_of(later)), ends))
    hazards = on_device(hazards * (1 + excess.max(1, keepdims=True).clip(0)))
    dead, recovered = (x.sum((0, 2))[:count] for x in (past[0], past[0] * past[1]))
    new = {names[k]: recovered[k] for k in np.flatnonzero(dead)}
    later = replace(later, hazards=hazards, defaults=market.defaults, _tags=market._tags)
    return after_defaults(later, new), restarted


@program
def _on_path(dynamics: SurvivalDynamics, path: Path, stop: Any) -> tuple[Any, Outcomes, State]:
    """Each period's gain in a survivor's cumulative hazard, the defaults so far, and the state.

    The loadings hold only over whole periods, so in the first a name's own gain may be below 0.
    """
    past, state = take((defaults_on(dynamics, *path), path.states), stop)
    explained = explained_hazards(state.ahead, dynamics.loadings, dynamics._spans(stop)).T
    gains = (jnp.diff(x, axis=0, prepend=0.0) for x in (dynamics.hazards(stop, state), explained))
    return jnp.maximum(*gains), past, state


def _forward_curve(curve: DiscountCurve, time: float, date: dt.date) -> DiscountCurve:
    if len(curve.times) == 1:
        return curve if curve.date is None else replace(curve, date=date)
    knots = np.array([x for x in curve.times if x > time + 1e-6] or [time + 1])
    logs = np.log(on_host(curve.discount_factor(np.r_[time, knots])))
    rates = on_device((logs[0] - logs[1:]) / (knots - time))
    return replace(curve, rates=rates, times=tuple((knots - time).tolist()), date=date)


def _clock_from(clock: Any, time: float) -> np.ndarray | None:
    """With as many rows as before."""
    if (clock := on_host(clock)) is None:
        return None
    passed = int((clock[:, 0] <= time + 1e-6).sum())
    years = np.r_[clock[passed:, 0], max(clock[-1, 0], time) + np.arange(1, passed + 1)]
    readings = factor_times(clock, np.r_[time, years])
    return np.c_[years - time, readings[1:] - readings[0]]
