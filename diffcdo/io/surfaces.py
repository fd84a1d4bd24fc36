"""A vendor's base correlations. `docs/files.md` gives the layouts."""

import datetime as dt
import re

import numpy as np

from diffcdo.choices import Interpolation
from diffcdo.io import quantities
from diffcdo.io.files import blaming, from_percent
from diffcdo.io.headings import SURFACE, strikes_in
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.quote_cells import row_strikes, warn_of_thin
from diffcdo.io.sources import Source
from diffcdo.io.table import Table
from diffcdo.market.dates import Maturity, in_series, length_of, to_maturity
from diffcdo.models.base_correlation.model import BaseCorrelation
from diffcdo.models.recovery import Recovery


def read_base_correlations(
    path: Source,
    *,
    recovery: Recovery | None = None,
    interpolation: Interpolation = "correlation",
    options: ReadOptions | None = None,
) -> BaseCorrelation:
    """The surface in a file, workbook or data frame. Where a maturity lacks one of the others'
    strikes, its correlation there is linear between its own, and flat beyond them.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        recovery, interpolation: as for `BaseCorrelation`. Give those that the vendor used.
        options: what the file does not say of itself, as `ReadOptions`.

    Returns:
        The surface.

    Examples:
        >>> print(dc.read_base_correlations("skew.csv").correlations)
        [[0.35 0.45]]
    """
    found = surface_in(read_table(path, SURFACE, options), None)
    terms = (found.strikes, found.maturities, found.correlations)
    return BaseCorrelation(*terms, recovery=recovery, interpolation=interpolation)


def surface_in(table: Table, today: dt.date | None) -> BaseCorrelation:
    table.require("maturity")
    table.keep_where()
    table.keep_date(today)
    strikes, values = _by_row(table) if "base_correlation" in table.fields else _by_column(table)
    table.pass_over_the_rest()
    with blaming(table.grid.label):
        ends = in_series(tuple(table.parsed("maturity", to_maturity)), table.options.series)
    if len(set(map(type, ends))) > 1:
        raise table.column_error("maturity", "has both tenors and dates: keep to one kind")
    skews: dict[Maturity, dict[float, float]] = {}
    for row, k in np.argwhere(~np.isnan(values)):
        if strikes[row, k] in (skew := skews.setdefault(ends[row], {})):
            point = f"{ends[row]} at {100 * strikes[row, k]:g}%"
            raise table.row_error(table.rows[row], f"{point} is in an earlier row too")
        skew[strikes[row, k]] = values[row, k]
    if not skews:
        raise table.error("has no base correlation")
    maturities, every = sorted(skews, key=length_of), np.unique(strikes[~np.isnan(values)])
    points = (np.array(sorted(skews[x].items())).T for x in maturities)
    grid = [np.interp(every, own, correlations) for own, correlations in points]
    with blaming(table.grid.label):
        return BaseCorrelation(every, maturities, grid)


def _by_row(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The index, and the tranche that ends at 100%, need no correlation."""
    if "detach" in table.fields:
        detach = quantities.required(table, "detach", quantities.STRIKE)
        warn_of_thin(table, "detach", detach)
    else:
        detach = row_strikes(table)[1]
    values = quantities.column(table, "base_correlation", quantities.BASE_CORRELATION)
    quantities.filled(table, "base_correlation", np.where(detach == 1, 0, values))
    return detach[:, None], values[:, None]


def _by_column(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Under headings like 7% or 0-7, in percent."""
    strikes, fields = [], []
    for k, heading in table.unused().items():
        pair, alone = strikes_in(heading.text), re.fullmatch(r"(\d*\.?\d+) ?%?", heading.text)
        if percent := pair[1] if pair else alone and float(alone[1]):
            strikes.append(from_percent(percent))
            fields.append(f"column {k + 1}")
            table.fields[fields[-1]], table.headings[k] = k, heading._replace(unit=None)
    if max(strikes, default=0) <= 0.01:
        raise table.error("needs a column of base_correlation, or one for each strike, like 7%")
    values = quantities.fractions(table, fields, quantities.BASE_CORRELATION)
    return np.broadcast_to(strikes, values.shape), values
