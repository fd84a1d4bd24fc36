"""The ISDA standard model's conventions for each currency. `docs/markets.md` gives the sources."""

from typing import Literal, NamedTuple

from diffcdo.choices import Currency, Instrument, choice
from diffcdo.market.calendars import Calendar

DayCount = Literal["ACT/360", "ACT/365F"]


class Standard(NamedTuple):
    deposit: DayCount = "ACT/360"
    ois: DayCount = "ACT/360"
    swap: DayCount | Literal["30/360"] = "30/360"
    swap_months: int = 6  # between fixed payments
    spot_days: int = 2
    coupons: Calendar = None  # for the premium dates of CDS and tranches
    settlement: Calendar = None  # for their cash settlement, and for all the dates of rates

    def day_count(self, instrument: Instrument) -> str:
        return str(getattr(self, instrument))


STANDARDS: dict[Currency | None, Standard] = {
    None: Standard(),
    "USD": Standard(coupons="XFED"),
    "EUR": Standard(swap_months=12, coupons="XECB"),
    "GBP": Standard("ACT/365F", "ACT/365F", "ACT/365F", coupons="XLON"),
    "JPY": Standard("ACT/360", "ACT/365F", "ACT/365F", coupons="XJPX", settlement="XJPX"),
    "CHF": Standard(swap_months=12, coupons="XSWX"),
}


def to_currency(value: str | None) -> Currency | None:
    spelt = value.upper() if isinstance(value, str) else value
    return None if value is None else choice("currency", spelt, Currency)
