"""Numbers as people write them."""

import datetime as dt
import re
from decimal import Decimal
from typing import NamedTuple

from diffcdo.choices import Mark
from diffcdo.io.headings import UNIT_WORDS, Unit


class Number(NamedTuple):
    value: Decimal
    unit: Unit | None = None
    currency: str = ""  # its sign

    def __str__(self) -> str:
        if abs(self.value.adjusted()) >= 20:
            return str(self.value)
        return f"{self.value.normalize():f}{self.unit or ''}"


Cell = str | Number | dt.date  # a workbook and a data frame hold numbers and dates as such
_MISSING = re.compile(r"|#N/A( .*)?|n/?a|n\.a\.|nan|null|none|[-\N{EN DASH}\N{EM DASH}]+", re.I)
_WRITTEN = re.compile(
    r"(?P<sign>[+-]?)[$€£¥]? ?(?P<digits>[\d.,' ]*\d[.,]?)(?P<power>e[+-]?\d{1,3})? ?"
    r"(?:(?P<unit>%|bps?|pts?|points?)|[$€£¥])?",
    re.ASCII | re.IGNORECASE,
)
_DIGITS: dict[Mark, re.Pattern[str]] = {
    "point": re.compile(r"(\d*|[1-9]\d{0,2}(?P<g>[,' ])\d{3}(?:(?P=g)\d{3})*)(\.\d*)?", re.ASCII),
    "comma": re.compile(r"(\d*|[1-9]\d{0,2}(?P<g>[.' ])\d{3}(?:(?P=g)\d{3})*)(,\d*)?", re.ASCII),
}


def money(text: str) -> str:
    """Its currency's sign, if it has one."""
    return next((sign for sign in "€£¥$" if sign in text), "")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def readings(cell: Cell) -> dict[Mark, Number]:
    """The number that a cell holds, under each decimal mark for which it is one."""
    if not isinstance(cell, str):
        return dict.fromkeys(_DIGITS, cell) if isinstance(cell, Number) else {}
    text = cell.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    if text.startswith("(") and text.endswith(")"):  # as accountants write a negative number
        text = "-" + text[1:-1]
    written, found = _WRITTEN.fullmatch(text) if len(text) < 100 else None, {}
    for mark, pattern in _DIGITS.items():
        if written and (parts := pattern.fullmatch(written["digits"])):
            whole, rest = re.sub(r"\D", "", parts[1]), (parts[3] or ".")[1:]
            value = Decimal(f"{written['sign']}0{whole}.{rest}{written['power'] or ''}")
            unit = UNIT_WORDS.get(written["unit"].lower(), "%") if written["unit"] else None
            found[mark] = Number(value, unit, money(text))
    return found


def as_fraction(value: Decimal, unit: Unit) -> float:
    """Rounded once, so that 1.2% and 120 bp are the same number."""
    return float(value.scaleb({"bp": -4, "%": -2, "fraction": 0}[unit]))
