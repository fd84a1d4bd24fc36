"""Pools: names, notionals, recoveries and CDS quotes. `docs/files.md` gives the layouts."""

import datetime as dt
from itertools import compress

import numpy as np

from diffcdo.checks import listing
from diffcdo.choices import Cells, choice
from diffcdo.io import quantities
from diffcdo.io.files import blaming
from diffcdo.io.options import ReadOptions, valuation_date
from diffcdo.io.pool_rows import PoolRows, points_in, pool_rows
from diffcdo.io.sources import Source
from diffcdo.market.bootstrap import bootstrap
from diffcdo.market.dates import DAYS_A_YEAR, Conventions, DateLike, years_to
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.market import Market, after_defaults
from diffcdo.market.pool import Pool
from diffcdo.market.quotes import CdsQuotes
from diffcdo.wording import read_option, worded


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
    return after_defaults(market.with_tags(alive.tags()), defaults)


def quotes_of(
    rows: PoolRows, today: dt.date, quoted_as: Cells | None, conventions: Conventions = "market"
) -> CdsQuotes:
    table = rows.table
    if rows.is_flat:
        raise table.error("has no column of spreads: it has hazards or PDs, so use read_market")
    headings = [table.headings[table.fields[field]] for field in rows.quote_fields()]
    for heading in (x for x in headings if points_in(x) and quoted_as is None):
        problem = f"column {heading.text!r} seems to hold {points_in(heading)}s, and not spreads"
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
