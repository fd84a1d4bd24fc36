"""Checks that each row of a pool is a credit of its own, and not a total or an average.

A label alone cannot tell, since Total is a real credit. Nor can numbers, since one name may be half
of a pool. Either gets a warning, and only both together are refused.
"""

import re
from collections.abc import Container

import numpy as np

from diffcdo.checks import normal_name
from diffcdo.io.cells import readings
from diffcdo.io.options import mark_used
from diffcdo.io.quantities import decimal_mark
from diffcdo.io.sources import Row
from diffcdo.io.table import Table
from diffcdo.market.dates import is_tenor, to_maturity
from diffcdo.market.labels import name_key
from diffcdo.wording import read_option

STATISTIC = r"(sub|grand)?-?totals?|sum|average|avg|mean|median|(min|max)(imum)?|st(d)?\W*dev|count"
_WHOLE = r"index|portfolio|pool|basket|overall|all names"
_SUMMARY = re.compile(  # like "Banks total", "Average spread", "Index (125)" or "CDX IG 45"
    rf"(.*\W)?({STATISTIC}|{_WHOLE})( (spreads?|notional|names|of .*))?[\W\d]*|(cdx|itraxx)\b.*",
    re.IGNORECASE,
)
_MOST_LABELLED = 30
# How near a figure must be to that of the other rows. A summary is often rounded, but some credit
# is always near the mean.
_NEAR_IF_LABELLED, _NEAR = 5e-3, 1e-4


def check_names(table: Table) -> None:
    rows, kept = table.rows, {normal_name(name): name for name in table.options.keep}
    for name in kept.keys() & table.texts("name"):
        mark_used("keep", kept[name])
    ends = table.parsed("tenor", to_maturity) if "tenor" in table.fields else [None] * len(rows)
    seen, spellings = dict[tuple, Row](), dict[str, Row]()
    for row, name, end in zip(rows, table.texts("name"), ends, strict=True):
        if not name or name.startswith("#N/A"):
            raise table.cell_error(row, "name", "but must be a name")
        first = spellings.setdefault(name_key(name), row)
        if (other := table.text(first, "name")) != name and name not in kept:
            problem = f"{name!r} is also written {other!r}, in row {first.line}: spell it one way"
            raise table.row_error(row, f"{problem}. If it is another credit, {_give('keep', name)}")
        if (first := seen.setdefault((name, end), row)) is not row:
            advice = _filter(table, first, row)
            raise table.row_error(row, f"duplicate name, also in row {first.line}{advice}")
    _check_summaries(table, kept)
    alone = [sum(cell != "" for cell in row.cells) == 1 for row in rows[-2:]]
    if alone == [False, True] and (name := table.texts("name")[-1]) not in kept:
        problem = f"has nothing but a name, so may be a note: {_choice(name)}"
        raise table.row_error(rows[-1], problem)


def _give(option: str, name: str) -> str:
    return f"give {read_option(option, [name], repr(name))}"


def _choice(name: str) -> str:
    return f"{_give('ignore', name)} to leave it out, or if it is a credit {_give('keep', name)}"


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


def _check_summaries(table: Table, kept: Container[str]) -> None:
    """Of the first and last rows, and of any with a summary's label."""
    names = table.texts("name")
    labelled = np.array([x not in kept and bool(_SUMMARY.fullmatch(x[:200])) for x in names])
    labelled &= 2 * labelled.sum() <= len(names)  # or else that is how its credits are named
    fields = [f for f in table.fields if f in ("notional", "spread", "hazard", "pd") or is_tenor(f)]
    columns = {field: _column(table, field) for field in fields if "tenor" not in table.fields}
    suspects = [*np.flatnonzero(labelled)[:_MOST_LABELLED].tolist(), 0, len(names) - 1]
    for name, k in {names[k]: k for k in suspects if names[k] not in kept}.items():
        others = ~labelled & (np.arange(len(names)) != k)
        found = _summary(columns, k, others, _NEAR_IF_LABELLED if labelled[k] else _NEAR)
        why = f"{found[0]} the other rows in {table.heading(found[1])}" if found else ""
        if found and labelled[k]:
            raise table.row_error(table.rows[k], f"{why}, so seems a summary: {_choice(name)}")
        if found or labelled[k]:
            doubt = f"and {why or 'is taken for a credit'}: is it a summary? If so, {_choice(name)}"
            table.cell_warning(table.rows[k], "name", doubt)


def _summary(
    columns: dict[str, np.ndarray], k: int, rows: np.ndarray, near: float
) -> tuple[str, str] | None:
    """What row k does to some others, and the field that shows it. Either its notional is their
    sum, or each of its quotes is their sum or their mean."""
    weights, found = np.nan_to_num(columns.get("notional", 1.0 * rows)), {}
    for field, values in columns.items():
        others, held = values[known := rows & ~np.isnan(values)], weights[known]
        if not values[k] > 0 or len(others) < 2:
            continue
        figures = [("adds up", others.sum())] * int(others.sum() > others.max())
        if np.ptp(others) and field != "notional":
            means = (others.mean(), held @ others / (held.sum() or np.nan))
            figures += [("is the average of", mean) for mean in means]
        found[field] = next((what for what, x in figures if abs(x / values[k] - 1) <= near), "")
    if found.pop("notional", ""):
        return "adds up", "notional"
    return next((x, field) for field, x in found.items()) if found and all(found.values()) else None


def _column(table: Table, field: str) -> np.ndarray:
    """As written, with NaN for what is no number."""
    mark = decimal_mark(table) or "point"
    ways = (readings(table.cell(row, field)) for row in table.rows)
    values = np.array(
        [float((x.get(mark) or max(x.values())).value) if x else np.nan for x in ways]
    )
    return np.where(np.abs(values) < 1e100, values, np.nan)
