"""Where a table keeps its quotes: a row for each, or a row for each maturity and columns for each
tranche. Either way they are arrays by row and tranche, and the first layout has one tranche.

The strikes of a row are in two columns, or in one of text like 3-7%.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from diffcdo.errors import InputError
from diffcdo.io import quantities
from diffcdo.io.cells import Number, is_missing
from diffcdo.io.files import from_percent
from diffcdo.io.headings import QUOTED_KINDS, QUOTES, Heading, strikes_in
from diffcdo.io.plausibility import thin
from diffcdo.io.quantities import Quantity
from diffcdo.io.table import Table, advice_on
from diffcdo.market.dates import Maturity, to_maturity

Place = tuple[int, int]  # a row and a tranche
UPFRONTS, SPREADS = ("upfront", "price"), ("running", "quote", "quoted_spread")
NO_QUOTES = "needs quotes, under headings that are strikes in percent, like 3-7"
_SIDES = ("", "_bid", "_ask")
# Words in the headings of numbers that vendors put beside quotes, and that are no part of them.
_BESIDE = (
    "ask base bid change chg corr correlation count delta dv duration gamma high id index last "
    "leverage low mid no notional number offer open pv ref reference row rpv series size theta "
    "unnamed version volume year"
)


class Levels(NamedTuple):
    mid: np.ndarray  # NaN where there is no quote
    width: np.ndarray  # from the bid to the ask, or NaN


def places(mask: np.ndarray) -> list[Place]:
    return [(row, tranche) for row, tranche in np.argwhere(mask).tolist()]


@dataclasses.dataclass(frozen=True)
class QuoteCells:
    table: Table
    prefixes: list[str]  # of each tranche's fields
    attach: np.ndarray
    detach: np.ndarray
    maturities: list[Maturity]  # by row

    @classmethod
    def of(cls, table: Table) -> "QuoteCells":
        maturities = table.parsed("maturity", to_maturity)
        if not (tranches := _tranches(table)):
            attach, detach = row_strikes(table)
            return cls(table, [""], attach[:, None], detach[:, None], maturities)
        strikes = np.array([[from_percent(float(k)) for k in x.split("-")] for x in tranches])
        if strikes.max() <= 0.01:
            raise table.error(NO_QUOTES)
        attach, detach = np.tile(strikes.T[:, None], (1, len(table.rows), 1))
        return cls(table, [f"{x} " for x in tranches], attach, detach, maturities)

    @property
    def by_column(self) -> bool:
        return self.prefixes != [""]

    @property
    def is_index(self) -> np.ndarray:
        return (self.attach == 0) & (self.detach == 1)

    def field(self, at: Place, kinds: tuple[str, ...]) -> str:
        """The first of these kinds, or of their bids and asks, that has something at a place."""
        fields = [self.prefixes[at[1]] + kind + side for kind in kinds for side in _SIDES]
        known, row = [x for x in fields if x in self.table.fields], self.table.rows[at[0]]
        known.sort(key=lambda x: (is_missing(self.table.cell(row, x)), not self.table.text(row, x)))
        return (known or fields)[0]

    def text(self, at: Place, kinds: tuple[str, ...]) -> str:
        return self.table.text(self.table.rows[at[0]], self.field(at, kinds))

    def written(self, at: Place, kinds: tuple[str, ...]) -> Number:
        """With the unit of its cell or its heading, if either has one."""
        field = self.field(at, kinds)
        found = quantities.number(self.table, self.table.rows[at[0]], field)
        return found._replace(unit=found.unit or quantities.heading_unit(self.table, field))

    def error(self, at: Place, kinds: tuple[str, ...], problem: str) -> InputError:
        return self.table.cell_error(self.table.rows[at[0]], self.field(at, kinds), problem)

    def warn(self, at: Place, kinds: tuple[str, ...], problem: str) -> None:
        self.table.cell_warning(self.table.rows[at[0]], self.field(at, kinds), problem)

    def filled(self, kinds: tuple[str, ...]) -> np.ndarray:
        table, found = self.table, np.zeros(self.attach.shape, bool)
        for k, prefix in enumerate(self.prefixes):
            for field in {prefix + x + side for x in kinds for side in _SIDES} & {*table.fields}:
                found[:, k] |= [not is_missing(table.cell(row, field)) for row in table.rows]
        return found

    def numbers(self, kind: str, quantity: Quantity) -> np.ndarray:
        return quantities.fractions(self.table, [x + kind for x in self.prefixes], quantity)

    def levels(self, kind: str, quantity: Quantity, only: np.ndarray | None = None) -> Levels:
        """A mid is taken as it is given, or else from the bid and the ask."""
        fields = [prefix + kind + side for side in _SIDES for prefix in self.prefixes]
        only = None if only is None else np.tile(only, len(_SIDES))
        mid, bid, ask = np.hsplit(quantities.fractions(self.table, fields, quantity, only), 3)
        for at in places(np.isnan(mid) & (np.isnan(bid) != np.isnan(ask))):
            raise self.error(at, (kind,), "but a quote needs both its bid and its ask, or a mid")
        for at in places((mid - bid) * (mid - ask) > 1e-12)[:1]:
            self.warn(at, (kind,), "which is not between its bid and its ask")
        middle, width = np.round([(bid + ask) / 2, np.abs(ask - bid)], 14)
        widest = np.maximum(np.abs(middle), 0.05 * (quantity.name == "upfront"))
        for at in places(width > widest)[:1]:
            self.warn(at, (kind,), "and the width from bid to ask is more than the quote itself")
        return Levels(np.where(np.isnan(mid), middle, mid), np.where(width > 0, width, np.nan))


def settle_fields(table: Table) -> None:
    """Keeps the fields that suit the layout, and accounts for the other columns."""
    if tranches := _tranches(table):
        by_row = {*UPFRONTS, "running", "bid_ask", "attach", "detach", "tranche"}
        for field in by_row & {*table.fields}:
            unusable = table.heading(field)
            raise table.error(f"has a column for each tranche, so cannot use {unusable}")
        shared = ("maturity", "date", "quote_coupon")
        table.fields = {k: x for k, x in table.fields.items() if strikes_in(k) or k in shared}
        if "0-100" not in tranches:
            _find_index(table)
    kinds = {field.split()[-1].removesuffix("_bid").removesuffix("_ask") for field in table.fields}
    settled = {*UPFRONTS, "expected_loss"} & {*kinds, *table.options.columns}
    for k, heading in table.unused().items():
        words = {*heading.words}
        paid = any(word.startswith(("upf", "price", "px", "points", "pts")) for word in words)
        beside = words & {*_BESIDE.split()} and not paid
        if (not settled or strikes_in(heading.text)) and not beside and table.holds_numbers(k):
            problem = f"unknown column {heading.text!r} has numbers that may be upfronts or prices"
            raise table.error(f"{problem}: {advice_on(heading)}")
    table.pass_over_the_rest()


def _tranches(table: Table) -> list[str]:
    return list(dict.fromkeys(field.split()[0] for field in table.fields if strikes_in(field)))


def _find_index(table: Table) -> None:
    """Columns like "Index spread" stand for 0-100%, where no other does."""
    for k, heading in table.unused().items():
        if heading.words[:1] == ("index",) and table.holds_numbers(k):
            kind = Heading.of(" ".join(heading.words[1:]) or "quote").field(QUOTES) or ""
            if kind.startswith((*QUOTED_KINDS, "quote_coupon")):
                table.fields.setdefault(f"0-100 {kind}", k)


def row_strikes(table: Table) -> tuple[np.ndarray, np.ndarray]:
    if "tranche" in table.fields and "attach" not in table.fields:
        return _ranges(table)
    table.require("attach", "detach")
    both = quantities.fractions(table, ["attach", "detach"], quantities.STRIKE).T
    attach, detach = map(quantities.filled, [table] * 2, ("attach", "detach"), both)
    for k in np.flatnonzero(detach <= attach)[:1]:
        rule = f"but must be above the attachment, which is {100 * attach[k]:g}%"
        raise table.cell_error(table.rows[k], "detach", rule)
    warn_of_thin(table, "detach", detach)
    return attach, detach


def warn_of_thin(table: Table, field: str, detach: np.ndarray) -> None:
    """Of a row in fractions among rows in percent."""
    if not table.units.get(field, "").startswith("fraction"):
        bare = (k for k, text in enumerate(table.texts(field)) if "%" not in text)
        quantities.warn_of(table, [field], ((k, 0, why) for k in bare if (why := thin(detach[k]))))


def _ranges(table: Table) -> tuple[np.ndarray, np.ndarray]:
    texts = table.texts("tranche")
    found = [(0, 100, "") if text.casefold() == "index" else strikes_in(text) for text in texts]
    for row, each in zip(table.rows, found, strict=True):
        if each is None or each[2] or not each[0] < each[1] <= 100:
            raise table.cell_error(row, "tranche", "but must be rising percents, like 3-7%")
    attach, detach = np.array([[from_percent(x[0]), from_percent(x[1])] for x in found if x]).T
    if detach.max() <= 0.01:
        raise table.column_error("tranche", "must be in percent: 3-7 for 0.03 to 0.07")
    warn_of_thin(table, "tranche", detach)
    return attach, detach
