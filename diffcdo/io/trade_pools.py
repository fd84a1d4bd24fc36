"""The pools that trades name: a TOML file's own, the caller's, and those in files."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from diffcdo.checks import InputError, listing, require_type
from diffcdo.io.files import blaming
from diffcdo.io.headings import POOL
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.pool_rows import rows_in
from diffcdo.io.pools import pool_of
from diffcdo.io.sources import Source
from diffcdo.io.trade_keys import (
    Fields,
    list_of,
    number_of,
    position_keys,
    require_keys,
    subordination,
)
from diffcdo.market.dates import to_date
from diffcdo.market.pool import MOST_DEPTH, Part, Pool
from diffcdo.market.series import to_series
from diffcdo.products.nested import Layer, Trigger

TABLE_FILE = re.compile(r".*\.(csv|tsv|txt|xls[xm]?)(#.+)?", re.IGNORECASE | re.DOTALL)
# The options of a book that hold for its pools' files too. The rest describe its own table.
_SHARED_OPTIONS = ("as_of", "tier", "date_order", "decimal", "encoding")


class Pools:
    """Builds each pool once, when a trade first names it. Files are found from the `folder`."""

    def __init__(
        self,
        tables: Any,
        series: str | None,
        folder: Path,
        given: Mapping[str, Pool | Source] | None = None,
        options: ReadOptions | None = None,
    ) -> None:
        if not isinstance(tables, dict):
            raise InputError("pools must be tables, like [pools.A]")
        if series is not None:
            to_series(series)
        self.tables, self.series, self.folder, self.given = tables, series, folder, given or {}
        if twice := [name for name in self.given if name in tables]:
            raise InputError(f"the pool {listing(twice)} is both in the file and among `pools`")
        shared = {key: getattr(options, key) for key in _SHARED_OPTIONS if options}
        self.options = ReadOptions(**shared)
        self.built, self._unreadable = dict[str, Pool](), dict[str, str]()

    def series_of(self, trade: Fields, key: str) -> Any:
        """The trade's own, or else that of the pool under this key, or else the file's."""
        table = self.tables.get(trade[key], {}) if isinstance(trade[key], str) else None
        usual = table.get("series", self.series) if isinstance(table, dict) else None
        return trade.get("series", usual)

    def named(self, name: Any, above: tuple[str, ...]) -> Pool:
        known = [*self.tables, *self.given]
        if not isinstance(name, str) or not (name in known or TABLE_FILE.fullmatch(name)):
            others = f", only {listing(known)}" if known else ""
            raise InputError(f"there is no pool {name!r}{others}. Name a file, like 'pool.csv'")
        if name in above:
            raise InputError(f"the pool {name!r} holds itself")
        if len(above) >= MOST_DEPTH:
            raise InputError(f"pools may be nested {MOST_DEPTH} deep, but {name!r} lies deeper")
        if name not in self.built:
            with blaming(f"pool {name!r}"):
                own = name in self.tables
                found = (
                    self._pool(self.tables[name], (*above, name)) if own else self._outside(name)
                )
            self.built[name] = found
        return self.built[name]

    def _outside(self, name: str) -> Pool:
        """One of the caller's, or a file. A bad one is not read again for each of its trades."""
        source = self.given.get(name, self.folder / name)
        if name not in self._unreadable:
            try:
                return source if isinstance(source, Pool) else members_of(source, self.options)
            except InputError as error:
                self._unreadable[name] = str(error)
        raise InputError(self._unreadable[name])

    def _pool(self, table: Any, above: tuple[str, ...]) -> Pool:
        if isinstance(table, dict) and "file" in table:
            require_keys(table, ("file",), ("as_of", "where", "series"))
            require_type("file", table["file"], str, "the name of a file")
            own = {key: table[key] for key in ("as_of", "where") if key in table}
            return members_of(self.folder / table["file"], dataclasses.replace(self.options, **own))
        require_keys(table, ("members",), ("notionals", "series"))
        members = []
        for number, member in enumerate(list_of(table, "members", str | dict, "names or parts"), 1):
            with blaming(f"member {number}"):
                members.append(member if isinstance(member, str) else self._part(member, above))
        if "notionals" not in table:
            return Pool(members)
        return Pool(members, list_of(table, "notionals", int | float, "numbers"))

    def _part(self, fields: Fields, above: tuple[str, ...]) -> Part:
        require_keys(fields, ("pool", *position_keys(fields)), ["fixed_recovery"] * ("n" in fields))
        pool = self.named(fields["pool"], above)
        place = subordination(fields, f"pool {above[-1]!r}")
        if "n" not in fields:
            return Layer(pool, **place)
        return Trigger(pool, **place, fixed_recovery=number_of(fields, "fixed_recovery", None))


def members_of(source: Source, options: ReadOptions) -> Pool:
    """As `read_pool`, but no date need be chosen if all have the same names and notionals."""
    table = read_table(source, POOL, options)
    if "date" in table.fields:
        by_date = defaultdict(set)
        for row, date in zip(table.rows, table.parsed("date", to_date), strict=True):
            by_date[date].add(tuple(table.text(row, x) for x in ("name", "notional", "ead")))
        if len(set(map(frozenset, by_date.values()))) == 1:
            table.options = dataclasses.replace(options, as_of=max(by_date))
    return pool_of(rows_in(table, None))
