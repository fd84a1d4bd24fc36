"""Columns of numbers, as fractions. A unit comes from the cell, the heading or an option. With none
of those, it is taken as read only where the numbers could have no other."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, get_args

import numpy as np

from diffcdo.choices import Mark
from diffcdo.io.cells import Number, as_fraction, is_missing, readings
from diffcdo.io.headings import UNIT_WORDS, Heading, Unit, strikes_in
from diffcdo.io.options import QUANTITIES, mark_used
from diffcdo.io.plausibility import PLAUSIBLE, Doubt, doubts
from diffcdo.io.sources import Row
from diffcdo.io.table import Table
from diffcdo.market.hazards import MOST_HAZARD
from diffcdo.market.quotes import MOST_SPREAD
from diffcdo.wording import read_option, worded

_WORDS = {
    "expiry",
    "name",
    "factor",
    "date",
    "tier",
    "tenor",
    "term",
    "maturity",
    "tranche",
    "instrument",
    "id",
    "pool",
    "index",
    "series",
    "start",
}
_MOST_DOUBTS = 3


class Quantity(NamedTuple):
    name: str  # as `units` knows it
    valid: Callable[[float], bool]  # of a fraction
    rule: str
    evident: Callable[[np.ndarray], Unit | None] = lambda sizes: None  # from those that are not 0
    least: float = 0.0  # if the greatest is below this, a heading's unit is surely a mistake
    judged: bool = True  # by the usual sizes of its `name`


def _basis_points(sizes: np.ndarray) -> Unit | None:
    """As percents, they would be those of a pool that is all but in default. One that is tiny may
    be a fraction among basis points."""
    large = np.median(sizes) >= (5 if sizes.max() > 100 else 15)
    return "bp" if large and sizes.min() >= 0.2 else None


def _fractions(sizes: np.ndarray) -> Unit | None:
    return "fraction" if np.median(sizes) < 1 else None


def _all_fractions(sizes: np.ndarray) -> Unit | None:
    return "fraction" if sizes.max() <= 1 else None


def _percents(sizes: np.ndarray) -> Unit:
    return "%"


SPREAD = Quantity(
    "spread", lambda s: 0 <= s < MOST_SPREAD, "from 0 to below 200,000 bp", _basis_points, 1e-4
)
RUNNING = Quantity(
    "running", lambda s: 0 <= s < 5, "from 0 to below 50,000 bp", _basis_points, 1e-4
)
COUPON = Quantity(
    "coupon",
    lambda c: c == 0 or 1e-4 <= c < 1,
    "0, or from 1 to below 10,000 bp",
    lambda sizes: "bp" if sizes.min() >= 25 else None,
)
BID_ASK = Quantity("bid_ask", lambda w: 0 < w < 1, "between 0 and 10,000 bp")
UPFRONT = Quantity("upfront", lambda u: abs(u) < 2, "between -200% and 200%")
POINTS = UPFRONT._replace(evident=_percents)  # among spreads
NAME_UPFRONT = Quantity("upfront", lambda u: -1 <= u < 1, "from -100% to below 100%", _percents)
PRICE = Quantity("upfront", lambda x: 0.01 <= x < 2, "a price from 1% to below 200%", _percents)
RECOVERY = Quantity(
    "recovery",
    lambda r: 0 <= r < 1,
    "a fraction below 1, or a percent with its sign",
    _fractions,
    0.01,
)
RECOVERED = Quantity(
    "recovery",
    lambda r: 0 <= r <= 1,
    "a fraction up to 1, or a percent with its sign",
    _all_fractions,
    judged=False,
)
LGD = Quantity("lgd", lambda x: 0 < x <= 1, "above 0, and at most 100%", _all_fractions, 0.0101)
PD = Quantity("pd", lambda p: 0 <= p < 1, "from 0 to below 100%", _all_fractions)
HAZARD = Quantity(
    "hazard", lambda h: 0 <= h <= MOST_HAZARD, f"from 0 to {MOST_HAZARD:g} a year", _fractions
)
NOTIONAL = Quantity("notional", lambda n: 0 <= n < math.inf, "at least 0", lambda sizes: "fraction")
STRIKE = Quantity(
    "strike",
    lambda k: 0 <= k <= 1,
    "from 0 to 100%",
    lambda sizes: "%" if sizes.max() > 1 else "fraction",
    0.0101,
)
LOSS = Quantity("expected_loss", lambda x: 0 <= x <= 1, "from 0 to 100% of the tranche")
RATE = Quantity("rate", lambda r: abs(r) < 1, "between -100% and 100%")
FACTOR = Quantity("factor", lambda f: 0 < f < 2, "above 0 and below 2", lambda sizes: "fraction")
CORRELATION = Quantity(
    "correlation",
    lambda c: abs(c) <= 1 + 1e-6,
    "from -1 to 1",
    lambda sizes: "fraction" if np.median(sizes) <= 1 + 1e-6 else None,
    judged=False,
)
BASE_CORRELATION = CORRELATION._replace(
    valid=lambda c: 0 <= c < 1, rule="from 0 to below 1", judged=True
)


def fractions(
    table: Table, fields: Sequence[str], quantity: Quantity, only: np.ndarray | None = None
) -> np.ndarray:
    """By row and field, with NaN where a cell is missing or not among the `only` ones wanted, or
    there is no such column."""
    columns = {field: k for k, field in enumerate(fields)}
    present = [field for field in fields if field in table.fields]
    cells = {}
    for k, row in enumerate(table.rows):
        with table.confined_to(row):
            for field in (field for field in present if only is None or only[k, columns[field]]):
                if not is_missing(table.cell(row, field)):
                    cells[k, field] = number(table, row, field)
    present = list(dict.fromkeys(field for _, field in cells))
    stated = {field: _stated(table, field, quantity) for field in present}
    bare = [place for place, x in cells.items() if x.value and not (x.unit or stated[place[1]])]
    evident = _evident(table, cells, bare, quantity) if bare else None
    result = np.full((len(table.rows), len(fields)), np.nan)
    for (k, field), (value, own, _) in cells.items():
        unit = own or stated[field] or evident or "fraction"
        result[k, columns[field]] = fraction = as_fraction(value, unit)
        if not quantity.valid(fraction):
            read = f"read in {unit}, " if value and unit != "fraction" and not own else ""
            with table.confined_to(table.rows[k]):
                raise table.cell_error(table.rows[k], field, f"{read}but must be {quantity.rule}")
        if value:
            source = "option" if quantity.name in table.options.units else "heading"
            source = "cells" if own else source if stated[field] else "sizes"
            table.units[field] = f"{unit}, from the {source}"
    if len(signs := {x.currency for x in cells.values()} - {""}) > 1:
        problem = f"has amounts in {' and '.join(sorted(signs))}, which are not converted"
        table.warn(f"{table.heading(present[0])} {problem}: state them in one currency")
    too_small = 0 < np.nan_to_num(result).max(initial=0) < quantity.least
    if too_small and not any(x.unit for x in cells.values()):
        raise table.error(
            f"the greatest in {table.heading(present[-1])} is {100 * np.nanmax(result):g}%, "
            "which is too small to be meant: correct the unit, or write it in each cell"
        )
    if quantity.judged and quantity.name in PLAUSIBLE:
        warn_of(table, fields, doubts(quantity.name, result))
    return result


def warn_of(table: Table, fields: Sequence[str], found: Iterable[Doubt]) -> None:
    """Of the first few cells that are in doubt, once each."""
    cells: dict[tuple[int, int], str] = {}
    for row, column, why in found:
        cells.setdefault((row, column), why)
    for count, ((row, column), why) in enumerate(list(cells.items())[:_MOST_DOUBTS], start=1):
        more = f". There are {len(cells):,} such cells" * (count == _MOST_DOUBTS < len(cells))
        table.cell_warning(table.rows[row], fields[column], why + more)


def heading_unit(table: Table, field: str) -> Unit | None:
    """That of the quotes in a column, which for a tranche's is not its strikes' own sign."""
    heading = table.headings[table.fields[field]]
    tranche = strikes_in(heading.text) if strikes_in(field) else None
    own = Heading.of(tranche[2]) if tranche else heading
    points = "upfront" in field and {"points", "pts", "puf"} & {*own.words}
    return own.unit or ("%" if points else None)


def column(table: Table, field: str, quantity: Quantity) -> np.ndarray:
    """The `fractions` of one field."""
    return fractions(table, [field], quantity)[:, 0]


def required(table: Table, field: str, quantity: Quantity) -> np.ndarray:
    """One column, in which a missing cell is an error."""
    return filled(table, field, column(table, field, quantity))


def filled(
    table: Table, field: str, values: np.ndarray, usual: float | None = None, advice: str = ""
) -> np.ndarray:
    gaps = np.isnan(values)
    if gaps.any() and usual is None:
        raise table.cell_error(table.rows[gaps.argmax()], field, f"but must be a number{advice}")
    return np.where(gaps, usual or 0, values)


def _stated(table: Table, field: str, quantity: Quantity) -> Unit | None:
    own = heading_unit(table, field)
    mark_used("units", quantity.name)
    given = UNIT_WORDS.get(str(table.options.units.get(quantity.name)).lower())
    if own and given and own != given:
        other = f"{worded('ReadOptions.units', '--unit')} says {quantity.name}={given}"
        raise table.column_error(field, f"is in {own}, but {other}")
    return own or given


def _evident(table: Table, cells: dict, bare: list[tuple[int, str]], quantity: Quantity) -> Unit:
    sizes = np.array([abs(float(cells[place].value)) for place in bare])
    k, field = bare[int(sizes.argmin()) if quantity.evident is _basis_points else 0]
    row = table.rows[k]
    unit = quantity.evident(sizes)
    others = {number.unit for number in cells.values()} - {None, unit}
    if unit and not others:
        # Tight spreads in bp, and distressed ones in percent, have the same sizes. So have
        # distressed hazards and PDs as fractions, and sound ones in percent.
        tight = quantity.name == "spread" and np.median(sizes) < 40 and sizes.max() < 100
        if tight or np.median(sizes) >= {HAZARD: 0.3, PD: 0.05}.get(quantity, math.inf):
            options = " or ".join(read_option("units", {quantity.name: u}) for u in (unit, "%"))
            table.cell_warning(row, field, f"with no unit, and is read in {unit}: give {options}")
        return unit
    if quantity.name not in QUANTITIES:
        raise table.cell_error(row, field, "with no unit, though other cells have one")
    values = [cells[place].value for place in bare]
    possible = [u for u in get_args(Unit) if all(quantity.valid(as_fraction(x, u)) for x in values)]
    if quantity.name == "recovery" and "%" not in possible:
        none, usual = read_option("columns", {"recovery": ""}), read_option("recovery")
        advice = f"pass over it with {none} and give {usual}, or name the right one"
        raise table.cell_error(row, field, f"and that column cannot hold recoveries: {advice}")
    if quantity.name in ("recovery", "lgd", "pd") and "bp" in possible[:-1]:
        possible.remove("bp")
    options = " or ".join(read_option("units", {quantity.name: u}) for u in possible or ["UNIT"])
    why = "though other cells have one" if others else "and none can be taken for granted"
    raise table.cell_error(row, field, f"with no unit, {why}: give {options}")


def number(table: Table, row: Row, field: str) -> Number:
    found = readings(table.cell(row, field))
    if not found:
        formula = ": open the workbook so that its formulas are worked out, and save it again"
        raise table.cell_error(
            row, field, "but must be a number" + formula * table.text(row, field).startswith("=")
        )
    mark = table.options.decimal
    if mark is None and len(set(found.values())) == 1 and len(found) == 2:
        return found["point"]
    mark = decimal_mark(table)
    if mark is None:
        problem = f"which can be read two ways: give {read_option('decimal')} point or comma"
        raise table.cell_error(row, field, problem)
    if mark not in found:
        raise table.cell_error(row, field, f"but the file's decimal mark is a {mark}")
    return found[mark]


def decimal_mark(table: Table) -> Mark | None:
    """The options', or else that of the first number in the file that can be read only one way."""
    if table.options.decimal:
        return table.options.decimal
    if not table.marks:
        columns = [k for field, k in table.fields.items() if field not in _WORDS]
        cells = [row.at(k) for row in table.body for k in columns]
        found = next((ways for ways in map(readings, cells) if len(ways) == 1), {})
        plain = table.grid.commas and not any("," in str(cell) for cell in cells)
        table.marks.extend([*found, "point" if plain else None])
        if table.marks[0] == "comma":
            table.notes.append("The decimal mark is a comma.")
    return table.marks[0]
