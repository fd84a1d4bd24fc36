"""Index tranche quotes, or expected losses. `docs/files.md` gives the layouts."""

import datetime as dt
from typing import Any

import numpy as np

from diffcdo.checks import require_type
from diffcdo.io import quantities
from diffcdo.io.files import blaming
from diffcdo.io.grids import stack
from diffcdo.io.headings import QUOTES
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.quote_cells import QuoteCells, row_strikes, settle_fields
from diffcdo.io.quote_terms import Quote, quotes_in
from diffcdo.io.sources import Source
from diffcdo.io.table import Table
from diffcdo.market.bootstrap import spread_to_upfront
from diffcdo.market.dates import to_maturity
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool, holdings_of
from diffcdo.market.series import quoted_recovery, to_series
from diffcdo.products.quotes import MOST_QUOTES, ExpectedLosses, TrancheQuotes


def read_tranche_quotes(
    path: Source, pool: Pool, *, market: Market | None = None, options: ReadOptions | None = None
) -> TrancheQuotes:
    """The quotes of a file, workbook or data frame, as fractions and in its order, on a pool.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        pool: the index's names.
        market: it is needed to turn an index's quoted spread into an upfront. Its date also chooses
            among the rows of a file that has several.
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        Targets for `calibrate`.

    Examples:
        >>> print(dc.read_tranche_quotes("quotes.csv", pool).running)
        [0.05  0.033 0.02 ]
    """
    require_type("market", market, Market | None, "a Market, such as `read_market` gives")
    table = quotes_table(path, options, market.date if market else None)
    return tranche_quotes(table, pool, market)


def read_expected_losses(
    path: Source, pool: Pool, *, options: ReadOptions | None = None
) -> ExpectedLosses:
    """Expected tranche losses, as fractions and in the order of the file, workbook or frame.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        pool: the names, and how much of each.
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        Targets for `calibrate`.

    Examples:
        >>> print(dc.read_expected_losses("losses.csv", pool).losses)
        [0.4  0.16]
    """
    return expected_losses(quotes_table(path, options, None), pool)


def quotes_table(source: Source, options: ReadOptions | None, today: dt.date | None) -> Table:
    return settled_quotes(read_table(source, QUOTES, options), today)


def settled_quotes(table: Table, today: dt.date | None) -> Table:
    if "maturity" not in table.fields:  # tranches along the top keep their columns
        stack(table, "quote")
    table.require("maturity")
    table.keep_where()
    table.keep_date(today)
    if len(table.rows) > MOST_QUOTES:
        raise table.error(
            f"has {len(table.rows):,} rows of quotes, and the limit is {MOST_QUOTES:,}"
        )
    settle_fields(table)
    return table


def targets_in(table: Table, pool: Pool, market: Market) -> TrancheQuotes | ExpectedLosses:
    """Whichever the table holds."""
    if "expected_loss" in table.fields:
        return expected_losses(table, pool)
    return tranche_quotes(table, pool, market)


def expected_losses(table: Table, pool: Pool) -> ExpectedLosses:
    table.require("expected_loss")
    terms = (*row_strikes(table), table.parsed("maturity", to_maturity))
    losses = quantities.required(table, "expected_loss", quantities.LOSS)
    with blaming(table.grid.label):
        return ExpectedLosses(pool, *terms, losses, series=table.options.series)


def tranche_quotes(table: Table, pool: Pool, market: Market | None) -> TrancheQuotes:
    rows = quotes_in(QuoteCells.of(table))
    if any(not np.isnan(row.coupon) for row in rows):
        if market is None:
            raise table.error("has an index's quoted spread, which needs a `market` to be read")
        with blaming(table.grid.label):
            rows = [_as_upfront(row, pool, market, table.options.series) for row in rows]
    return built(table, pool, rows)


def built(table: Table, pool: Pool, rows: list[Quote]) -> TrancheQuotes:
    _, maturity, attach, detach, running, upfront, widths, _ = zip(*rows, strict=True)
    terms: Any = {"running": running, "upfront": upfront}
    terms["bid_ask"] = None if np.isnan(widths[0]) else widths
    with blaming(table.grid.label):
        return TrancheQuotes(pool, attach, detach, maturity, **terms, series=table.options.series)


def _as_upfront(row: Quote, pool: Pool, market: Market, series: str | None) -> Quote:
    """By the ISDA standard converter, at the series' recovery, or else the median of the names'."""
    if np.isnan(row.coupon):
        return row
    alive = layout_of(market).rows(holdings_of(pool.names, pool.notionals, market)[0])
    own = np.asarray(market.recoveries)[alive]
    recovery = quoted_recovery(series, np.median(own))
    end = row.maturity if series is None else to_series(series).maturity(row.maturity)
    terms = (row.running, end, market.discount)
    upfront = spread_to_upfront(*terms, coupon=row.coupon, recovery=recovery, date=market.date)
    return row._replace(running=row.coupon, upfront=float(upfront))
