"""The clock that the market factors run on, so that their hazard can rise as the names' does.

A clock is a table of years, and of the factors' time by then. It is linear between its rows, from 0
at time 0, and keeps its last rate beyond them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.market.dates import Maturity, years_to
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import Pool, holdings_of
from diffcdo.numerics.arrays import einsum, library_for
from diffcdo.numerics.programs import program

Clock = Float[Array, "row 2"]
_LEAST_RATE = 1e-3  # so that it never stands still


def checked_clock(clock: Numbers) -> Clock:
    table = numbers("clock", clock, lambda x: (x > 0) & np.isfinite(x), "finite and above 0")
    if table.ndim != 2 or table.shape[1] != 2 or not table.size:
        raise InputError(
            f"clock has shape {table.shape}, but must have rows of years and the factors' time"
        )
    known = concrete(table)
    for row, column in () if known is None else np.argwhere(np.diff(known, axis=0) <= 0)[:1]:
        raise InputError(f"clock must rise down each column, but does not at [{row + 1}, {column}]")
    return table


def factor_times(clock: Any, times: Any) -> Any:
    """The factors' time at so many years. With no clock, it is the same."""
    if clock is None:
        return times
    xp = library_for((clock, times))
    spans, gains = xp.diff(xp.asarray(clock), axis=0, prepend=0.0).T
    starts, rates = xp.cumsum(spans) - spans, gains / xp.where(gains > 0, spans, np.nan)
    limits = xp.where(np.arange(len(spans)) == len(spans) - 1, np.inf, spans)
    return (xp.clip(times[:, None] - starts[None], 0, limits[None]) * rates[None]).sum(1)


def index_clock(pool: Pool, market: Market, horizon: Maturity) -> Clock:
    """It follows the pool's mean cumulative hazard, and agrees with the calendar at the horizon."""
    layout = layout_of(market)
    end = years_to(horizon, layout.date, layout.conventions)
    knots = {*layout.knots[:-1], *layout.basis_knots[:-1]}
    years = np.array([*sorted(knot for knot in knots if 0 < knot < end - 1e-6), end])
    alive, holdings = holdings_of(pool.names, pool.notionals, market)
    curves = curves_of(market, layout).select(layout.rows(alive))
    return _following(curves, holdings.notionals, years)


@program
def _following(curves: Any, notionals: Array, years: Any) -> Clock:
    mean = einsum("n,nt->t", notionals, curves.cumulative_hazard(years)) + 1e-30 * years
    times = (1 - _LEAST_RATE) * years[-1] * mean / mean[-1] + _LEAST_RATE * years
    return jnp.stack([years, times], axis=1)
