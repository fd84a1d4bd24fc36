"""Correlation matrices and loadings by name, and a vendor's base correlations.

`docs/files.md` gives the layouts.
"""

import datetime as dt
from decimal import Decimal

import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import distinct_names, listing
from diffcdo.choices import Extrapolation, Interpolation
from diffcdo.io import quantities
from diffcdo.io.cells import Number, readings
from diffcdo.io.files import blaming
from diffcdo.io.grids import stack
from diffcdo.io.headings import MATRIX, SURFACE, strikes_in
from diffcdo.io.layout import MOST_MATRIX_NAMES, read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.quote_cells import row_strikes, warn_of_thin
from diffcdo.io.sources import Row, Source
from diffcdo.io.table import Table
from diffcdo.market.dates import Maturity, length_of, to_maturity
from diffcdo.market.series import in_series
from diffcdo.models.base_correlation.model import BaseCorrelation
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.correlation import checked_entries

Names = tuple[str, ...]


def read_correlation_matrix(
    path: Source, *, options: ReadOptions | None = None
) -> tuple[Names, Float[Array, "name name"]]:
    """The names, in the order of the rows, and their matrix, which may yet be indefinite.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        A tuple of the names, and an array [name, name].

    Examples:
        >>> names, matrix = dc.read_correlation_matrix("matrix.csv")
        >>> print(dc.GaussianCopula(matrix, names=names).correlation[0])
        [1.  0.4 0.2]
    """
    return matrix_in(read_table(path, MATRIX, options))


def matrix_in(table: Table) -> tuple[Names, Float[Array, "name name"]]:
    keys = [heading.key for heading in table.headings if heading.text]
    by_pair = len(keys) == 3 and keys[2] in ("correlation", "corr", "rho")
    names, matrix = _by_pair(table) if by_pair else _square(table)
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)  # one triangle is enough
    matrix[np.isnan(matrix) & np.eye(len(names), dtype=bool)] = 1
    for i, j in np.argwhere(np.isnan(matrix))[:1]:
        raise table.error(f"has no correlation of {names[i]!r} with {names[j]!r}")
    with blaming(table.grid.label):
        return names, checked_entries(matrix, names)


def read_loadings(source: Source, options: ReadOptions) -> tuple[Names, np.ndarray]:
    """A column of names, and one for each factor."""
    table = read_table(source, MATRIX, options)
    names, factors = _names(table), _numbered(table)
    if not factors:
        raise table.error("needs a column of loadings for each factor")
    values = quantities.fractions(table, list(factors), quantities.CORRELATION)
    values = np.stack(list(map(quantities.filled, [table] * len(factors), factors, values.T)), 1)
    return names, values if len(factors) > 1 else values[:, 0]


def _square(table: Table) -> tuple[Names, np.ndarray]:
    names, headings = _names(table), _numbered(table)
    _require_few(table, names)
    exact = len({name.casefold() for name in names}) < len(names)
    same = str if exact else str.casefold
    fields, wanted = {same(text): field for field, text in headings.items()}, set(map(same, names))
    for lacking, what in (
        ([name for name in names if same(name) not in fields], "a row but no column"),
        ([text for text in headings.values() if same(text) not in wanted], "a column but no row"),
        ([text for field, text in headings.items() if fields[same(text)] != field], "two columns"),
    ):
        if lacking:
            raise table.error(f"{listing(lacking)} has {what}")
    for column in table.fields.values():  # a name like "BP" is no unit
        table.headings[column] = table.headings[column]._replace(unit=None)
    ordered = [fields[same(name)] for name in names]
    return names, quantities.fractions(table, ordered, quantities.CORRELATION)


def _by_pair(table: Table) -> tuple[Names, np.ndarray]:
    columns = [k for k, heading in enumerate(table.headings) if heading.text]
    table.fields = dict(zip(("name", "factor", "correlation"), columns, strict=True))
    pairs = list(zip(table.texts("name"), table.texts("factor"), strict=True))
    with blaming(table.grid.label):
        names = distinct_names(dict.fromkeys(name for pair in pairs for name in pair))
    _require_few(table, names)
    place, matrix = {name: k for k, name in enumerate(names)}, np.full((len(names),) * 2, np.nan)
    values = quantities.required(table, "correlation", quantities.CORRELATION)
    for row, (one, other), value in zip(table.rows, pairs, values, strict=True):
        if not np.isnan(matrix[place[one], place[other]]):
            raise table.row_error(row, f"its pair with {other!r} is in an earlier row too")
        matrix[place[one], place[other]] = value
    return names, matrix


def _names(table: Table) -> Names:
    if "name" not in table.options.columns:  # whatever the corner says
        filled = [k for k, cell in enumerate(table.rows[0].cells) if cell != ""]
        words = [k for k in filled if not readings(table.rows[0].cells[k])]
        table.fields = {"name": (words or filled)[0]}
    column, texts = table.fields["name"], table.texts("name")
    cells = (table.headings[column].text, *texts)
    numbers = [next(iter(readings(x).values()), None) for x in cells]
    if all(numbers) or (
        all(numbers[1:]) and any(x and x.value % 1 for x in numbers if x and abs(x.value) < 100)
    ):
        raise table.error("has numbers for names: it needs a first column of names, and headings")
    with blaming(table.grid.label):
        return distinct_names(texts)


def _require_few(table: Table, names: Names) -> None:
    if len(names) > MOST_MATRIX_NAMES:
        limit = f"the limit for a matrix is {MOST_MATRIX_NAMES:,}"
        raise table.error(f"has {len(names):,} names, and {limit}")


def _numbered(table: Table) -> dict[str, str]:
    """Makes a field of each other column, and gives their headings."""
    others = (k for k, h in enumerate(table.headings) if h.text and k != table.fields["name"])
    found = {f"column {k + 1}": k for k in others}
    table.fields |= found
    return {field: table.headings[k].text for field, k in found.items()}


def read_base_correlations(
    path: Source,
    *,
    recovery: Recovery | None = None,
    interpolation: Interpolation = "correlation",
    extrapolation: Extrapolation = "flat",
    options: ReadOptions | None = None,
) -> BaseCorrelation:
    """The surface in a file, workbook or data frame. Where a maturity lacks one of the others'
    strikes, its correlation there is linear between its own, and flat beyond them.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        recovery, interpolation, extrapolation: as for `BaseCorrelation`. Give the vendor's own.
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        The surface.

    Examples:
        >>> print(dc.read_base_correlations("skew.csv").correlations)
        [[0.35 0.45]]
    """
    found = surface_in(read_table(path, SURFACE, options), None)
    terms = (found.strikes, found.maturities, found.correlations)
    return BaseCorrelation(
        *terms, recovery=recovery, interpolation=interpolation, extrapolation=extrapolation
    )


def surface_in(table: Table, today: dt.date | None) -> BaseCorrelation:
    stack(table, "base_correlation")
    table.require("maturity", "base_correlation")
    table.keep_where()
    table.keep_date(today)
    table.pass_over_the_rest()
    strikes = _detachments(table)
    table.keep(strikes < 1, "end below 100%, and so need a correlation")
    strikes = strikes[strikes < 1]
    values = quantities.required(table, "base_correlation", quantities.BASE_CORRELATION)
    with blaming(table.grid.label):
        ends = in_series(tuple(table.parsed("maturity", to_maturity)), table.options.series)
    if len(set(map(type, ends))) > 1:
        raise table.column_error("maturity", "has both tenors and dates: keep to one kind")
    skews: dict[Maturity, dict[float, float]] = {}
    for row, end, strike, value in zip(table.rows, ends, strikes, values, strict=True):
        if strike in (skew := skews.setdefault(end, {})):
            raise table.row_error(row, f"{end} at {100 * strike:g}% is in an earlier row too")
        skew[strike] = value
    if not skews:
        raise table.error("has no base correlation")
    maturities, every = sorted(skews, key=length_of), np.unique(strikes)
    points = (np.array(sorted(skews[x].items())).T for x in maturities)
    grid = [np.interp(every, own, correlations) for own, correlations in points]
    with blaming(table.grid.label):
        return BaseCorrelation(every, maturities, grid)


def _detachments(table: Table) -> np.ndarray:
    """From a column of their own, or of tranches like 3-7%."""
    if "detach" not in table.fields and "tranche" in table.fields:
        return row_strikes(table)[1]
    table.require("detach")
    k = table.fields["detach"]
    for place, (line, cells) in enumerate(table.rows):
        if tranche := strikes_in(str(cells[k])):
            top = Number(Decimal(str(tranche[1])), "%" if "%" in str(cells[k]) else None)
            table.rows[place] = Row(line, [*cells[:k], top, *cells[k + 1 :]])
    detach = quantities.required(table, "detach", quantities.STRIKE)
    warn_of_thin(table, "detach", detach)
    return detach
