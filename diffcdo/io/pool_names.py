"""Checks that each row of a pool is a credit of its own, and not a total or an average.

A label alone cannot tell: Total is a real credit.
"""

import re
from typing import NamedTuple

import numpy as np

from diffcdo.io.cells import readings
from diffcdo.io.quantities import decimal_mark
from diffcdo.io.sources import Row
from diffcdo.io.table import Table
from diffcdo.market.dates import is_tenor, to_maturity
from diffcdo.market.labels import name_key
from diffcdo.wording import read_option

_LABEL = re.compile(
    r"\b(sub-?)?(totals?|sum|average|avg|mean|median|index|portfolio|pool|all|overall)\b", re.I
)
_NO_CREDIT = re.compile(
    r"((grand|sub|portfolio|pool|index|weighted|simple)\W*)+(totals?|average|avg|mean)\W*"
    r"|(totals|sum|average|avg|mean|median)\W*",
    re.IGNORECASE,
)
_MOST_LABELLED = 30


def check_names(table: Table) -> None:
    rows = table.rows
    ends = table.parsed("tenor", to_maturity) if "tenor" in table.fields else [None] * len(rows)
    seen, spellings = dict[tuple, Row](), dict[str, Row]()
    for row, name, end in zip(rows, table.texts("name"), ends, strict=True):
        if not name or name.startswith("#N/A"):
            raise table.cell_error(row, "name", "but must be a name")
        first = spellings.setdefault(name_key(name), row)
        if (other := table.text(first, "name")) != name:
            problem = f"{name!r} is also written {other!r}, in row {first.line}: spell it one way"
            raise table.row_error(row, problem)
        if (first := seen.setdefault((name, end), row)) is not row:
            advice = _filter(table, first, row)
            raise table.row_error(row, f"duplicate name, also in row {first.line}{advice}")
    if "tenor" not in table.fields:
        require_no_summary(table)
    if len(table.fields) > 1 and len(rows) > 1 and _is_alone(rows[-1]) and not _is_alone(rows[-2]):
        problem = "has nothing but a name, so may be a note: remove it, or fill it in"
        raise table.row_error(rows[-1], problem)


def _is_alone(row: Row) -> bool:
    return sum(cell != "" for cell in row.cells) == 1


def _filter(table: Table, first: Row, second: Row) -> str:
    """The option that would keep one of two rows."""
    pairs = enumerate(zip(first.cells, second.cells, strict=False))
    differing = [k for k, (one, other) in pairs if one != other and one != "" and not readings(one)]
    if (tier := table.fields.get("tier")) in differing:
        return f": choose a tier, as with {read_option('tier', first.cells[tier])}"
    if differing and differing[0] < len(table.headings):
        heading, cell = table.headings[differing[0]].text, first.cells[differing[0]]
        choice = read_option("where", {heading: cell}, repr(f"{heading}={cell}"))
        return f": choose between them, as with {choice}"
    return ""


class _Column(NamedTuple):
    field: str
    values: np.ndarray  # as written, with NaN for what is no number
    rounding: np.ndarray  # half of each one's last digit


def require_no_summary(table: Table) -> None:
    """Looks at the first and last rows, and at any with a label that a summary might have."""
    names = table.texts("name")
    fields = [f for f in table.fields if f in ("notional", "spread", "hazard") or is_tenor(f)]
    columns = [_column(table, field) for field in fields]
    labelled = [k for k, name in enumerate(names) if _LABEL.search(name)][:_MOST_LABELLED]
    places = np.arange(len(names))
    for k in dict.fromkeys([*labelled, len(names) - 1, 0]):
        others = (places != k) & ~np.isin(places, labelled)
        group = others & (places < k) & (places > max([j for j in labelled if j < k], default=-1))
        for rows in (others, group) if k in labelled else (others,):
            if found := _summary(columns, k, rows, labelled=k in labelled):
                where = "the rows above" if k == len(names) - 1 or rows is group else "other rows"
                keep = "" if k in labelled else ". If it is a credit, move it from the table's end"
                problem = f"{found[0]} {where} in {table.heading(found[1])}, so is no credit"
                raise table.row_error(table.rows[k], f"{problem}: remove it{keep}")
        if _NO_CREDIT.fullmatch(names[k]):
            table.cell_warning(table.rows[k], "name", "and is taken for a credit: is it a summary?")


def _summary(
    columns: list[_Column], k: int, rows: np.ndarray, *, labelled: bool
) -> tuple[str, str] | None:
    """What row k does to some others, and the field that shows it. Either its notional is their
    sum, or each of its quotes is their sum or their mean."""
    if rows.sum() < (2 if labelled else 3):
        return None
    weights = next((np.nan_to_num(x.values) for x in columns if x.field == "notional"), 1.0 * rows)
    quoted = [x for x in columns if x.field != "notional" and x.values[k] > 0]
    found = []
    for field, values, rounding in columns:
        others, held = values[known := rows & ~np.isnan(values)], weights[known]
        if not values[k] > 0 or len(others) < 2:
            continue
        figures = {"adds up": [others.sum()] * int(others.sum() > others.max())}
        if np.ptp(others) and field != "notional":
            figures["is the average of"] = [others.mean(), held @ others / (held.sum() or np.nan)]
        # A credit may well be near the mean. So one figure with few digits must be met exactly.
        loosest = (0.02 if labelled or len(quoted) > 2 else 1e-4) * values[k]
        near = 1e-6 * values[k] + rounding[k] * (rounding[k] < loosest)
        fits = [
            (what, field)
            for what, x in figures.items()
            if any(abs(values[k] - y) <= near for y in x)
        ]
        if fits and field == "notional":
            return fits[0]
        found += fits[:1]
    return found[0] if found and len(found) == len(quoted) else None


def _column(table: Table, field: str) -> _Column:
    values, rounding = np.full((2, len(table.rows)), np.nan)
    for k, row in enumerate(table.rows):
        if ways := readings(table.cell(row, field)):
            value = ways.get(decimal_mark(table) or "point", next(iter(ways.values()))).value
            values[k] = float(value) if abs(value.adjusted()) < 100 else np.nan
            rounding[k] = 0.5 * 10.0 ** min(int(value.as_tuple().exponent), 0)
    return _Column(field, values, rounding)
