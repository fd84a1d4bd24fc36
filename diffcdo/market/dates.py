"""Dates, tenors and the standard CDS roll."""

import contextlib
import datetime as dt
import functools
import re
from collections.abc import Iterable
from typing import Any, Literal, cast

import numpy as np

from diffcdo.choices import choice
from diffcdo.errors import InputError, require_at_most
from diffcdo.wording import read_option

Conventions = Literal["market", "mid-period", "period-end"]
DateLike = dt.date | np.datetime64 | str
DateOrder = Literal["day-first", "month-first"]
Maturity = dt.date | str  # a date, or a tenor in the form that `to_maturity` gives

DAYS_A_YEAR = 365  # every curve is in ACT/365F
_LONGEST_YEARS, MOST_TENORS = 100, 200
_SEMIANNUAL_ROLL_FROM = dt.date(2015, 12, 20)
_TENOR = re.compile(
    r"(\d+(?:\.\d+)?)[ -]?\s*(y(?:rs?|ears?)?|m(?:os?|ths?|onths?)?)", re.IGNORECASE | re.ASCII
)
_TIME = re.compile(r"[T ]\d{1,2}:\d\d.*")
_SPELT = (
    "%Y %m %d",
    *(f.replace("b", b) for b in "bB" for f in ("%d %b %Y", "%b %d %Y", "%d %b %y", "%Y %b %d")),
)


def to_conventions(value: str) -> Conventions:
    return cast(Conventions, choice("conventions", value, Conventions))


def to_date(value: DateLike, argument: str = "date", order: DateOrder | None = None) -> dt.date:
    """Any usual spelling. One like 01/02/2025 needs its `order`."""
    if isinstance(value, dt.date):
        return value.date() if isinstance(value, dt.datetime) else value
    text = str(value.astype("datetime64[D]") if isinstance(value, np.datetime64) else value)
    ways = date_readings(text)
    found = {day for way, day in ways.items() if order is None or way in (order, None)}
    if len(found) == 1:
        return found.pop()
    if found:
        raise InputError(
            f"{argument} is {value!r}, which could be {' or '.join(map(str, ways.values()))}: "
            f"write one of those, or give {read_option('date_order')} day-first or month-first"
        )
    wanted = f", or one that is {order}" if ways else ""
    raise InputError(f"{argument} is {value!r}, but must be a date like 2025-11-19{wanted}")


def date_readings(text: str) -> dict[Any, dt.date]:
    """The dates that a text could mean, keyed by their order, or by None if no order is needed."""
    text = _TIME.sub("", text.strip())
    with contextlib.suppress(ValueError):
        return {None: dt.date.fromisoformat(text)}
    plain = re.sub(r"(?<=\d)(st|nd|rd|th)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", text.lower())
    words = " ".join(re.findall(r"\d+|[^\s\d,./-]+", plain.replace("sept ", "sep ")))
    forms: list[tuple[Any, str]] = [(None, form) for form in _SPELT]
    forms += [("day-first", "%d %m %Y"), ("day-first", "%d %m %y")]
    forms += [("month-first", "%m %d %Y"), ("month-first", "%m %d %y")]
    if re.fullmatch(r"\d\d-\d\d-\d\d", text):
        forms.append(("year-first", "%y %m %d"))
    found = {}
    for way, form in forms if words.count(" ") == 2 else ():
        with contextlib.suppress(ValueError):
            found[way] = dt.datetime.strptime(words, form).date()
    return found


def is_date(value: DateLike) -> bool:
    """Whether it can be read as a date, in at least one order."""
    return isinstance(value, dt.date | np.datetime64) or bool(date_readings(str(value)))


def tenor_months(text: str) -> int | None:
    """The months in a tenor like 6M or 5Y, or None if the text is no tenor."""
    match = _TENOR.fullmatch(text.strip())
    if match is None:
        return None
    months = float(match[1]) * (12 if match[2][0] in "Yy" else 1)
    return int(months) if months.is_integer() and months <= 12 * _LONGEST_YEARS else None


def is_tenor(text: str) -> bool:
    return tenor_months(text) is not None


def to_maturity(
    value: DateLike, argument: str = "maturity", order: DateOrder | None = None
) -> Maturity:
    """A date, or a tenor in its one spelling: 60m becomes 5Y."""
    months = tenor_months(value) if isinstance(value, str) else None
    if months is not None:
        return f"{months // 12}Y" if months and months % 12 == 0 else f"{months}M"
    require_date(value, argument, "'5Y'")
    return to_date(value, argument, order)


def require_date(value: DateLike, argument: str, tenors: str) -> None:
    """For what is none of the `tenors` that could stand in a date's place."""
    if is_date(value):
        return
    rule = f"a tenor like {tenors} or a date like 2030-12-20"
    if _TENOR.fullmatch(str(value).strip()):
        rule = f"a whole number of months, and at most {_LONGEST_YEARS} years"
    raise InputError(f"{argument} is {value!r}, but must be {rule}")


def length_of(end: Maturity) -> float:
    """A key that sorts dates, or tenors, but not a mixture."""
    return end.toordinal() if isinstance(end, dt.date) else tenor_months(end) or 0


def listed(values: Any) -> list[Any]:
    """One tenor, date or word, or several, as a list."""
    return [values] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)


def to_maturities(values: DateLike | Iterable[DateLike], argument: str) -> tuple[Maturity, ...]:
    return tuple(to_maturity(value, argument) for value in listed(values))


def to_tenors(values: DateLike | Iterable[DateLike], argument: str) -> tuple[Maturity, ...]:
    """Those of a credit curve."""
    require_at_most(len(tenors := to_maturities(values, argument)), "tenors", MOST_TENORS)
    return tenors


def years_between(start: dt.date, end: dt.date) -> float:
    return (end - start).days / DAYS_A_YEAR


def twentieth(date: dt.date, months: int) -> dt.date:
    """The 20th of the month that lies so many months from the date's."""
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    return dt.date(year, month + 1, 20)


def last_roll_date(date: dt.date) -> dt.date:
    """The latest 20th of March, June, September or December that is not after the date."""
    roll = twentieth(date, -(date.month % 3))
    return roll if roll <= date else twentieth(roll, -3)


def maturity_date(trade_date: dt.date, maturity: Maturity) -> dt.date:
    """The day on which a standard CDS ends."""
    if isinstance(maturity, dt.date):
        return maturity
    months = cast(int, tenor_months(maturity))
    if months % 3:
        raise InputError(
            f"the tenor {maturity} is not a whole number of quarters, as standard CDS tenors are: "
            "give a date instead"
        )
    roll = last_roll_date(trade_date)
    stays = trade_date >= _SEMIANNUAL_ROLL_FROM and roll.month in (6, 12)
    return twentieth(roll, months + (0 if stays else 3))


@functools.lru_cache(maxsize=1024)
def years_to(maturity: Maturity, date: dt.date, conventions: Conventions) -> float:
    """Years from the date to a maturity, which are negative if it has passed."""
    if conventions != "market" and isinstance(maturity, str):
        return cast(int, tenor_months(maturity)) / 12
    return years_between(date, maturity_date(date, maturity))


def end_of(maturity: Maturity, date: dt.date, conventions: Conventions) -> dt.date:
    """The day that a maturity comes to. Under the textbook conventions, it is the nearest."""
    return date + dt.timedelta(round(DAYS_A_YEAR * years_to(maturity, date, conventions)))


def longest(maturities: Iterable[Maturity], date: dt.date, conventions: Conventions) -> Maturity:
    return max(dict.fromkeys(maturities), key=lambda each: years_to(each, date, conventions))


def require_future(maturity: Maturity, date: dt.date, conventions: Conventions) -> None:
    years = years_to(maturity, date, conventions)
    if years <= 0:
        raise InputError(f"the maturity {maturity} is not after the valuation date, {date}")
    if years > _LONGEST_YEARS + 1:
        raise InputError(f"the maturity {maturity} is over {_LONGEST_YEARS} years after {date}")


@functools.lru_cache(maxsize=256)
def knot_times(
    maturities: tuple[Maturity, ...], date: dt.date, conventions: Conventions
) -> tuple[float, ...]:
    """Years to each of a curve's maturities, or 0 for one that has passed."""
    times = [years_to(maturity, date, conventions) for maturity in maturities]
    for k in range(1, len(times)):
        if times[k] <= times[k - 1]:
            raise InputError(
                f"maturities must be in rising order, but on {date} {maturities[k]} "
                f"does not end after {maturities[k - 1]}"
            )
    return tuple(max(time, 0.0) for time in times)
