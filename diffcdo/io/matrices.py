"""Correlation matrices and loadings, by name."""

import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, distinct_names, listing
from diffcdo.io.table import PathLike, Table, blaming, read_table
from diffcdo.numerics.correlation import checked_entries


def read_correlation_matrix(path: PathLike) -> tuple[tuple[str, ...], Float[Array, "name name"]]:
    """The names, in the order of the rows, and their matrix, which may yet be indefinite.

    Example:
        names, matrix = read_correlation_matrix("matrix.csv"); GaussianCopula(matrix, names=names)
    """
    table = read_table(path, corner="name")
    names, columns = _names(table), [column for column in table.columns if column != "name"]
    wanted = [name.lower() for name in names]
    for lacking, what in (
        ([name for name in names if name.lower() not in columns], "a row but no column"),
        ([column for column in columns if column not in wanted], "a column but no row"),
    ):
        if lacking:
            raise InputError(f"{table.path}: {listing(lacking)} has {what}")
    values = _values(table, wanted, "a correlation from -1 to 1 (30% is 0.3)")
    with blaming(path):
        return names, checked_entries(values, names)


def read_loadings(path: PathLike) -> tuple[tuple[str, ...], Float[np.ndarray, "name *factor"]]:
    """A column of names, and one for each factor."""
    table = read_table(path, corner="name")
    names, factors = _names(table), [column for column in table.columns if column != "name"]
    if not factors:
        raise InputError(f"{table.path}: needs a column of loadings for each factor")
    values = _values(table, factors, "a loading between -1 and 1 (50% is 0.5)")
    return names, values if len(factors) > 1 else values[:, 0]


def _names(table: Table) -> tuple[str, ...]:
    if "name" not in table.columns:
        raise InputError(
            f"{table.path}: the first column must hold the names, and be called 'name'"
        )
    with blaming(table.path):
        return distinct_names(row.cells["name"] for row in table.rows)


def _values(table: Table, columns: list[str], rule: str) -> np.ndarray:
    return np.array(
        [[row.number(c, lambda x: abs(x) <= 1 + 1e-6, rule) for c in columns] for row in table.rows]
    )
