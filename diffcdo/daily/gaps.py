"""Names that a date's pool lacks, carried forward from the last date that quoted them."""

import bisect
import datetime as dt
import warnings
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from diffcdo.checks import listing
from diffcdo.io.cells import is_missing
from diffcdo.io.pool_rows import PoolRows
from diffcdo.io.sources import Row
from diffcdo.market.dates import end_of

MOST_DATES = 5  # in a row, for which a name is carried: a week of daily files


class Fill(NamedTuple):
    date: dt.date
    name: str
    source: dt.date  # the date whose row stands in
    returns: bool  # whether a later date quotes it. If not, it may have defaulted or left


class _Names(NamedTuple):
    """A date's rows by name. A name whose cells are all blank has none."""

    rows: dict[str, list[Row]]
    defaulted: set[str]

    @classmethod
    def of(cls, pool: PoolRows) -> "_Names":
        table, rows = pool.table, defaultdict(list)
        for row in table.rows:
            rows[table.text(row, "name")].append(row)

        def having(*fields: str) -> set[str]:
            cells = ((row, table.cell(row, field)) for row in table.rows for field in fields)
            return {table.text(row, "name") for row, cell in cells if not is_missing(cell)}

        defaulted = having("realised_recovery")
        given = defaulted | having(*pool.quote_fields(), "hazard", "pd")
        return cls({name: own for name, own in rows.items() if name in given}, defaulted)


def carried_forward(pools: dict[dt.date, PoolRows]) -> tuple[dict[dt.date, PoolRows], list[Fill]]:
    """The pools, in order of date, with their gaps filled. A name that may not be carried gets a
    warning on the first such date."""
    days, found = list(pools), [_Names.of(pool) for pool in pools.values()]
    seen: dict[str, list[int]] = defaultdict(list)  # the places of the dates that have each name
    for k, names in enumerate(found):
        for name in names.rows:
            seen[name].append(k)
    filled, fills, members = dict(pools), [], list[str]()
    for k, (day, pool) in enumerate(pools.items()):
        carried, refused = {}, defaultdict(list)
        for name in (name for name in members if name not in found[k].rows):
            place = bisect.bisect(seen[name], k)
            last, later = seen[name][place - 1], seen[name][place : place + 1]
            gained = not later and any(seen[other][0] > last for other in found[k].rows)
            if any(name in found[j].defaulted for j in (last, *later)):
                refused["it has a realised_recovery before or after the gap"].append(name)
            elif gained or _rolls_between(days[last], day):
                refused["the contracts have rolled, or another name has its place"].append(name)
            elif k - last > MOST_DATES:
                refused[f"it has had no quote for more than {MOST_DATES} dates"].append(name)
            else:
                carried[name] = found[last].rows[name]
                fills.append(Fill(day, name, days[last], bool(later)))
        for why, left in refused.items():
            pool.table.warn(f"did not carry {listing(left, 4)} forward to {day}: {why}")
        if carried:
            filled[day] = _with_rows(pool, carried, members)
        members = [x for x in filled[day].names if x in carried or x in found[k].rows]
    return filled, fills


def warn_of_lost_names(fills: list[Fill]) -> None:
    """Nothing in the files says whether a name that never comes back is still in the pool."""
    if names := list(dict.fromkeys(fill.name for fill in fills if not fill.returns)):
        warnings.warn(
            f"carried {listing(names, 4)} forward, though no later date has a quote: check that "
            "none has left the pool, and give any that has defaulted a realised_recovery",
            stacklevel=4,
        )


def _rolls_between(first: dt.date, second: dt.date) -> bool:
    return end_of("5Y", first, "market") != end_of("5Y", second, "market")


def _with_rows(pool: PoolRows, carried: dict[str, list[Row]], order: list[str]) -> PoolRows:
    """With the names in the order of the date before, and any new ones last."""
    table, place = pool.table, {name: k for k, name in enumerate(order)}
    rows = [row for row in table.rows if table.text(row, "name") not in carried]
    rows += [row for own in carried.values() for row in own]
    rows.sort(key=lambda row: place.get(table.text(row, "name"), len(place)))
    return PoolRows.of(replace(table, rows=rows))
