"""Discount curves. `docs/files.md` gives the layouts."""

import datetime as dt
from typing import get_args

import numpy as np

from diffcdo.checks import listing
from diffcdo.choices import Currency, Instrument
from diffcdo.io import quantities
from diffcdo.io.files import blaming
from diffcdo.io.grids import stack
from diffcdo.io.headings import CURVE
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions, mark_used, valuation_date
from diffcdo.io.plausibility import low_rates, stray_rates, unusual
from diffcdo.io.sources import Row, Source
from diffcdo.io.table import Table
from diffcdo.market.calendars import STANDARDS, to_currency
from diffcdo.market.dates import DateLike, DateOrder, years_between
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.rates import end_date
from diffcdo.wording import read_option, worded

_VALUES = ("discount_factor", "zero_rate", "par_rate")
_CODES: dict[Instrument, str] = {
    "deposit": "m d mm dep depo deposit deposits cash moneymarket",
    "swap": "s irs swap swaps",
    "ois": "o ois overnight",
}


def read_discount_curve(
    path: Source,
    *,
    date: DateLike,
    currency: Currency | None = None,
    options: ReadOptions | None = None,
) -> DiscountCurve:
    """Discount factors, zero rates or par rates, in any order, seen from `date`.

    Rates have the default conventions of `DiscountCurve.from_zero_rates` and `from_par_rates`,
    or those of a `currency`, which also chooses among the rows of a file that has several.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        date: the valuation date.
        currency: "USD", "EUR", "GBP", "JPY" or "CHF", for its conventions and holidays.
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        The curve.

    Examples:
        >>> print(dc.read_discount_curve("curve.csv", date="2025-11-19").rates)
        [0.036  0.033  0.0335]
    """
    today = valuation_date(date, options)
    return curve_in(read_table(path, CURVE, options), today, to_currency(currency))


def settle_curve(table: Table, currency: Currency | None) -> str:
    """The field of its values. Leaves `date` only where that is the date of the quotes."""
    if not {*_VALUES} & {*table.fields}:
        _find_rates(table)
    given = [field for field in _VALUES if field in table.fields]
    given = [field for field in given if field in table.options.columns] or given
    if len(given) > 1:
        options = " or ".join(read_option("columns", {x: "HEADING"}) for x in given)
        raise table.error(f"has both {given[0]} and {given[1]}: say which to use, with {options}")
    for other in {*_VALUES} - {*given}:
        table.fields.pop(other, None)
    table.keep_where()
    _keep_currency(table, currency, given[0])
    dates, terms = set(table.texts("date")), set(table.texts("term"))
    ends = "term" not in table.fields or len(dates) == len(terms) == len(table.rows) > 1
    if "date" in table.fields and ends:
        table.fields["term"] = table.fields.pop("date")
    table.require("term")
    return given[0]


def curve_in(table: Table, today: dt.date, currency: Currency | None) -> DiscountCurve:
    field = settle_curve(table, currency)
    table.keep_date(today)
    if field != "par_rate":
        table.fields.pop("instrument", None)
    table.pass_over_the_rest()

    def end(text: str, argument: str, order: DateOrder | None) -> tuple[dt.date, DateLike]:
        day = end_date(today, text, argument, order)
        is_tenor = day != end_date(today - dt.timedelta(400), text, argument, order)
        return day, text if is_tenor and field != "discount_factor" else day

    ends = table.parsed("term", end)
    order = sorted(range(len(ends)), key=lambda k: ends[k][0])
    table.rows, terms = [table.rows[k] for k in order], [ends[k][1] for k in order]
    quantity = quantities.FACTOR if field == "discount_factor" else quantities.RATE
    values = quantities.required(table, field, quantity)
    _check_sizes(table, field, values, [years_between(today, ends[k][0]) for k in order])
    kinds = [_instrument(table, row) for row in table.rows if field == "par_rate"]
    with blaming(table.grid.label):
        if field == "discount_factor":
            return DiscountCurve.from_discount_factors(terms, values, date=today, currency=currency)
        if field == "zero_rate":
            return DiscountCurve.from_zero_rates(terms, values, date=today, currency=currency)
        return DiscountCurve.from_par_rates(terms, values, kinds, date=today, currency=currency)


def _keep_currency(table: Table, currency: Currency | None, field: str) -> None:
    if "currency" not in table.fields:
        return
    if currency is not None:
        table.keep_equal(table.fields["currency"], currency)
        return
    found = sorted({x.upper() for x in table.texts("currency")})
    option = worded("`currency`", "--currency")
    if len(found) > 1:
        heading = table.headings[table.fields["currency"]].text
        where = read_option("where", {heading: found[0]})
        raise table.error(f"has rates in {listing(found)}: choose with {option}, or {where}")
    if field == "par_rate" and found[0] in STANDARDS and found[0] != "USD":
        table.warn(f"is in {found[0]}, but is read by the US dollar's conventions: give {option}")


def _check_sizes(table: Table, field: str, values: np.ndarray, years: list[float]) -> None:
    """A discount factor is judged by the zero rate that it implies."""
    if field != "discount_factor":
        if doubt := low_rates(values):
            table.cell_warning(table.rows[0], field, doubt)
        quantities.warn_of(table, [field], stray_rates(values))
        return
    rates = -np.log(values) / np.where(np.array(years) > 0, years, np.inf)
    for k in np.flatnonzero(np.abs(rates) >= 1)[:1]:
        advice = f"If it is a rate, give {read_option('columns', {'zero_rate': 'HEADING'})}"
        problem = f"which as a discount factor means a rate of {rates[k]:.0%}. {advice}"
        raise table.cell_error(table.rows[k], field, problem)
    odd = [(k, x) for k, x in enumerate(rates) if unusual("rate", x)]
    found = [(k, 0, f"a rate of {x:.0%} as a discount factor") for k, x in odd]
    quantities.warn_of(table, [field], found)


def _find_rates(table: Table) -> None:
    """Those of a grid, or under a heading like "Rate". Only an option can say what they are."""
    unused, kind = table.unused(), table.options.instrument
    if any({"forward", "forwards", "fwd"} & {*heading.words} for heading in unused.values()):
        advice = "give zero rates, par rates or discount factors"
        raise table.error(f"has forward rates, which are not read: {advice}")
    field = "zero_rate" if kind == "zero" else "par_rate"
    plain = [k for k, heading in unused.items() if heading.key in ("rate", "rates")]
    advice = f"give {read_option('instrument')} ois, swap, deposit or zero"
    if kind and len(plain) == 1:
        table.fields[field] = plain[0]
    elif not stack(table, field):
        options = ", ".join(read_option("columns", {x: "HEADING"}) for x in _VALUES)
        raise table.error(f"has no column of known rates: say what one is, with one of {options}")
    elif not kind and "instrument" not in table.fields:
        raise table.error(f"does not say what its rates are of: {advice}")
    mark_used("instrument")


def _instrument(table: Table, row: Row) -> Instrument:
    kinds, words = get_args(Instrument), table.headings[table.fields["par_rate"]].words
    in_heading = next((kind for kind in ("ois", *kinds) if kind in words), "")
    if not (own := "".join(table.text(row, "instrument").lower().split())):
        mark_used("instrument")
    for kind, codes in _CODES.items():
        if (own or table.options.instrument or in_heading) in codes.split():
            return kind
    if "instrument" not in table.fields:
        advice = f"give {read_option('instrument')} ois, swap or deposit"
        raise table.error(f"does not say what its par rates are of: {advice}")
    raise table.cell_error(row, "instrument", f"but must be one of {', '.join(kinds)}")
