"""Index series: their names, dates and recoveries.

A series' tenors count from its own start, and not from the valuation date.
"""

import datetime as dt
import re
import warnings
from typing import NamedTuple

from diffcdo.errors import InputError
from diffcdo.market.dates import Maturity, tenor_months, twentieth


class _Family(NamedTuple):
    name: str
    of_september_2025: int  # the series that started then
    first_regular: int  # those before it did not all pay quarterly and end in June or December
    recovery: float  # that goes with its quoted spread
    spellings: str  # in lower case, with no space, dot or dash


_SENIOR = "(senior|sen|snr)fin(ancials?)?|fin(ancials?)?(senior|sen|snr)"
_SUBORDINATED = "sub(ordinated)?fin(ancials?)?|fin(ancials?)?sub(ordinated)?"
# `docs/conventions.md` gives the sources.
_FAMILIES = (
    _Family("CDX.NA.IG", 45, 4, 0.4, "cdx(na)?ig"),
    _Family("CDX.NA.HY", 45, 4, 0.3, "cdx(na)?hy"),
    _Family("CDX.EM", 44, 12, 0.25, "cdxem"),
    _Family("iTraxx.Europe", 44, 3, 0.4, "itraxx(europe|main|europemain)"),
    _Family("iTraxx.Crossover", 44, 3, 0.4, "itraxx(europe)?(crossover|xover)"),
    _Family("iTraxx.SeniorFinancials", 44, 3, 0.4, f"itraxx(europe)?({_SENIOR})"),
    _Family("iTraxx.SubFinancials", 44, 3, 0.2, f"itraxx(europe)?({_SUBORDINATED})"),
    _Family("iTraxx.Japan", 44, 3, 0.35, "itraxxjapan"),
    _Family("iTraxx.AsiaExJapan", 44, 3, 0.4, "itraxxasia(exjapan|xj)(ig)?"),
    _Family("iTraxx.Australia", 44, 3, 0.4, "itraxxaustralia"),
)
_NAME = re.compile(
    r"(markit ?)?(?P<family>[a-z ]+?) ?(s|series)? ?(?P<number>\d{1,3})"
    r"( ?(v|version) ?\d+)?( (?P<tenor>\d{1,2}y))?"
)


class Series(NamedTuple):
    start: dt.date  # the 20th of March or September
    recovery: float
    tenor: str | None  # if its name has one, as ICE's do

    def maturity(self, given: Maturity) -> dt.date:
        """A series that starts in September ends in December, so many years on."""
        if isinstance(given, dt.date):
            return given
        months = tenor_months(given) or 0
        if not months or months % 6:
            raise InputError(f"an index series has no tenor {given}: give a date")
        return twentieth(self.start, months + 3)


def to_series(name: str) -> Series:
    """From a name like CDX.NA.IG.45, iTraxx Europe S8 or CDX-NAIGS45V1-5Y."""
    words = re.sub(r"[\s._-]+", " ", name.lower()).strip() if isinstance(name, str) else ""
    if parts := _NAME.fullmatch(words):
        for family in _FAMILIES:
            if re.fullmatch(family.spellings, parts["family"].replace(" ", "")):
                if (number := int(parts["number"])) < family.first_regular:
                    raise InputError(
                        f"the dates of {name} were irregular: give its maturity instead"
                    )
                start = twentieth(dt.date(2025, 9, 20), 6 * (number - family.of_september_2025))
                return Series(start, family.recovery, parts["tenor"])
    raise InputError(
        f"series is {name!r}, but must be like CDX.NA.IG.45 or CDX-NAIGS45V1-5Y. The families are "
        + ", ".join(family.name for family in _FAMILIES)
    )


def in_series(maturities: tuple[Maturity, ...], series: str | None) -> tuple[Maturity, ...]:
    """With each tenor as that series' date, if there is a series."""
    if series is None:
        return maturities
    found = to_series(series)
    ends = tuple(map(found.maturity, maturities))
    if found.tenor is not None and (named := found.maturity(found.tenor)) not in ends:
        warnings.warn(f"{series} ends on {named}, but the maturity given is used", stacklevel=1)
    return ends


def require_started(series: str | None, date: dt.date) -> None:
    if series is not None and (start := to_series(series).start) > date:
        raise InputError(f"the series {series} starts on {start}, after the valuation date, {date}")


def quoted_recovery(series: str | None, otherwise: float = 0.4) -> float:
    """The recovery that goes with an index's quoted spread."""
    return otherwise if series is None else to_series(series).recovery
