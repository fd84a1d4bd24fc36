"""Finds a table in a grid of cells: its headings, its units, and the field of each column."""

import itertools
import re

from diffcdo.checks import InputError, normal_name
from diffcdo.io.cells import is_missing
from diffcdo.io.grids import first_column, is_value_of, turned, widest_row
from diffcdo.io.headings import AMOUNTS, MATRIX, POOL, UNIT_WORDS, Heading, Vocabulary
from diffcdo.io.options import ReadOptions, checked_options, mark_used
from diffcdo.io.sources import MOST_CELLS, MOST_TITLES, Row, Source, read_grid
from diffcdo.io.table import Table
from diffcdo.market.dates import is_tenor, to_maturity
from diffcdo.wording import read_option

MOST_MATRIX_NAMES = 3000
# Each gives way to the fields that it stands for, unless an option names its column.
_LOAN_FIELDS = {"pd": ("spread", "hazard"), "lgd": ("recovery",), "ead": ("notional",)}
_YEARS = re.compile(r"(0\.25|0\.5|[1-9]|1[05]|[23]0)(\.0*)?")


def read_table(source: Source, vocabulary: Vocabulary, options: ReadOptions | None) -> Table:
    return with_rows_checked(find_table(source, vocabulary, options))


def find_table(source: Source, vocabulary: Vocabulary, options: ReadOptions | None) -> Table:
    """The headings are the first row that has the most that are known. Rows above are titles."""
    options = checked_options(options)
    named = {str(heading).casefold() for heading in options.columns.values()}

    def score(row: Row) -> int:
        texts = [cell for cell in row.cells[:5000] if isinstance(cell, str) and cell]
        if vocabulary is MATRIX:
            return sum(any(map(str.isalpha, text)) for text in texts)
        texts = texts[:2000]
        known = (Heading.of(text).field(vocabulary) or text.casefold() in named for text in texts)
        return sum(map(bool, known))

    widest = MOST_MATRIX_NAMES if vocabulary is MATRIX else MOST_CELLS
    grid = read_grid(source, options, score, widest)
    upright = None
    if len(vocabulary) > 1 and grid.rows and next(iter(vocabulary)) not in options.columns:
        upright = turned(grid, vocabulary)
    grid = upright or grid
    scores = list(map(score, grid.rows[: 1 if upright else MOST_TITLES]))
    first = scores.index(max(scores)) if scores else 0
    if scores and max(scores) <= 1 and not upright and "name" not in vocabulary:
        first = widest_row(grid.rows)  # a grid's headings may name no field
    if len(grid.rows) < first + 2:
        raise InputError(f"{grid.label}: needs a row of column names and at least one row under it")
    top, rows = grid.rows[first], grid.rows[first + 1 :]
    texts = list(map(str, top.cells))
    units = ["" if is_missing(cell) else str(cell).strip("()[]") for cell in rows[0].cells]
    if len(rows) > 1 and any(units) and all(unit.lower() in ("", *UNIT_WORDS) for unit in units):
        pairs = itertools.zip_longest(texts, units, fillvalue="")
        texts = [" ".join(pair).strip() for pair in pairs]
        rows = rows[1:]
    notes = [f"Read as {grid.form}.", *[f"The headings are in row {top.line}."] * (top.line > 0)]
    table = Table(grid, options, list(map(Heading.of, texts)), {}, rows, rows, notes, vocabulary)
    _match(table, vocabulary, upright is not None)
    _ignore_rows(table)
    for row in grid.rows[:first]:
        if sum(cell != "" for cell in row.cells) >= max(sum(map(bool, texts)), 3):
            table.warn(f"row {row.line} is above the headings, so is not used")
    return table


def _match(table: Table, vocabulary: Vocabulary, was_turned: bool) -> None:
    given: dict[str, int | None] = {}
    for field, named in table.options.columns.items():
        if field in vocabulary or (vocabulary is POOL and is_tenor(field)):
            key = field if field in vocabulary else str(to_maturity(field))
            mark_used("columns", field)
            given[key] = None if named in (None, "") else table.column(named)
    found: dict[str, list[int]] = {}
    for text in table.options.ignore:
        for k in table.columns_headed(text):
            table.chosen_by.add(k)
            mark_used("ignore", text)
    free = {k: x for k, x in table.unused().items() if k not in given.values()}
    for k, heading in free.items():
        if (field := heading.field(vocabulary) or "") and field not in given:
            found.setdefault(field, []).append(k)
    if "name" in found:
        ranks = {k: vocabulary["name"].split().index(table.headings[k].key) for k in found["name"]}
        found["name"] = [k for k in ranks if ranks[k] == min(ranks.values())]
    _find_side(table, found, given, was_turned)
    if vocabulary is POOL and not any(x == "spread" or is_tenor(x) for x in [*found, *given]):
        for k, heading in free.items():  # as plain years
            if _YEARS.fullmatch(heading.text):
                found.setdefault(str(to_maturity(heading.text.rstrip(".") + "Y")), []).append(k)
    if "notional" in found:  # a plain word like "amount" gives way to the usual ones
        usual = [k for k in found["notional"] if table.headings[k].key not in AMOUNTS.split()]
        found["notional"] = usual or found["notional"]
    if any(map(is_tenor, [*found, *given])):  # beside tenors, any others are something else
        found = {field: ks for field, ks in found.items() if field not in ("spread", "tenor")}
    for loan, rivals in _LOAN_FIELDS.items():
        usual_fields = [x for x in (*found, *given) if ("spread" if is_tenor(x) else x) in rivals]
        if given.get(loan) is not None:
            found = {field: ks for field, ks in found.items() if field not in usual_fields}
        elif any(given.get(field, 0) is not None for field in usual_fields):
            found.pop(loan, None)
    for field, columns in found.items():
        if len(columns) > 1:
            both = " and ".join(f"{k + 1} ({table.headings[k].text!r})" for k in columns)
            option = read_option("columns", {field: columns[0] + 1}, f"{field}=NUMBER")
            advice = f"choose with {option}"
            raise table.error(f"columns {both} each hold {field}: {advice}")
    table.fields = {field: columns[0] for field, columns in found.items()}
    table.fields |= {field: column for field, column in given.items() if column is not None}


def _find_side(
    table: Table, found: dict[str, list[int]], given: dict[str, int | None], was_turned: bool
) -> None:
    """A grid's first column holds the vocabulary's first field, whatever its corner says."""
    down, edge = next(iter(table.vocabulary)), first_column(table.rows[:1])
    if down in (*found, *given) or edge in given.values() or edge >= len(table.headings):
        return
    corner = next((field for field, columns in found.items() if columns == [edge]), None)
    terms = corner != "date" and is_value_of(down, str(table.rows[0].cells[edge]))
    if was_turned or (not table.headings[edge].text if down in ("name", "id") else terms):
        found.pop(corner or "", None)
        found[down] = [edge]


def _ignore_rows(table: Table) -> None:
    """Those whose id or name, or else whose first cell, the option lists."""
    if not (given := {normal_name(text): text for text in table.options.ignore}):
        return
    label_field = "id" if "id" in table.fields else "name"
    labels = [table.text(x, label_field) or str(x.cells[first_column([x])]) for x in table.rows]
    for label in given.keys() & labels:
        mark_used("ignore", given[label])
    table.keep([label not in given for label in labels], "are not ignored")
    if not table.rows:
        raise table.error(f"has no rows but those of {read_option('ignore')}")


def with_rows_checked(table: Table) -> Table:
    """A cell too many or too few may have moved others into the wrong columns."""
    named = [k for k, h in enumerate(table.headings) if h.text or k in table.fields.values()]
    allowed, width = set(named), max(named, default=0) + 1
    if all(str(row.cells[0]).isdecimal() for row in table.rows):  # the rows' own numbers
        allowed.add(0)
    for row in table.rows:
        with table.confined_to(row):
            if len(row.cells) < width:
                problem = f"has {len(row.cells)} cells, but the headings name {width} columns"
                raise table.row_error(row, problem)
            for k, cell in enumerate(row.cells):
                if k not in allowed and not is_missing(cell):
                    problem = f"{str(cell)[:60]!r} is in column {k + 1}, which has no heading"
                    raise table.row_error(row, problem)
    return table
