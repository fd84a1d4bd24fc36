"""The cells of a blotter's rows, as the keys that a TOML file would give the same trades."""

import re
from decimal import Decimal
from typing import Any

import numpy as np

from diffcdo.errors import InputError
from diffcdo.io import quantities
from diffcdo.io.cells import is_missing, readings
from diffcdo.io.headings import MULTIPLES, strikes_in
from diffcdo.io.quantities import Quantity
from diffcdo.io.sources import Row
from diffcdo.io.table import Table
from diffcdo.io.trade_keys import STRIKES, Fields
from diffcdo.market.dates import DateOrder, to_maturity
from diffcdo.wording import read_option

_STRIKE_SPREAD = Quantity("strike_spread", lambda k: 0 < k < 1, "between 0 and 10,000 bp")
_VOLATILITY = Quantity("volatility", lambda v: v >= 0, "at least 0")
# For each field that is a fraction: its key, the power of 10 of that unit, and how it is read.
_FRACTIONS = {
    "coupon": ("coupon_bp", 4, quantities.COUPON),
    "upfront": ("upfront_pct", 2, quantities.UPFRONT),
    "fixed_recovery": ("fixed_recovery", 0, quantities.RECOVERY),
    "recovery": ("recovery", 0, quantities.RECOVERY),
    "strike_spread": ("strike_bp", 4, _STRIKE_SPREAD),
    "strike_price": ("strike_price_pct", 2, quantities.PRICE._replace(name="strike_price")),
    "strike_upfront": ("strike_upfront_pct", 2, quantities.UPFRONT),
    "volatility": ("volatility_pct", 2, _VOLATILITY),
}
FIELD_OF_KEY = {key: field for field, (key, *_) in _FRACTIONS.items()}
FIELD_OF_KEY |= {"attach_pct": "attach", "detach_pct": "detach"}
_TEXTS = ("pool", "index", "name", "series", "volatility_file")
_YES, _NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0")
_BUY = re.compile(r"(b|buy|buyer|bought)( protection)?|long protection|protection buyer|short risk")
_SELL = re.compile(
    r"(s|sell|seller|sold)( protection)?|short protection|protection seller|long risk"
)
_MULTIPLE = re.compile(rf"(.*\d) ?({'|'.join(MULTIPLES)})", re.IGNORECASE)


def terms_in(table: Table) -> list[Fields]:
    """By row. A blank cell is a term that is not given."""
    _check_cells(table)
    dated = (x for x in ("maturity", "start", "expiry") if x in table.fields)
    columns: dict[str, list[Any]] = {x: _dates(table, x) for x in dated}
    columns |= _strikes(table)
    for field, (key, power, quantity) in _FRACTIONS.items():
        columns[key] = [_scaled(x, power) for x in _fractions(table, [field], quantity)[:, 0]]
    directed = any(direction_in(x) for field in ("direction", "side") for x in table.texts(field))
    found = []
    for k, row in enumerate(table.rows):
        terms = {x: table.text(row, x) for x in _TEXTS if not is_missing(table.cell(row, x))}
        terms |= {key: column[k] for key, column in columns.items() if column[k] is not None}
        with table.confined_to(row):
            terms |= _range(table, row, terms) | _other_terms(table, row)
            terms |= _position(table, row, directed)
        found.append(terms)
    _warn_of_amounts(table, found, directed)
    return found


def words_of(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def direction_in(text: str) -> int:
    """1 for protection that is bought, -1 for that which is sold, and otherwise 0."""
    return bool(_BUY.fullmatch(words := words_of(text))) - bool(_SELL.fullmatch(words))


def _check_cells(table: Table) -> None:
    """For those that would pass for a blank, or for a number in some unit."""
    plain_strikes = "strike_spread" in table.fields and not quantities.heading_unit(
        table, "strike_spread"
    )
    for row in table.rows:
        with table.confined_to(row):
            for field in (x for x in table.fields if table.text(row, x).upper().startswith("#N/A")):
                raise table.cell_error(
                    row, field, "so the term is unknown: fill it in, or clear it"
                )
            if plain_strikes and _is_bare(table, row, "strike_spread"):
                advice = "head the column strike_bp or strike_price_pct"
                raise table.cell_error(row, "strike_spread", f"a spread or a price: {advice}")
        upfronts = readings(table.cell(row, "upfront")).values()
        if any(x.currency or abs(x.value) > 2e4 for x in upfronts):
            named = read_option("columns", {"upfront_amount": "HEADING"})
            with table.confined_to(row):
                advice = f"head such a column 'upfront_amount', or give {named}"
                raise table.cell_error(row, "upfront", f"which looks like money: {advice}")


def _is_bare(table: Table, row: Row, field: str) -> bool:
    return any(x.unit is None for x in readings(table.cell(row, field)).values())


def _fractions(table: Table, fields: list[str], quantity: Quantity) -> np.ndarray:
    """Of the rows that are sound so far. Their sizes are judged with each trade's other terms."""
    sound = [[row.line not in (table.faults or {})] * len(fields) for row in table.rows]
    return quantities.fractions(table, fields, quantity._replace(judged=False), np.array(sound))


def _scaled(fraction: float, power: int) -> float | None:
    """As it was typed: 7, not 7.000000000000001."""
    return None if np.isnan(fraction) else float(Decimal(repr(float(fraction))).scaleb(power))


def _dates(table: Table, field: str) -> list[Any]:
    def parse(text: str, label: str, order: DateOrder | None) -> Any:
        try:
            return None if is_missing(text) else to_maturity(text, label, order)
        except InputError as error:
            return error

    dates = table.parsed(field, parse)
    for row, date in zip(table.rows, dates, strict=True):
        if isinstance(date, InputError):
            with table.confined_to(row):
                raise table.row_error(row, str(date))
    return dates


def _strikes(table: Table) -> dict[str, list[Any]]:
    fields, columns = ["attach", "detach"], {}
    both = _fractions(table, fields, quantities.STRIKE).T
    for key, field, column in zip(STRIKES, fields, both, strict=True):
        in_fractions = table.units.get(field, "").startswith("fraction")
        sure = (in_fractions or not _is_bare(table, row, field) for row in table.rows)
        columns[key] = [_percent(_scaled(x, 2), s) for x, s in zip(column, sure, strict=True)]
    return columns


def _percent(strike: float | None, sure: bool) -> float | str | None:
    """One so low that it might be a fraction keeps its sign, if its unit is `sure`."""
    return f"{np.format_float_positional(strike)}%" if sure and strike and strike <= 1 else strike


def _range(table: Table, row: Row, terms: Fields) -> Fields:
    """The strikes of a cell like 3-7%. Beside strikes of their own columns, it may be a label."""
    text, own = table.text(row, "tranche"), [terms[key] for key in STRIKES if key in terms]
    found = strikes_in(text)
    if is_missing(text) or (not found and (own or words_of(text) == "index")):
        return {}
    if not found or found[2]:
        advice = ". A spreadsheet may take 3-7 for a date" * (not found or text[:1].isdigit())
        raise table.cell_error(row, "tranche", f"but must be two percents, like 3-7%{advice}")
    if own and [float(str(x).rstrip("%")) for x in own] != [*found[:2]]:
        raise table.cell_error(row, "tranche", "but the row's attachment and detachment differ")
    return {key: _percent(x, "%" in text) for key, x in zip(STRIKES, found[:2], strict=True)}


def _other_terms(table: Table, row: Row) -> Fields:
    def given(field: str) -> bool:
        return not is_missing(table.cell(row, field))

    terms: Fields = {}
    if given("n"):
        n = quantities.number(table, row, "n").value
        terms["n"] = int(n) if n == int(n) else float(n)
    if given("upfront_amount"):
        terms["upfront_amount"] = _amount(table, row, "upfront_amount")
    if given("reset"):
        if (answer := words_of(table.text(row, "reset"))) not in (*_YES, *_NO):
            raise table.cell_error(row, "reset", "but must be yes or no")
        terms |= {"reset": True} if answer in _YES else {}
    if given("volatility_of"):
        terms["volatility_of"] = words_of(table.text(row, "volatility_of"))
    if given("earlier_defaults"):
        terms["earlier_defaults"] = re.split(r"\s*;\s*", table.text(row, "earlier_defaults"))
    return terms


def _position(table: Table, row: Row, directed: bool) -> Fields:
    """The signed notional, and an option's side. Desks head either column "side"."""
    terms: Fields = {}
    signs = set()
    for field in (x for x in ("direction", "side") if not is_missing(table.cell(row, x))):
        text = table.text(row, field)
        if words_of(text) in ("payer", "receiver"):
            terms["side"] = words_of(text)
        elif direction_in(text):
            signs.add(direction_in(text))
        else:
            rule = "but must be buy or sell, of protection or an option; or payer or receiver"
            raise table.cell_error(row, field, rule)
    notional = _amount(table, row, "notional")
    signs |= {-1} if notional < 0 else set()
    if len(signs) > 1:
        raise table.row_error(
            row, "is marked as bought, and also as sold or with a negative notional"
        )
    if directed and not signs:
        raise table.row_error(row, "does not say whether it is bought or sold, as other rows do")
    return terms | {"notional": abs(notional) * next(iter(signs), 1)}


def _amount(table: Table, row: Row, field: str) -> float:
    """Money, with any multiple that its cell or else its heading has, like 10mm."""
    column = table.fields[field]
    words = table.headings[column].words
    if {"m", "000", "thousands"} & {*words}:
        raise table.cell_error(row, field, "but that heading's multiple must be k, mm or bn")
    power = next((MULTIPLES[word] for word in words if word in MULTIPLES), 0)
    if written := _MULTIPLE.fullmatch(table.text(row, field)):
        row = row._replace(cells=[*row.cells[:column], written[1], *row.cells[column + 1 :]])
        power = MULTIPLES[written[2].lower()]
    elif re.fullmatch(r".*\d ?m", table.text(row, field), re.IGNORECASE):
        raise table.cell_error(row, field, "where m may be a thousand or a million: write k or mm")
    number = quantities.number(table, row, field)
    if number.unit or table.headings[column].unit:
        raise table.cell_error(row, field, "but must be an amount of money")
    return float(number.value.scaleb(power))


def _warn_of_amounts(table: Table, found: list[Fields], directed: bool) -> None:
    cells = (table.cell(row, x) for row in table.rows for x in ("notional", "upfront_amount"))
    signs = {x.currency for cell in cells for x in readings(cell).values()} - {""}
    if len(signs) > 1:
        table.warn(f"has amounts in {' and '.join(sorted(signs))}, which are not converted")
    rows = zip(table.rows, found, strict=True)
    sound = ((row, x) for row, x in rows if row.line not in (table.faults or {}))
    blank = [row for row, x in sound if "coupon_bp" not in x and "expiry" not in x]
    if blank and "coupon" in table.fields:
        more = f", as in {len(blank) - 1:,} more rows" * (len(blank) > 1)
        table.cell_warning(blank[0], "coupon", f"so is taken as 0{more}. If that is meant, write 0")
    paid = [(x["upfront_amount"], x.get("notional", 0)) for x in found if x.get("upfront_amount")]
    if directed and all(x > 0 for x, _ in paid) and any(size < 0 for _, size in paid):
        table.warn(
            f"{table.heading('upfront_amount')} has no negative amount, so even trades that are "
            "sold are taken to have paid theirs. One that was received must be negative"
        )
