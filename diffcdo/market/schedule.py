"""Contracts resolved to arrays of times, once, on the host."""

import datetime as dt
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffcdo.choices import Currency
from diffcdo.market import dates
from diffcdo.market.calendars import STANDARDS, Standard, add_business_days, following
from diffcdo.market.dates import DAYS_A_YEAR, Conventions
from diffcdo.numerics.sizes import padded_dates

ACCRUAL_RATE = DAYS_A_YEAR / 360  # ACT/360 premium earned in a year of curve time
_DAY = dt.timedelta(days=1)
_SETTLEMENT_DAYS = 3


class Schedule(NamedTuple):
    """The premium periods of contracts, in years from the end of the valuation date.

    Every field has a first axis of contracts. Each is padded with empty periods and segments.
    """

    ends: Any  # [period]: a default up to this time falls in the period
    payments: Any  # [period]: when its premium is paid
    accruals: Any  # [period]: the premium for a coupon of 1
    grid: Any  # [segment + 1]: the periods, cut wherever a hazard or forward rate changes
    owners: Any  # [segment, period]: 1 where the segment lies in the period
    earned: Any  # [segment]: the premium owed on a default at the segment's start
    accrued: Any  # the premium that the buyer is paid back at settlement
    settlement: Any  # the time at which values are stated


class _Periods(NamedTuple):
    origins: np.ndarray  # when each period's premium starts to accrue
    ends: np.ndarray
    payments: np.ndarray
    accruals: np.ndarray
    accrued: float = 0.0
    settlement: float = 0.0


def build_schedule(
    date: dt.date,
    horizons: Sequence[float],
    conventions: Conventions,
    knots: Sequence[float],
    least: int = 0,
    currency: Currency | None = None,
) -> Schedule:
    """Contracts that mature `horizons` years after the date, on curves with these knots.

    Their arrays have room for at `least` so many periods.
    """
    if conventions == "market":
        periods = [_standard_periods(date, horizon, STANDARDS[currency]) for horizon in horizons]
        cuts = np.array([knot for knot in knots if knot > 0])
    else:
        periods = [_exact_quarters(horizon) for horizon in horizons]
        cuts = np.empty(0)
    grids = [np.unique(np.r_[0, p.ends, cuts[cuts < p.ends[-1]]]) for p in periods]
    count = padded_dates(max(least, *(len(p.ends) for p in periods)))
    segments = count + len(knots) * (conventions == "market")
    rows = [_padded(p, grid, count, segments) for p, grid in zip(periods, grids, strict=True)]
    return Schedule(*map(np.stack, zip(*rows, strict=True)))


def _standard_periods(date: dt.date, horizon: float, standard: Standard) -> _Periods:
    """The ISDA standard model's periods. Protection starts as the valuation date ends."""
    maturity = date + round(horizon * DAYS_A_YEAR) * _DAY
    step_in = date + _DAY
    first = dates.twentieth(dates.last_roll_date(date), -3)
    rolls = (dates.twentieth(first, 3 * k) for k in range(math.ceil(4 * horizon) + 4))
    coupons = [day for roll in rolls if (day := following(roll, standard.coupons)) < maturity]
    settled = add_business_days(date, _SETTLEMENT_DAYS)
    starts = [max(day for day in coupons if day <= step_in), *(d for d in coupons if d > step_in)]

    def days(values: Iterable[dt.date]) -> np.ndarray:
        return np.array([(day - date).days for day in values], dtype=float)

    bounds = days([*starts, maturity + _DAY])  # the last period includes its last day
    return _Periods(
        # A period starts as the day before it ends, and the model adds half a day of premium.
        origins=(bounds[:-1] - 1.5) / DAYS_A_YEAR,
        ends=(bounds[1:] - 1) / DAYS_A_YEAR,
        payments=days([*starts[1:], following(maturity, standard.coupons)]) / DAYS_A_YEAR,
        accruals=np.diff(bounds) / 360,
        accrued=(step_in - starts[0]).days / 360,
        settlement=dates.years_between(date, settled),
    )


def _exact_quarters(horizon: float) -> _Periods:
    """Quarters counted back from maturity, after a short first period."""
    ends = horizon - np.arange(max(1, math.ceil(4 * horizon - 1e-9)))[::-1] / 4
    origins = np.r_[0, ends[:-1]]
    return _Periods(origins, ends, ends, ends - origins)


def _padded(periods: _Periods, grid: np.ndarray, count: int, segments: int) -> Schedule:
    spare = (0, count - len(periods.ends))
    grid = np.pad(grid, (0, segments + 1 - len(grid)), mode="edge")
    owner = np.searchsorted(periods.ends, grid[1:])
    return Schedule(
        ends=np.pad(periods.ends, spare, mode="edge"),
        payments=np.pad(periods.payments, spare, mode="edge"),
        accruals=np.pad(periods.accruals, spare),
        grid=grid,
        owners=np.eye(count)[owner],
        earned=(grid[:-1] - periods.origins[owner]) * ACCRUAL_RATE,
        accrued=periods.accrued,
        settlement=periods.settlement,
    )
