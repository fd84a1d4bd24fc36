"""Business days, and the ISDA standard model's conventions for each currency.

A calendar is a market's code in the `holidays` package, or None for weekends. `docs/markets.md`
gives the sources of the conventions.
"""

import datetime as dt
import functools
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from diffcdo.choices import Currency, choice

Calendar = str | None
_YEARS = range(1999, 2100)  # London's and Zurich's start in 2000. Other years have only weekends
DayCount = Literal["ACT/360", "ACT/365F", "ACT/ACT"]


def following(date: dt.date, calendar: Calendar = None) -> dt.date:
    return _moved(date, 0, "following", calendar)


def modified_following(date: dt.date, calendar: Calendar = None) -> dt.date:
    return _moved(date, 0, "modifiedfollowing", calendar)


def add_business_days(date: dt.date, days: int, calendar: Calendar = None) -> dt.date:
    return _moved(date, days, "preceding", calendar)


def _moved(date: dt.date, days: int, roll: Any, calendar: Calendar) -> dt.date:
    return cast(dt.date, np.busday_offset(date, days, roll, busdaycal=_days(calendar)).item())


@functools.cache
def _days(calendar: Calendar) -> np.busdaycalendar:
    if calendar is None:
        return np.busdaycalendar()
    import holidays  # slow to import, and needed only with a currency

    return np.busdaycalendar(holidays=list(holidays.financial_holidays(calendar, years=_YEARS)))


class Standard(NamedTuple):
    deposit: DayCount = "ACT/360"
    ois: DayCount = "ACT/360"
    swap: DayCount | Literal["30/360"] = "30/360"
    swap_months: int = 6  # between fixed payments
    spot_days: int = 2
    coupons: Calendar = None  # for the premium dates of CDS and tranches
    rates: Calendar = None  # for the dates of deposits and swaps


STANDARDS: dict[Currency | None, Standard] = {
    None: Standard(),
    "USD": Standard(coupons="XFED"),
    "EUR": Standard(swap_months=12, coupons="XECB"),
    "GBP": Standard(deposit="ACT/365F", swap="ACT/365F", coupons="XLON"),
    "JPY": Standard(swap="ACT/365F", coupons="XJPX", rates="XJPX"),
    "CHF": Standard(swap_months=12, coupons="XSWX"),
}
# For a curve of overnight rates. What ISDA calls ACT/365 is ACT/ACT in its model and its grids.
OVERNIGHT_STANDARDS = STANDARDS | {
    "GBP": STANDARDS["GBP"]._replace(deposit="ACT/ACT", ois="ACT/ACT", spot_days=0),
    "JPY": STANDARDS["JPY"]._replace(deposit="ACT/ACT", ois="ACT/ACT", rates=None),
}


def to_currency(value: str | None) -> Currency | None:
    spelt = value.upper() if isinstance(value, str) else value
    return None if value is None else choice("currency", spelt, Currency)
