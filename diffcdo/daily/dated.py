"""The files of a history. Each is read once, and its rows are sorted by date."""

import datetime as dt
import itertools
from dataclasses import replace
from typing import Any, NamedTuple

from diffcdo.checks import InputError, listing
from diffcdo.choices import Cells, Currency
from diffcdo.io.curves import curve_in, settle_curve
from diffcdo.io.headings import CURVE, POOL, QUOTES
from diffcdo.io.layout import find_table, with_rows_checked
from diffcdo.io.options import ReadOptions
from diffcdo.io.pool_rows import PoolRows, rows_in
from diffcdo.io.pools import market_of, pool_of
from diffcdo.io.quotes import settled_quotes, targets_in
from diffcdo.io.sources import Row, Source
from diffcdo.io.table import Table
from diffcdo.market.dates import Conventions, DateOrder, is_date, to_date
from diffcdo.market.discount import DiscountCurve
from diffcdo.wording import read_option, worded


class Files(NamedTuple):
    pool: Source
    quotes: Source
    discount: Any  # a curve for every date, or a file of them
    options: ReadOptions
    conventions: Conventions
    currency: Currency | None
    quoted_as: Cells | None
    best_fit: bool


class DatedTable(NamedTuple):
    table: Table
    rows: dict[dt.date, list[Row]] | None  # None if the same rows serve every date

    @classmethod
    def of(cls, table: Table) -> "DatedTable":
        """A row whose date cannot be read is left out with a warning, unless most are such."""
        table.require("date")
        table.keep_where()
        rows: dict[Any, list[Row]] = {}
        for row, day in zip(table.rows, table.parsed("date", _date_or_none), strict=True):
            rows.setdefault(day, []).append(row)
        if odd := rows.pop(None, []):
            if 2 * len(odd) > len(table.rows):
                raise table.cell_error(odd[0], "date", "but must be a date like 2025-11-19")
            table.cell_warning(odd[0], "date", f"which is no date. Left out {len(odd)} such rows")
        return cls(table, rows)

    def on(self, day: dt.date) -> Table:
        """A table of its own, as if the file had no other date."""
        whole = self.table
        if self.rows is not None and day not in self.rows:
            raise whole.error(f"has no rows for {day}")
        table = replace(whole, fields=dict(whole.fields), chosen_by=set(whole.chosen_by), notes=[])
        if self.rows is not None:
            table.rows = self.rows[day]
            table.chosen_by.add(table.fields.pop("date"))
        return with_rows_checked(table)


def _date_or_none(text: str, argument: str, order: DateOrder | None) -> dt.date | None:
    try:
        return to_date(text, argument, order)
    except InputError:
        if order is None and is_date(text):  # it needs an order, as all the file's dates do
            raise
        return None


class DatedFiles(NamedTuple):
    files: Files
    pool: DatedTable
    quotes: DatedTable
    curves: DatedTable | None

    @property
    def dates(self) -> list[dt.date]:
        """Those that the pool or the quotes have, in order."""
        return sorted({*(self.pool.rows or ()), *(self.quotes.rows or ())})

    def pool_on(self, day: dt.date) -> PoolRows:
        return rows_in(self.pool.on(day), day)

    def inputs(self, rows: PoolRows, day: dt.date) -> tuple[Any, Any]:
        """The day's quotes and market."""
        files, discount = self.files, self.files.discount
        if self.curves is not None:
            discount = curve_in(self.curves.on(day), day, files.currency)
        market = market_of(rows, discount, day, files.conventions, files.quoted_as, files.best_fit)
        return targets_in(settled_quotes(self.quotes.on(day), day), pool_of(rows), market), market


def read_files(files: Files) -> DatedFiles:
    if files.options.as_of is not None:
        raise InputError(f"a history is of many dates, so takes no {read_option('as_of')}")
    later, curves = replace(files.options, sheet=None, cells=None), None
    pool = DatedTable.of(find_table(files.pool, POOL, files.options))
    quotes = DatedTable.of(find_table(files.quotes, QUOTES, later))
    if not isinstance(files.discount, DiscountCurve):
        settle_curve(table := find_table(files.discount, CURVE, later), files.currency)
        curves = DatedTable.of(table) if "date" in table.fields else DatedTable(table, None)
    return DatedFiles(files, pool, quotes, curves)


def short_of_names(pools: dict[dt.date, PoolRows]) -> dict[dt.date, str]:
    """The dates that have only some of the names of the two dates nearest them, and why. Any other
    change of names, as when one is added or an index rolls, gets a warning."""
    days, names, faults = list(pools), [set(rows.names) for rows in pools.values()], {}
    for k, day in enumerate(days):
        start = max(0, min(k - 1, len(days) - 3))
        near = [j for j in range(start, min(start + 3, len(days))) if j != k]
        if len(near) == 2 and all(names[k] < names[j] for j in near):
            lacking = sorted(names[near[0]] - names[k])
            faults[day] = (
                f"{pools[day].table.grid.label} lacks {len(lacking)} of the names of "
                f"{days[near[0]]}: {listing(lacking, 4)}. One that has defaulted needs a "
                "realised_recovery. To fill a gap, give "
                + worded("carry_forward=True", "--carry-forward")
            )
    sound = (k for k, day in enumerate(days) if day not in faults)
    for before, k in itertools.pairwise(sound):
        changes = {"gains": names[k] - names[before], "loses": names[before] - names[k]}
        if told := [f"{verb} {listing(sorted(x), 4)}" for verb, x in changes.items() if x]:
            pools[days[k]].table.warn(f"on {days[k]} the pool {' and '.join(told)}")
    return faults
