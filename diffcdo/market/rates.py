"""Deposits, swaps and overnight index swaps, and the zero rates that reprice them."""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.choices import Instrument
from diffcdo.errors import InputError
from diffcdo.market import dates
from diffcdo.market.calendars import Standard, add_business_days, modified_following
from diffcdo.market.curves import log_discount
from diffcdo.market.dates import DateLike, DateOrder, tenor_months
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import find_root

_SHORT_TENOR = re.compile(r"(\d{1,4})\s*(d(?:ays?)?|w(?:ks?|eeks?)?)", re.IGNORECASE)


class Flows(NamedTuple):
    """Instruments that are worth zero at par. Short ones are padded with empty payments."""

    knots: Any  # [instrument]: the time of its last payment
    times: Any  # [instrument, payment]
    principal: Any  # [instrument, payment]: -1 at the start and 1 at the end
    accruals: Any  # [instrument, payment]: the interest for a rate of 1


def end_date(
    start: dt.date, tenor: DateLike, argument: str = "tenor", order: DateOrder | None = None
) -> dt.date:
    """The day that lies a tenor like 1W or 18M after `start`, or else the date that was given."""
    if isinstance(tenor, str):
        if short := _SHORT_TENOR.fullmatch(tenor.strip()):
            return start + dt.timedelta(days=int(short[1]) * (7 if short[2][0] in "Ww" else 1))
        if (months := tenor_months(tenor)) is not None:
            return _add_months(start, months)
    dates.require_date(tenor, argument, "1W, 6M or 5Y,")
    return dates.to_date(tenor, argument, order)


def build_flows(
    date: dt.date, tenors: Sequence[DateLike], instruments: Sequence[Instrument], standard: Standard
) -> Flows:
    lag, holidays, rows = standard.spot_days, standard.rates, []
    spot = add_business_days(date, lag, holidays) if lag else date
    for tenor, instrument in zip(tenors, instruments, strict=True):
        step = {"deposit": None, "swap": standard.swap_months, "ois": 12}[instrument]
        days = [spot, *(modified_following(x, holidays) for x in _period_ends(spot, tenor, step))]
        if days[-1] <= spot:
            raise InputError(f"the {instrument} of {tenor} does not end after its start, {spot}")
        year_fraction = _DAY_COUNTS[getattr(standard, instrument)]
        accruals = np.array(list(map(year_fraction, days[:-1], days[1:])))
        times = [dates.years_between(date, day) for day in days]
        rows.append((times, np.r_[-1.0, np.zeros(len(days) - 2), 1.0], np.r_[0, accruals]))
    most = max(len(row[0]) for row in rows)
    columns = ([np.pad(x, (0, most - len(x))) for x in col] for col in zip(*rows, strict=True))
    return Flows(np.array([row[0][-1] for row in rows]), *map(np.array, columns))


@program
def solve_zero_rates(flows: Flows, par_rates: Array) -> Float[Array, " instrument"]:
    """One knot at a time, shortest first. NaN from the first that no rate within 100% reprices."""
    problem = (flows, par_rates)
    flows, par_rates = jax.lax.stop_gradient(problem)

    def add_knot(zeros: Array, k: Array) -> tuple[Array, None]:
        def cost(zero: Array) -> tuple[Array, None]:
            trial = jnp.where(jnp.arange(len(zeros)) < k, zeros, zero)
            return -_values(trial, (flows, par_rates))[k], None

        root = find_root(cost, par_rates[k], -1.0, 1.0, tolerance=epsilon() / 4)
        found = jnp.abs(root.residual) < 256 * epsilon()
        return zeros.at[k].set(nan_unless(found, root.value)), None

    zeros, _ = jax.lax.scan(add_knot, par_rates, jnp.arange(len(par_rates)))
    return implicit(_values, zeros, problem)


def _values(zeros: Array, problem: tuple[Flows, Array]) -> Float[Array, " instrument"]:
    flows, par_rates = problem
    factors = jnp.exp(log_discount(flows.knots, zeros, flows.times))
    return einsum("ip,ip->i", flows.principal + par_rates[:, None] * flows.accruals, factors)


def _period_ends(start: dt.date, tenor: DateLike, step: int | None) -> list[dt.date]:
    """Counted back from maturity, so that any short period comes first."""
    end, months = end_date(start, tenor), tenor_months(tenor) if isinstance(tenor, str) else None
    if step is None:
        return [end]
    if months:
        return [_add_months(start, m) for m in reversed(range(months, 0, -step))]
    back = (_add_months(end, -step * k) for k in range((end - start).days // (28 * step), 0, -1))
    return [*(day for day in back if day > start), end]


def _add_months(date: dt.date, months: int) -> dt.date:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    return dt.date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))


def _thirty_360(start: dt.date, end: dt.date) -> float:
    """The year fraction under the 30/360 bond basis."""
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 else end.day
    return end.year - start.year + (end.month - start.month) / 12 + (last - first) / 360


def _actual_actual(start: dt.date, end: dt.date) -> float:
    """ACT/ACT ISDA: a day is 1/366 of a leap year, and 1/365 of any other."""
    first, last = (
        (x.timetuple().tm_yday - 1) / (365 + calendar.isleap(x.year)) for x in (start, end)
    )
    return end.year - start.year + last - first


_DAY_COUNTS: dict[str, Callable[[dt.date, dt.date], float]] = {
    "ACT/360": lambda start, end: (end - start).days / 360,
    "ACT/365F": dates.years_between,
    "ACT/ACT": _actual_actual,
    "30/360": _thirty_360,
}
