"""The premium periods of a row of trades, as arrays of a few sizes."""

import functools

import numpy as np

from diffcdo.core.payoff import Dates
from diffcdo.market import dates
from diffcdo.market.dates import Conventions, Maturity
from diffcdo.market.layout import Layout
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.sizes import padded_dates


@functools.lru_cache(maxsize=256)
def timeline(
    layout: Layout, maturities: tuple[Maturity, ...], conventions: Conventions
) -> tuple[Schedule, Dates]:
    for maturity in dict.fromkeys(maturities):
        dates.require_future(maturity, layout.date, conventions)
    years = [dates.years_to(maturity, layout.date, conventions) for maturity in maturities]
    horizons, places = np.unique(years, return_inverse=True)
    schedules, times, slots = scheduled(layout, tuple(horizons.tolist()), conventions, 0)
    return schedules, Dates(times, slots, places)


@functools.lru_cache(maxsize=256)
def scheduled(
    layout: Layout, horizons: tuple[float, ...], conventions: Conventions, periods: int
) -> tuple[Schedule, np.ndarray, np.ndarray]:
    """A schedule for each horizon, the ends of all their periods, and each period's among those."""
    schedules = layout.schedule(horizons, conventions, periods)
    ends = schedules.ends
    _, first, slots = np.unique(ends.round(10), return_index=True, return_inverse=True)
    usual = sum(ends.shape) - 1  # the schedules share their dates, but for each one's maturity
    size = usual if len(first) <= usual else padded_dates(len(first))
    times = np.pad(ends.ravel()[first], (0, size - len(first)), "edge")
    return schedules, times, slots.reshape(ends.shape)
