"""Index options' volatilities, by expiry and strike."""

import datetime as dt
import re

import numpy as np

from diffcdo.choices import Underlying
from diffcdo.io import quantities
from diffcdo.io.files import blaming
from diffcdo.io.grids import stack
from diffcdo.io.headings import VOLATILITIES, Heading, Unit
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.quantities import Quantity
from diffcdo.io.sources import Source
from diffcdo.io.table import Table
from diffcdo.market.dates import Maturity, length_of, to_maturity
from diffcdo.products.terms import MOST_VOLATILITY
from diffcdo.products.volatility import Volatility
from diffcdo.wording import read_option

_LEAST_PRICE, _MOST_PRICE = 0.2, 2.0
_INDEX = re.compile(r"index(name|designation)?|underlying|series|maturity(date)?")


def _volatility_unit(sizes: np.ndarray) -> Unit | None:
    """A median of 3 may be a price's 3%, or a spread's 300%."""
    median = np.median(sizes)
    return "fraction" if median < 1.5 else "%" if median > MOST_VOLATILITY else None


_VOLATILITY = Quantity(
    "volatility", lambda v: 0 < v <= MOST_VOLATILITY, "above 0, and up to 400%", _volatility_unit
)


def read_volatilities(
    path: Source, *, of: Underlying | None = None, options: ReadOptions | None = None
) -> Volatility:
    """One index's volatilities: a row for each expiry and strike, or a grid of them.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        of: "spread" or "price", as for `Volatility`.
        options: what the file does not say of itself, as `ReadOptions`. Strikes like 105 need a
            unit: % for prices, or bp for spreads.

    Returns:
        A `Volatility` that is a table.

    Examples:
        >>> print(dc.read_volatilities("volatilities.csv", of="spread").strike_price)
        (1.04, 1.06, 1.08)
    """
    return volatilities_in(read_table(path, VOLATILITIES, options), None, of, None)


def volatilities_in(
    table: Table, today: dt.date | None, of: Underlying | None, struck_on: Underlying | None
) -> Volatility:
    """`struck_on` is the kind of the options' own strikes, for a file that could hold either."""
    stack(table, "volatility")
    table.require("expiry", "strike", "volatility")
    _name_strikes_from_corner(table)
    table.keep_where()
    table.keep_date(today)
    _require_one_index(table)
    table.pass_over_the_rest()
    expiries, (kind, strikes) = _expiries(table), _strikes(table, struck_on)
    values = quantities.column(table, "volatility", _VOLATILITY)
    if (gaps := np.isnan(values)).all():
        raise table.error("has no volatility")
    if gaps.any():
        table.warn(f"left out {gaps.sum()} rows that have no volatility")
    points: dict[tuple[Maturity, float], float] = {}
    for row, expiry, strike, value in zip(table.rows, expiries, strikes, values, strict=True):
        # A payer and a receiver may each have a row.
        if not np.isnan(value) and points.setdefault((expiry, strike), value) != value:
            advice = f"choose the rows with {read_option('where', {'HEADING': 'VALUE'})}"
            problem = "but an earlier row has another for this expiry and strike"
            raise table.cell_error(row, "volatility", f"{problem}: {advice}")
    rows = sorted({expiry for expiry, _ in points}, key=length_of)
    columns = sorted({strike for _, strike in points})
    grid = [[points.get((expiry, strike), np.nan) for strike in columns] for expiry in rows]
    with blaming(table.grid.label):
        return Volatility(grid, of, expiry=rows, **{f"strike_{kind}": columns})


def _name_strikes_from_corner(table: Table) -> None:
    """A grid's corner may say what its strikes are, like "strike_bp" or "Expiry / Strike price"."""
    corner = table.headings[table.fields["expiry"]].text
    for heading in map(Heading.of, re.split(r"[/\\]", corner)):
        if table.stacked and heading.field(VOLATILITIES) == "strike":
            table.headings[table.fields["strike"]] = heading


def _require_one_index(table: Table) -> None:
    for column, heading in table.unused().items():
        found = sorted({str(row.cells[column]) for row in table.rows})
        if _INDEX.fullmatch(heading.key) and len(found) > 1:
            advice = f"choose one, like {read_option('where', {heading.text: found[0]})}"
            raise table.error(f"column {heading.text!r} shows {len(found)} indices: {advice}")


def _expiries(table: Table) -> list[Maturity]:
    """Elsewhere a plain number is years, but an option's is as likely to be months."""
    words = table.headings[table.fields["expiry"]].words
    plain = any(re.fullmatch(r"[\d.,]{1,4}", text) for text in table.texts("expiry"))
    if plain and not {"month", "months", "year", "years"} & {*words}:
        raise table.column_error("expiry", "has plain numbers: write them like 3M, or as dates")
    return table.parsed("expiry", to_maturity)


def _strikes(table: Table, struck_on: Underlying | None) -> tuple[Underlying, np.ndarray]:
    """They are what the heading says; or else spreads if in bp or up to 20%, and prices if not."""
    words = table.headings[table.fields["strike"]].words
    named: list[Underlying] = [kind for kind in ("spread", "price") if kind in words]
    likely = named[0] if named else struck_on

    def evident(sizes: np.ndarray) -> Unit | None:
        if sizes.max() < _LEAST_PRICE or (named == ["price"] and sizes.max() < _MOST_PRICE):
            return "fraction"
        if sizes.min() > 100 * _LEAST_PRICE and sizes.max() < 100 * _MOST_PRICE:
            return None if likely is None else "%" if likely == "price" else "bp"
        return "bp" if sizes.max() >= 100 * _LEAST_PRICE and named != ["price"] else None

    rule = "a spread or a price, between 0 and 200%"
    quantity = Quantity("strike", lambda k: 0 < k < _MOST_PRICE, rule, evident, judged=False)
    strikes = quantities.required(table, "strike", quantity)
    spreads = table.units["strike"].startswith("bp") or strikes.max() <= _LEAST_PRICE
    kind = named[0] if named else "spread" if spreads else "price"
    if kind == "price" and strikes.min() <= _LEAST_PRICE:
        raise table.column_error("strike", "has some strikes that are too small to be prices")
    return kind, strikes
