"""Books, from a table or from TOML. `docs/files.md` gives the formats."""

import functools
import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from diffcdo.checks import InputError, listing, require_type
from diffcdo.io.blotters import blotter, entries_in
from diffcdo.io.files import PathLike, blaming, read_bytes, read_text
from diffcdo.io.options import ReadOptions, checked_options
from diffcdo.io.sources import Source
from diffcdo.io.trade_keys import Entry, Fields, list_of, require_keys
from diffcdo.io.trade_pools import TABLE_FILE, Pools
from diffcdo.io.trade_terms import any_trade, volatilities_from
from diffcdo.io.trades import toml_content
from diffcdo.market.pool import Pool
from diffcdo.products.base import Product
from diffcdo.products.book import Book

_TOML_TRADES = re.compile(rb"\[\[\s*trades\s*\]\]|\btrades\s*=\s*\[")


def read_book(
    path: Source,
    *,
    series: str | None = None,
    pools: Mapping[str, Pool | Source] | None = None,
    options: ReadOptions | None = None,
) -> Book:
    """Trades of any kinds, on any pools. One that cannot be read is among the book's `errors`.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame, with a row for each trade; or a TOML file.
        series: as for `read_trade`, and for indices too. Any tenor that is left gets a warning.
        pools: for any name that the trades use, a `Pool`, or what `read_pool` takes. Other pools
            are named by their files, from the book's folder.
        options: what a table does not say of itself, as `ReadOptions`. Its `as_of`, `tier`,
            `date_order`, `decimal` and `encoding` hold for the pools' files too.

    Returns:
        The book. A table's other columns are its `tags`.

    Examples:
        >>> print(dc.read_book("book.toml").ids)
        ('mezzanine', 'hedge')
        >>> print(dc.read_book("book.csv").tags["T1"])
        {'desk': 'correlation'}
    """
    options = checked_options(options)
    require_type("pools", pools, Mapping | None, "a dict of a pool for each name")
    if _is_table(path):
        table = blotter(path, options)
        named = pools_beside(path, options, series, pools)
        return book_from(entries_in(table), named, table.grid.label)
    text, label = read_text(path), os.fspath(path)
    with blaming(path):
        content = toml_content(text)
        require_keys(content, ("trades",), ("pools", "series"))
        series = content.get("series", series or options.series)
        named = Pools(content.get("pools", {}), series, Path(path).parent, pools, options)
        rows = list_of(content, "trades", dict, "[[trades]] tables")
        entries = [_entry(row, number, label) for number, row in enumerate(rows, start=1)]
    return book_from(entries, named, label)


def pools_beside(
    source: Source,
    options: ReadOptions,
    series: str | None = None,
    given: Mapping[str, Pool | Source] | None = None,
) -> Pools:
    """Those that a table may name. A data frame's files are found from the working folder."""
    folder = Path(source).parent if isinstance(source, str | os.PathLike) else Path()
    return Pools({}, series or options.series, folder, given, options)


def book_from(entries: list[Entry], pools: Pools, label: str) -> Book:
    trades, tags, errors, counts = {}, {}, {}, Counter(entry.id for entry in entries)
    tables = functools.cache(functools.partial(volatilities_from, pools.folder))
    for id_, place, fields, own_tags, fault in entries:
        try:
            if counts[id_] > 1:
                raise InputError(f"{place}: {counts[id_]} trades have this id")
            if fault is not None:
                raise InputError(fault)
            with blaming(place):
                trades[id_], tags[id_] = (
                    any_trade(fields, pools, f"{place}: {id_}", tables),
                    own_tags,
                )
        except InputError as error:
            errors[id_] = str(error)
    _warn_of_tenors(trades, label)
    return Book(trades, errors=errors, tags=tags)


def _is_table(source: Source) -> bool:
    """By its name, but that a .txt file may be either."""
    if not isinstance(source, str | os.PathLike):
        return True
    if Path(source).suffix.lower() == ".txt":
        with blaming(source):
            return not _TOML_TRADES.search(read_bytes(source).replace(b"\0", b""))
    return bool(TABLE_FILE.fullmatch(os.fspath(source)))


def _entry(row: Fields, number: int, path: PathLike) -> Entry:
    id_, tags = row.get("id", f"trade {number}"), row.get("tags", {})
    if type(id_) not in (str, int) or not str(id_).strip():
        raise InputError(f"trade {number}: id is {id_!r}, but must be text or a whole number")
    fields = {key: x for key, x in row.items() if key not in ("id", "tags")}
    plain = isinstance(tags, dict) and not any(isinstance(x, dict | list) for x in tags.values())
    fault = None if plain else f'{path}: tags must be a table of texts, like {{desk = "flow"}}'
    return Entry(str(id_), str(path), fields, tags, fault)


def _warn_of_tenors(trades: Mapping[str, Product], label: str) -> None:
    for term in ("maturity", "start", "expiry"):
        dates = {id_: getattr(trade, term, None) or [None] for id_, trade in trades.items()}
        if moving := [id_ for id_, (date,) in dates.items() if isinstance(date, str)]:
            problem = f"the {term} of {listing(moving, 4)} is a tenor, which moves at each roll"
            other = "" if term == "expiry" else ", or its index's series"
            advice = f"For a trade that exists, give its date{other}"
            warnings.warn(f"{label}: {problem}. {advice}", stacklevel=4)
