"""What a user can say about a file that it does not say itself."""

import codecs
import dataclasses
import datetime as dt
import re
from collections.abc import Mapping, Sequence
from contextvars import ContextVar

from diffcdo.checks import InputError, flag, listing, numbers, require_type
from diffcdo.choices import Mark, RatesOf, choice
from diffcdo.io.headings import ALL_FIELDS, UNIT_WORDS
from diffcdo.market.dates import DateLike, DateOrder, is_tenor, to_date, to_maturity
from diffcdo.market.quotes import RULES
from diffcdo.market.series import to_series

QUANTITIES = (
    *("spread", "recovery", "hazard", "coupon", "strike", "upfront", "running", "bid_ask"),
    *("expected_loss", "rate", "correlation", "pd", "lgd", "volatility"),
)
_CELLS = re.compile(r"\$?([a-z]{1,3})\$?(\d{1,7})?:\$?([a-z]{1,3})\$?(\d{1,7})?", re.I | re.ASCII)
# A command shares its options among its files. It keeps here those that any of them has used.
USED: ContextVar[set[tuple[str, str]] | None] = ContextVar("the options used", default=None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file, a workbook or a data frame. Every reader takes these as `options`.

    Args:
        columns: for a field like "name" or "5Y", its column's heading or number. None is no column.
        units: "bp", "%" or "fraction", for a quantity like "spread" that the file gives none.
        sheet: of a workbook that has several. A path like "book.xlsx#Quotes" does the same.
        recovery: for names that have none, as a fraction.
        tenor: of a pool's one column of spreads, or the horizon of its PDs. That is 1Y by default.
        quote_coupon: the running spread that goes with tranche upfronts, as a fraction.
        instrument: of a curve's rates: "deposit", "swap" or "ois" for par rates, or "zero".
        as_of: the date whose rows to keep. By default, the valuation date, if there are several.
        tier: the seniority whose rows to keep.
        where: for any heading, the value whose rows to keep.
        skip_unquoted: whether to leave out names that have no quote at all.
        date_order: "day-first" or "month-first", for dates like 01/02/2025.
        decimal: "point" or "comma", for numbers like 1,234.
        encoding: of text that is neither UTF-8 nor UTF-16. By default cp1252, with a warning.
        cells: the range that holds the table, like "A4:C20". So does "book.xlsx#Quotes!A4:C20".
        index_coupon: that of the index, if its spread is a quoted spread and not a par spread.
        series: like "CDX.NA.IG.45". The tenors of quotes then count from that series' start, and
            a pool with no column of recovery has the series'.
        ignore: the headings of columns, and the names or first cells of rows, to leave out.
        keep: names that are credits, though they look like a total, a note or another name.

    Examples:
        >>> options = dc.ReadOptions(as_of="2025-11-20")
        >>> print(dc.read_pool("pools.csv", options=options).names)
        ('A', 'B', 'C', 'D', 'E', 'F')
    """

    columns: Mapping[str, str | int | None] = dataclasses.field(default_factory=dict)
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    sheet: str | None = None
    recovery: float | None = None
    tenor: DateLike | None = None
    quote_coupon: float | None = None
    instrument: RatesOf | None = None
    as_of: DateLike | None = None
    tier: str | None = None
    where: Mapping[str, str] = dataclasses.field(default_factory=dict)
    skip_unquoted: bool = False
    date_order: DateOrder | None = None
    decimal: Mark | None = None
    encoding: str | None = None
    cells: str | None = None
    index_coupon: float | None = None
    series: str | None = None
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()

    def __post_init__(self) -> None:
        for field in ("columns", "units", "where"):
            require_type(field, getattr(self, field), Mapping, "a dict")
        for field in ("ignore", "keep"):
            require_type(field, given := getattr(self, field), list | tuple, "a list")
            for each in given:
                require_type(f"each of {field}", each, str, "text")
        if wrong := [k for k in self.columns if k not in ALL_FIELDS and not is_tenor(str(k))]:
            advice = f"name a tenor, or one of {', '.join(ALL_FIELDS)}"
            raise InputError(f"there is no field {listing(wrong)}: {advice}")
        for quantity, unit in self.units.items():
            if quantity not in QUANTITIES or str(unit).lower() not in UNIT_WORDS:
                advice = f"give bp, % or fraction, for one of {', '.join(QUANTITIES)}"
                raise InputError(f"{quantity}={unit} is no unit: {advice}")
        if UNIT_WORDS.get(str(self.units.get("recovery")).lower()) == "bp":
            raise InputError("a recovery is never in bp: a column that is must be a coupon")
        kinds = {"instrument": RatesOf, "date_order": DateOrder, "decimal": Mark}
        for field, kind in kinds.items():
            if getattr(self, field) is not None:
                choice(field, getattr(self, field), kind)
        rules = {"recovery": "recovery", "quote_coupon": "coupon", "index_coupon": "coupon"}
        for field, rule in rules.items():
            if getattr(self, field) is not None:
                numbers(field, getattr(self, field), *RULES[rule], shape=())
        flag("skip_unquoted", self.skip_unquoted)
        if self.cells is not None and not cell_range(self.cells):
            raise InputError(f"cells is {self.cells!r}, but must be a range like A4:C20, or A:C")
        if self.series is not None:
            to_series(self.series)
        if self.tenor is not None:
            to_maturity(self.tenor, "tenor", self.date_order)
        if self.as_of is not None:
            to_date(self.as_of, "as_of", self.date_order)
        try:
            b"text".decode(codecs.lookup(self.encoding or "utf-8").name, "ignore")
        except LookupError:
            problem = f"encoding is {self.encoding!r}, but must be one like cp1250"
            raise InputError(problem) from None


def mark_used(option: str, key: str = "") -> None:
    if (used := USED.get()) is not None:
        used.add((option, key))


def cell_range(text: str) -> tuple[range, slice] | None:
    """The rows, counted from 1, and the columns of a range like A4:C20."""
    if not (found := _CELLS.fullmatch(str(text).strip())):
        return None
    left, right = (
        sum((int(letter, 36) - 9) * 26**k for k, letter in enumerate(reversed(letters)))
        for letters in (found[1], found[3])
    )
    rows = range(int(found[2] or 1), int(found[4] or 10**7) + 1)
    return (rows, slice(left - 1, right)) if rows and left <= right else None


def valuation_date(date: DateLike, options: ReadOptions | None) -> dt.date:
    return to_date(date, "date", checked_options(options).date_order)


def checked_options(options: ReadOptions | None) -> ReadOptions:
    require_type("options", options, ReadOptions | None, "ReadOptions")
    return options or ReadOptions()
