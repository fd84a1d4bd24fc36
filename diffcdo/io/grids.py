"""Grids: tables whose headings are values, like 5Y or 7%, and not the names of fields.

A vocabulary's first field runs down the side of its grid, and its second along the top. `turned`
puts any grid that way up. `stack` then gives it a row for each cell, as a plain table has.
"""

import itertools
import re

from diffcdo.io.cells import Cell, is_missing, readings
from diffcdo.io.headings import Heading, Vocabulary, strikes_in
from diffcdo.io.sources import MOST_TITLES, Grid, Row
from diffcdo.io.table import Table
from diffcdo.market.dates import is_date, is_tenor

_TERMS = ("maturity", "term", "tenor", "expiry")
_SHORT_TENOR = re.compile(r"\d+ ?(d|days?|w|wks?|weeks?)|[ots]/?n", re.IGNORECASE)
_UNKNOWN, _NUMBER, _VALUE, _FIELD = range(4)  # how surely a cell is a heading
_SAMPLE = 50  # of each edge's cells


def is_value_of(field: str, text: str) -> bool:
    """Whether its form shows it to be one: a tenor, a date or a strike, but no bare number."""
    if field in _TERMS:
        return is_tenor(text) or bool(_SHORT_TENOR.fullmatch(text)) or is_date(text)
    if field == "date" or is_date(text):
        return field == "date" and is_date(text)
    return bool(strikes_in(text)) or any(number.unit for number in readings(text).values())


def first_column(rows: list[Row]) -> int:
    return min(next(k for k, cell in enumerate(row.cells) if cell != "") for row in rows)


def widest_row(rows: list[Row]) -> int:
    """The top of a grid, whose titles are narrower, and whose corner may be blank."""
    edge = first_column(rows := rows[:MOST_TITLES])
    widths = [sum(cell != "" for cell in row.cells[edge + 1 :]) for row in rows]
    return widths.index(max(widths))


def turned(grid: Grid, vocabulary: Vocabulary) -> Grid | None:
    """With its columns as rows, if its side is more surely the headings than its top is. Where both
    are bare numbers, the corner says what the side is."""
    (down, across, *_), rows = vocabulary, grid.rows[: MOST_TITLES + _SAMPLE]

    def sureness(cell: Cell) -> int:
        if (field := Heading.of(str(cell)).field(vocabulary)) in vocabulary:
            return _FIELD
        if field or (across != "tenor" and is_value_of(across, str(cell))):
            return _VALUE
        return _NUMBER if readings(cell) else _UNKNOWN

    edge = first_column(rows)
    beyond = [[x for x in row.cells[edge + 1 :] if x != ""] for row in rows[:MOST_TITLES]]
    top = beyond[first := widest_row(rows)][:_SAMPLE]
    side = [sureness(row.at(edge)) for row in rows[first + 1 :]]
    corner = re.split(r"[/\\]", str(rows[first].at(edge)))[0]  # as in "Strike / Tenor"
    if Heading.of(corner).field(vocabulary) == across:
        side = [_VALUE if each == _NUMBER else each for each in side]
    if down == "name":  # which may be anything, and so may be numbers
        side = [_UNKNOWN if each == _NUMBER else each for each in side]
    elif not all(is_value_of(down, str(x)) or readings(x) for x in top):
        return None
    above = list(map(sureness, top))
    if (
        not (top and side)
        or 2 * side.count(_UNKNOWN) > len(side)
        or (max(side), sum(side)) <= (max(above), sum(above))
        or any(sureness(x) == _FIELD for cells in beyond[:first] for x in cells[:_SAMPLE])
    ):
        return None
    columns = itertools.zip_longest(*(row.cells[edge:] for row in grid.rows[first:]), fillvalue="")
    rows = [Row(k, x) for k, x in enumerate(columns, edge + 1) if any(cell != "" for cell in x)]
    label = f"{grid.label} (with its columns as rows)"
    return grid._replace(label=label, rows=rows, form=f"{grid.form}, and with its columns as rows")


def stack(table: Table, field: str) -> bool:
    """If it is a grid, gives it a row for each cell that is filled, with the cell as this `field`.
    Its headings become a column of whichever of the vocabulary's first two fields it lacks."""
    down, across, *_ = table.vocabulary
    axis, unused = across if down in table.fields else down, table.unused()
    labels = {k: x.text for k, x in unused.items() if is_value_of(axis, x.text) or readings(x.text)}
    if field in table.fields or axis in table.fields or not labels:
        return False
    cells = (row.at(k) for row in table.rows for k in labels)
    if gaps := [cell for cell in cells if is_missing(cell) and re.search(r"\w", str(cell))]:
        table.warn(f"left out {len(gaps)} cells that have no value, like {gaps[0]!r}")
    others = [k for k in range(len(table.headings)) if k not in labels]
    table.body = table.rows = [
        Row(row.line, [*map(row.at, others), label, row.at(k)])
        for row in table.rows
        for k, label in labels.items()
        if not is_missing(row.at(k))
    ]
    if not table.rows:
        raise table.error("has no value under any of its headings")
    table.headings = [*(table.headings[k] for k in others), *map(Heading.of, ("headings", "cells"))]
    table.chosen_by = set(map(others.index, table.chosen_by))
    table.fields = {name: others.index(k) for name, k in table.fields.items()}
    table.fields |= {axis: len(others), field: len(others) + 1}
    table.stacked = True
    return True
