"""Pools: names, notionals, recoveries and CDS quotes. `docs/files.md` gives the layouts.

A pool's table has a row for each name, or for each quote. `PoolRows` gives them by name.
"""

import dataclasses
import datetime as dt
from itertools import compress
from typing import NamedTuple

import numpy as np

from diffcdo.checks import listing
from diffcdo.choices import Cells, choice
from diffcdo.io import quantities
from diffcdo.io.cells import is_missing
from diffcdo.io.files import blaming
from diffcdo.io.headings import POOL, Heading
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions, valuation_date
from diffcdo.io.plausibility import doubts
from diffcdo.io.pool_names import check_names
from diffcdo.io.quantities import Quantity
from diffcdo.io.sources import Source
from diffcdo.io.table import Table
from diffcdo.market.bootstrap import bootstrap
from diffcdo.market.dates import (
    DAYS_A_YEAR,
    Conventions,
    DateLike,
    Maturity,
    is_tenor,
    length_of,
    tenor_months,
    to_maturity,
    to_tenors,
    years_to,
)
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.market import Market, after_defaults
from diffcdo.market.pool import Pool
from diffcdo.market.quotes import CdsQuotes
from diffcdo.market.series import to_series
from diffcdo.wording import read_option, worded

MOST_NAMES = 100_000


class PoolRows(NamedTuple):
    table: Table
    names: list[str]
    owners: np.ndarray  # each row's name

    @classmethod
    def of(cls, table: Table) -> "PoolRows":
        places: dict[str, int] = {}
        owners = [places.setdefault(name, len(places)) for name in table.texts("name")]
        return cls(table, list(places), np.array(owners, int))

    def by_name(
        self, field: str, quantity: Quantity, usual: float | None = None, advice: str = ""
    ) -> np.ndarray:
        """A name that has several rows needs a value in one, and no other value in the rest."""
        table, owners = self.table, self.owners
        values = quantities.column(table, field, quantity)
        given, result = ~np.isnan(values), np.full(len(self.names), np.nan)
        result[owners[given]] = values[given]
        for k in np.flatnonzero(given & (values != result[owners]))[:1]:
            raise table.cell_error(table.rows[k], field, "but differs in a later row of that name")
        result[owners] = quantities.filled(table, field, result[owners], usual, advice)
        return result

    def recoveries(self) -> np.ndarray:
        usual = self.table.options.recovery
        if "lgd" in self.table.fields:
            unless = f", unless {read_option('recovery')} is given"
            lost = self.by_name("lgd", quantities.LGD, None if usual is None else 1 - usual, unless)
            return np.round(1 - lost, 14)
        if usual is None and "recovery" not in self.table.fields:
            if (series := self.table.options.series) is not None:
                return np.full(len(self.names), to_series(series).recovery)
            raise self.table.error(
                "has no column of recovery: give one for all, like "
                f"{read_option('recovery', 0.4, '40%')}, or name it with "
                f"{read_option('columns', {'recovery': 'HEADING'})}"
            )
        cells = (self.table.cell(row, "recovery") for row in self.table.rows)
        if usual is not None and not any(map(is_missing, cells)):
            self.table.warn(f"has every name's recovery, so {read_option('recovery')} is not used")
        unless = f", unless {read_option('recovery')} is given"
        return self.by_name("recovery", quantities.RECOVERY, usual, unless)

    @property
    def is_flat(self) -> bool:
        """Whether it has hazards or PDs, in place of quotes."""
        return "hazard" in self.table.fields or "pd" in self.table.fields

    def hazards(self) -> np.ndarray:
        """A PD is the chance of default by its horizon T, so the hazard is -log(1 - PD) / T."""
        table, given = self.table, self.table.options.tenor
        if "hazard" in table.fields:
            return self.by_name("hazard", quantities.HAZARD)
        own = table.headings[table.fields["pd"]].horizon
        months = tenor_months(horizon := str(given or own or "1Y"))
        if not months or (own and months != tenor_months(own)):
            wanted = "that of its heading" if own else "a tenor, like 1Y"
            raise table.column_error("pd", f"has the horizon {horizon}, which must be {wanted}")
        table.notes.append(f"Each PD is to {to_maturity(horizon)}, at a flat hazard.")
        return -np.log1p(-self.by_name("pd", quantities.PD)) / (months / 12)

    def defaults(self) -> dict[str, float]:
        found = self.by_name("realised_recovery", quantities.RECOVERED, -1)
        return {name: x for name, x in zip(self.names, found.tolist(), strict=True) if x >= 0}

    def alive(self) -> "PoolRows":
        table, dead = self.table, self.defaults()
        rows = [row for row in table.rows if table.text(row, "name") not in dead]
        if not rows:
            raise table.error("every name has a realised_recovery, so has defaulted")
        return PoolRows.of(dataclasses.replace(table, rows=rows))

    def factors(self) -> dict[str, str]:
        """The index that the `factor` column gives each name, where it gives one."""
        pairs = zip(self.table.texts("name"), self.table.texts("factor"), strict=True)
        return {name: factor for name, factor in pairs if factor}

    def quote_fields(self) -> list[str]:
        return [field for field in self.table.fields if field == "spread" or is_tenor(field)]

    def levels(self, quantity: Quantity) -> tuple[list[Maturity], np.ndarray]:
        """The tenors, shortest first, and the quotes by name and tenor."""
        table, fields = self.table, sorted(self.quote_fields(), key=lambda f: tenor_months(f) or 0)
        if not fields:
            raise table.error(_no_quotes(table))
        by_row = fields == ["spread"] and "tenor" in table.fields  # which are judged by name, below
        values = quantities.fractions(table, fields, quantity._replace(judged=not by_row))
        if table.options.tenor is not None and (fields != ["spread"] or "tenor" in table.fields):
            table.warn(f"has its own tenors, so {read_option('tenor')} is not used")
        if fields != ["spread"]:
            return list(fields), values
        if "tenor" not in table.fields:
            if table.options.tenor is None:
                advice = f"give one, like {read_option('tenor', '5Y')}"
                raise table.column_error("spread", f"has no tenor: {advice}")
            return [to_maturity(table.options.tenor, "tenor", table.options.date_order)], values
        ends = table.parsed("tenor", to_maturity)
        if len(set(map(type, ends))) > 1:
            raise table.column_error("tenor", "has both tenors and dates: keep to one kind")
        tenors = sorted(set(ends), key=length_of)
        with blaming(table.grid.label):
            to_tenors(tenors, "tenor")
        levels = np.full((len(self.names), len(tenors)), np.nan)
        places = list(map(tenors.index, ends))
        levels[self.owners, places] = values[:, 0]
        if quantity is quantities.SPREAD:
            keys = zip(self.owners.tolist(), places, strict=True)
            rows = {key: row for row, key in enumerate(keys)}
            found = ((rows[name, k], 0, why) for name, k, why in doubts("spread", levels))
            quantities.warn_of(table, fields, found)
        return tenors, levels


def _points_in(heading: Heading) -> Cells | None:
    """Whether it speaks of prices or of upfronts."""
    if {"price", "prices", "px"} & {*heading.words}:
        return "price"
    return "upfront" if {"upfront", "puf", "uf", "points", "pts"} & {*heading.words} else None


def _no_quotes(table: Table) -> str:
    for heading in table.unused().values():
        if kind := _points_in(heading):
            named = read_option("columns", {"5Y": heading.text}, f'"5Y={heading.text}"')
            how = worded(f"quoted_as={kind!r}", f"--quoted-as {kind}")
            return (
                f"has no spreads, and column {heading.text!r} holds {kind}s. Those need a column "
                f"of coupons, {how}, and their tenor, as in {named}"
            )
    named = read_option("columns", {"5Y": "HEADING"})
    return (
        f"has no column of spreads, hazards or PDs among {table.all_headings()}: "
        f"if one holds spreads, name it with its tenor, as in {named}"
    )


def read_pool(path: Source, *, options: ReadOptions | None = None) -> Pool:
    """The names of a file, workbook or data frame, with its notionals, or else equal ones.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        The pool.

    Examples:
        >>> print(dc.read_pool("pool.csv").names)
        ('A', 'B', 'C', 'D', 'E', 'F')
    """
    return pool_of(pool_rows(path, options, None))


def read_cds_quotes(
    path: Source,
    *,
    date: DateLike,
    quoted_as: Cells | None = None,
    options: ReadOptions | None = None,
) -> CdsQuotes:
    """The quotes and recoveries of a pool, as fractions, shortest tenor first.

    Names that have defaulted have no quotes, so are left out. `read_market` keeps them.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        date: the valuation date.
        quoted_as: what the tenors hold: a "par-spread" or "quoted-spread", or an "upfront" or
            "price", by default in percent. It is needed if there are coupons, unless the headings
            say "par".
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        Quotes [name, tenor], with NaN for a gap.

    Examples:
        >>> print(dc.read_cds_quotes("pool.csv", date="2025-11-19").spreads[0])
        [0.00455 0.007  ]
    """
    today = valuation_date(date, options)
    return quotes_of(pool_rows(path, options, today).alive(), today, quoted_as)


def read_market(
    path: Source,
    discount: DiscountCurve,
    *,
    date: DateLike,
    conventions: Conventions = "market",
    quoted_as: Cells | None = None,
    best_fit: bool = False,
    options: ReadOptions | None = None,
) -> Market:
    """The market of a pool, with its defaults: bootstrapped, or made of its hazards or PDs.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        discount: the discount curve.
        date: the valuation date.
        conventions: "market", "mid-period" or "period-end".
        quoted_as: as for `read_cds_quotes`.
        best_fit: as for `bootstrap`.
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        The market.

    Examples:
        >>> print(dc.read_market("pool.csv", discount, date="2025-11-19").tenors)
        ('3Y', '5Y')
    """
    today = valuation_date(date, options)
    rows = pool_rows(path, options, today)
    return market_of(rows, discount, today, conventions, quoted_as, best_fit)


def pool_of(rows: PoolRows) -> Pool:
    notionals = np.ones(len(rows.names))
    if "notional" in rows.table.fields:
        notionals = rows.by_name("notional", quantities.NOTIONAL)
    with blaming(rows.table.grid.label):
        return Pool(rows.names, notionals)


def market_of(
    rows: PoolRows,
    discount: DiscountCurve,
    today: dt.date,
    conventions: Conventions,
    quoted_as: Cells | None,
    best_fit: bool,
) -> Market:
    alive, defaults = rows.alive(), rows.defaults()
    if not rows.is_flat:
        quotes = quotes_of(alive, today, quoted_as, conventions)
        with blaming(rows.table.grid.label):
            market = bootstrap(quotes, discount, conventions=conventions, best_fit=best_fit)
    elif quoted_as is not None:
        raise rows.table.error(f"has hazards or PDs, so holds no {quoted_as}")
    else:
        credits = (alive.names, alive.hazards(), alive.recoveries())
        market = Market.from_hazards(*credits, discount, date=today, conventions=conventions)
    return after_defaults(market, defaults)


def quotes_of(
    rows: PoolRows, today: dt.date, quoted_as: Cells | None, conventions: Conventions = "market"
) -> CdsQuotes:
    table = rows.table
    if rows.is_flat:
        raise table.error("has no column of spreads: it has hazards or PDs, so use read_market")
    headings = [table.headings[table.fields[field]] for field in rows.quote_fields()]
    for heading in (x for x in headings if _points_in(x) and quoted_as is None):
        problem = f"column {heading.text!r} seems to hold {_points_in(heading)}s, and not spreads"
        raise table.error(f"{problem}: say which with {worded('quoted_as', '--quoted-as')}")
    par = all("par" in heading.words for heading in headings)
    if quoted_as is None and "coupon" in table.fields and not par:
        raise table.error(
            "has coupons, so its tenor columns could hold par spreads, quoted spreads, upfronts or "
            f"prices. Say which with {worded('quoted_as', '--quoted-as')}"
        )
    cells = choice("quoted_as", quoted_as or "par-spread", Cells)
    special = {"upfront": quantities.NAME_UPFRONT, "price": quantities.PRICE}
    tenors, levels = rows.levels(special.get(cells, quantities.SPREAD))
    if tenors[0] == "0M" and tenors[1:] and years_to("0M", today, conventions) * DAYS_A_YEAR < 1.5:
        table.warn(f"the 0M contract has ended by {today}, so its quotes are not used")
        tenors, levels = tenors[1:], levels[:, 1:]
    gaps = np.isnan(levels).all(1)
    if unquoted := list(compress(rows.names, gaps)):
        raise table.row_error(
            table.rows[gaps[rows.owners].argmax()],
            f"there is no spread at any tenor for {listing(unquoted, 4)}: give one, or leave "
            f"them out of the pool with {read_option('skip_unquoted', True)}",
        )
    terms = (rows.names, tenors, 1 - levels if cells == "price" else levels, rows.recoveries())
    if cells == "par-spread":
        with blaming(table.grid.label):
            return CdsQuotes(*terms, date=today)
    table.require("coupon")
    coupons = rows.by_name("coupon", quantities.COUPON)
    build = CdsQuotes.from_quoted_spreads if cells == "quoted-spread" else CdsQuotes.from_upfronts
    with blaming(table.grid.label):
        return build(*terms, coupons=coupons, date=today)


def pool_rows(source: Source, options: ReadOptions | None, today: dt.date | None) -> PoolRows:
    return rows_in(read_table(source, POOL, options), today)


def rows_in(table: Table, today: dt.date | None) -> PoolRows:
    """Those that the options keep."""
    table.require("name")
    if "ead" in table.fields:
        table.fields["notional"] = table.fields.pop("ead")
    if "spread" not in table.fields:
        table.fields.pop("tenor", None)
    _keep_date(table, today)
    if (tier := table.options.tier) is not None:
        table.require("tier")
        table.keep_equal(table.fields["tier"], tier)
    table.keep_where(strictly=True)
    if (count := len(set(table.texts("name")))) > MOST_NAMES:
        raise table.error(f"has {count:,} names, and the limit is {MOST_NAMES:,}")
    check_names(table)
    rows = PoolRows.of(table)
    if rows.quote_fields() and "hazard" in table.fields:
        advice = f"pass over one, as with {read_option('columns', {'hazard': ''})}"
        raise table.error(f"has both spreads and a hazard column: {advice}")
    table.pass_over_the_rest(could_be="notional")
    return _quoted(rows) if table.options.skip_unquoted else rows


def _keep_date(table: Table, today: dt.date | None) -> None:
    """Dates choose between a name's rows, but must not drop a name in silence."""
    quotes = set(zip(table.texts("name"), table.texts("tenor"), strict=True))
    dates = set(table.texts("date"))
    if table.options.as_of is None and len(dates) > 1 and len(quotes) == len(table.rows):
        table.warn(f"its quotes are of {len(dates)} different dates, and all are used")
        return
    names = PoolRows.of(table).names
    table.keep_date(today)
    kept = set(PoolRows.of(table).names)
    if absent := [name for name in names if name not in kept]:
        table.warn(f"left out {len(absent)} names that have only other dates: {listing(absent, 4)}")


def _quoted(rows: PoolRows) -> PoolRows:
    table, fields = rows.table, [*rows.quote_fields(), "hazard", "pd", "realised_recovery"]
    filled = (row for row in table.rows if not all(is_missing(table.cell(row, f)) for f in fields))
    quoted = {table.text(row, "name") for row in filled}
    if not quoted:
        raise table.error("no name has a quote")
    if skipped := [name for name in rows.names if name not in quoted]:
        table.warn(f"left out {len(skipped)} names that have no quote: {listing(skipped, 4)}")
    table.keep([name in quoted for name in table.texts("name")], "are of quoted names")
    return PoolRows.of(table)
