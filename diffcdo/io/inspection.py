"""How a file is read: what `diffcdo check` shows."""

import datetime as dt
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from diffcdo.checks import listing
from diffcdo.choices import Cells, Currency, Holds
from diffcdo.errors import InputError
from diffcdo.io.blotters import blotter, entries_in
from diffcdo.io.books import book_from, pools_beside
from diffcdo.io.cells import readings
from diffcdo.io.correlations import matrix_in, surface_in
from diffcdo.io.curves import curve_in
from diffcdo.io.grids import first_column, is_value_of, widest_row
from diffcdo.io.headings import (
    BOOK,
    CURVE,
    MATRIX,
    POOL,
    QUOTED_KINDS,
    QUOTES,
    SURFACE,
    VOLATILITIES,
    Heading,
    strikes_in,
)
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.pool_rows import pool_rows
from diffcdo.io.pools import pool_of, quotes_of
from diffcdo.io.quote_cells import QuoteCells
from diffcdo.io.quote_terms import quotes_in
from diffcdo.io.quotes import built, expected_losses, quotes_table
from diffcdo.io.sources import MOST_TITLES, Row, Source, read_grid
from diffcdo.io.table import Table
from diffcdo.io.volatilities import volatilities_in
from diffcdo.market.dates import DAYS_A_YEAR, is_date, is_tenor
from diffcdo.market.pool import Pool

Rows = list[dict[str, Any]]
_RATES = re.compile(r"rates?|.*(forward|fwd)(s|rates?|curve)?")


def inspected(
    source: Source,
    holds: Holds | None,
    options: ReadOptions,
    today: dt.date | None,
    quoted_as: Cells | None,
    currency: Currency | None,
) -> dict[str, Any]:
    """What it holds, how each column was taken, and its rows in market units."""
    holds = holds or _kind(source, options)
    if holds == "pool":
        table, rows = _pool(source, options, today, quoted_as)
    elif holds == "quotes":
        rows = _quotes(table := quotes_table(source, options, today))
    elif holds == "book":
        rows = _book(table := blotter(source, options), source)
    elif holds == "curve":
        rows = _curve(table := read_table(source, CURVE, options), today, currency)
    elif holds == "volatilities":
        rows = _volatilities(table := read_table(source, VOLATILITIES, options), today)
    elif holds == "base-correlations":
        rows = _surface(table := read_table(source, SURFACE, options), today)
    else:
        names, matrix = matrix_in(table := read_table(source, MATRIX, options))
        table.notes.append(f"The least eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.4g}.")
        rows = [{"name": x, "correlations": matrix[k].tolist()} for k, x in enumerate(names)]
    fields = {column: field for field, column in table.fields.items()}
    columns = [
        {"heading": h.text, "read_as": fields.get(k), "unit": table.units.get(fields.get(k, ""))}
        for k, h in enumerate(table.headings)
        if h.text or k in fields
    ]
    notes = list(dict.fromkeys(table.notes))
    return {"holds": holds, "notes": notes, "columns": columns, "rows": rows}


def _kind(source: Source, options: ReadOptions) -> Holds:
    def signs(row: Row) -> list[Holds]:
        return [x for cell in row.cells[:100] if isinstance(cell, str) and (x := _sign(cell))]

    grid = read_grid(source, options, lambda row: len(signs(row)), most_rows=MOST_TITLES)
    rows, given = grid.rows[:MOST_TITLES], {*options.columns} - {"date", "name"}
    if any(map(_heads_a_book, rows)):
        return "book"
    found = max(map(signs, rows), key=len, default=[])
    headings = [Heading.of(str(cell)) for row in rows for cell in row.cells[:50]]
    fields = {x.field(each) for x in headings for each in (QUOTES, SURFACE, MATRIX, VOLATILITIES)}
    bare = "name" not in fields and {*found} <= {"pool"}  # with at most tenors, as a grid has
    if "expiry" in fields and (fields & {"strike", "volatility"} or bare):
        return "volatilities"
    if "base_correlation" in fields and found and not fields & {*QUOTED_KINDS, "expected_loss"}:
        return "base-correlations"
    if options.instrument and "name" not in fields:
        return "curve"
    if rows and (of_grid := _kind_of_grid(rows)):
        return of_grid
    if "base-correlations" in found and not ("quotes" in found or "name" in fields):
        return "base-correlations"
    for kind, vocabulary in (("quotes", QUOTES), ("curve", CURVE), ("pool", POOL)):
        if kind in found or given & {*vocabulary}:
            return kind  # type: ignore[return-value]
    texts = [[str(cell).casefold() for cell in row.cells] for row in rows]
    # A matrix has its last row's name among its headings, or else a column of correlations.
    if any(texts[-1][0] in above[1:] or "correlation" in above for above in texts[:-1]):
        return "matrix"
    if "name" in fields:
        return "pool"
    if rows and all(map(readings, rows[0].cells)):
        raise InputError(f"{grid.label}: has only numbers: it needs names, and a row of headings")
    raise InputError(f"{grid.label}: its headings do not show what it holds: give --holds")


def _heads_a_book(row: Row) -> bool:
    headings = [Heading.of(str(cell)) for cell in row.cells[:100]]
    fields, of_a_pool = ({x.field(each) for x in headings} for each in (BOOK, POOL))
    of_trades = {"maturity", "notional"} <= fields and fields & {"id", "pool", "direction", "side"}
    return bool(of_trades) and not of_a_pool & {"spread", "hazard", "pd"}


def _sign(text: str) -> Holds | None:
    """The kind of file that a heading suggests."""
    heading = Heading.of(text)
    pool, quotes, curve = (heading.field(each) or "" for each in (POOL, QUOTES, CURVE))
    if quotes in ("attach", "tranche") or strikes_in(quotes):
        return "quotes"
    if heading.field(SURFACE) == "detach" or heading.key.startswith("basecorr"):
        return "base-correlations"
    if curve in ("discount_factor", "zero_rate", "par_rate") or _RATES.fullmatch(heading.key):
        return "curve"
    return (
        "pool"
        if pool in ("recovery", "notional", "hazard", "spread", "pd", "lgd", "ead")
        or is_tenor(pool)
        else None
    )


def _kind_of_grid(rows: list[Row]) -> Holds | None:
    """Against terms, single strikes show base correlations, and dates or rates a curve."""
    first, edge = widest_row(rows), first_column(rows)
    top = [str(cell) for cell in rows[first].cells[edge + 1 :] if cell != ""]
    side = [str(row.at(edge)) for row in rows[first + 1 :]]
    corner = Heading.of(str(rows[first].at(edge)))
    for terms, others in ((top, side), (side, top)):
        if terms and others and all(is_value_of("term", text) for text in terms):
            if all(map(readings, others)) and corner.field(POOL) != "name":
                return "base-correlations"
            if all(is_date(x) or Heading.of(x).field(CURVE) for x in others):
                return "curve"
    return None


def _pool(
    source: Source, options: ReadOptions, today: dt.date | None, quoted_as: Cells | None
) -> tuple[Table, Rows]:
    found = pool_rows(source, options, today)
    notionals = zip(found.names, pool_of(found).notionals.tolist(), strict=True)
    rows = {name: {"name": name, "notional": notional} for name, notional in notionals}
    alive = found.alive()
    columns = {}
    if found.is_flat:
        columns["hazard_pct"] = 100 * alive.hazards()
    else:
        quotes = quotes_of(alive, today or dt.date(1970, 1, 1), quoted_as)
        scale, unit = (100, "upfront_pct") if quotes.spreads is None else (1e4, "bp")
        levels = np.asarray(quotes.upfronts if quotes.spreads is None else quotes.spreads)
        columns |= {f"{t}_{unit}": scale * x for t, x in zip(quotes.tenors, levels.T, strict=True)}
    columns = {"recovery_pct": 100 * alive.recoveries(), **columns}
    for row in _rows("name", alive.names, columns):
        rows[row["name"]] |= row
    for name, recovery in found.defaults().items():
        rows[name]["realised_recovery_pct"] = round(100 * recovery, 10)
    return found.table, list(rows.values())


def _book(table: Table, source: Source) -> Rows:
    entries = entries_in(table)
    book = book_from(entries, pools_beside(source, table.options), table.grid.label)
    table.notes += [f"Left out {id_!r}: {why}" for id_, why in book.errors.items()]
    if tags := list(dict.fromkeys(tag for entry in entries for tag in entry.tags)):
        table.notes.append(f"The tags are {listing(tags, 50)}.")
    rows, kept = ({"id": entry.id} | entry.fields for entry in entries), set(book.ids)
    return [
        {key: str(x) if isinstance(x, dt.date) else x for key, x in row.items()}
        for row in rows
        if row["id"] in kept
    ]


def _quotes(table: Table) -> Rows:
    anyone = Pool(["any"])
    if "expected_loss" in table.fields:
        quotes: Any = expected_losses(table, anyone)
        columns = {"expected_loss_pct": 100 * np.asarray(quotes.losses)}
    else:
        quotes = built(table, anyone, found := quotes_in(QuoteCells.of(table)))
        upfront, running = np.asarray(quotes.upfront), np.asarray(quotes.running)
        columns = {"upfront_pct": 100 * upfront, "running_bp": 1e4 * running}
        if quotes.bid_ask is not None:
            columns["bid_ask_bp"] = 1e4 * np.asarray(quotes.bid_ask)
        if not np.isnan(coupons := np.array([each.coupon for each in found])).all():
            columns["coupon_bp"] = 1e4 * coupons
            table.notes.append("The index's spread is a quoted one, for the coupon beside it.")
    attach, detach = 100 * np.array([quotes.attach, quotes.detach])
    strikes = {"attach_pct": attach, "detach_pct": detach}
    return _rows("maturity", quotes.maturity, strikes | columns)


def _surface(table: Table, today: dt.date | None) -> Rows:
    surface = surface_in(table, today)
    strikes = np.tile(surface.strikes, len(surface.maturities))
    correlations = np.ravel(np.asarray(surface.correlations))
    columns = {"strike_pct": 100 * strikes, "base_correlation": correlations}
    maturities = (x for x in surface.maturities for _ in surface.strikes)
    return _rows("maturity", maturities, columns)


def _volatilities(table: Table, today: dt.date | None) -> Rows:
    found = volatilities_in(table, today, None, None)
    key, scale = ("strike_bp", 1e4) if found.strike_spread else ("strike_price_pct", 100)
    strikes = found.strike_spread or found.strike_price
    columns = {key: scale * np.tile(strikes, len(found.expiry))}
    columns["volatility_pct"] = 100 * np.ravel(np.asarray(found.value))
    return _rows("expiry", (x for x in found.expiry for _ in strikes), columns)


def _curve(table: Table, today: dt.date | None, currency: Currency | None) -> Rows:
    if today is None:
        raise table.error("is a discount curve, which needs the valuation --date")
    curve = curve_in(table, today, currency)
    times, rates = np.array(curve.times), np.asarray(curve.rates)
    ends = [today + dt.timedelta(round(time * DAYS_A_YEAR)) for time in times]
    columns = {"zero_rate_pct": 100 * rates, "discount_factor": np.exp(-rates * times)}
    return _rows("maturity", ends, columns)


def _rows(key: str, labels: Iterable[object], columns: dict[str, np.ndarray]) -> Rows:
    """A first column of text, then numbers as they were typed, and None for a gap."""
    values = np.round(np.stack(list(columns.values()), 1), 10)
    numbers = [[None if np.isnan(x) else x for x in row] for row in values.tolist()]
    rows = ([str(label), *row] for label, row in zip(labels, numbers, strict=True))
    return [dict(zip((key, *columns), row, strict=True)) for row in rows]
