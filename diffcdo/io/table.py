"""Delimited text files as rows of cells, with errors that say where."""

import codecs
import csv
import io
import math
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from diffcdo.checks import InputError, listing

PathLike = str | os.PathLike[str]
Value = TypeVar("Value")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Row(NamedTuple):
    path: str
    line: int
    cells: dict[str, str]

    def error(self, problem: str) -> InputError:
        name = f" ({self.cells['name']})" if self.cells.get("name") else ""
        return InputError(f"{self.path}, row {self.line}{name}: {problem}")

    def parsed(self, column: str, parse: Callable[[str, str], Value]) -> Value:
        """A cell read by `parse(text, column)`, whose error gains the cell's place."""
        try:
            return parse(self.cells[column], column)
        except InputError as error:
            raise self.error(str(error)) from None

    def number(
        self, column: str, valid: Callable[[float], bool], rule: str, *, blank: float | None = None
    ) -> float:
        """A cell as a number that is `valid`. An empty cell is an error unless `blank` is given."""
        text = self.cells.get(column, "")
        if not text and blank is not None:
            return blank
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            found = f"{text!r}" if text else "empty"
            raise self.error(
                f"{column} is {found}, but must be a plain number, with a decimal point and no unit"
            )
        if not valid(float(text)):
            raise self.error(f"{column} is {text}, but must be {rule}")
        return float(text)


class Table(NamedTuple):
    path: str
    columns: list[str]  # in lower case
    rows: list[Row]

    def expect(self, required: Collection[str], optional: Collection[str], layout: str) -> None:
        """Other columns are passed over with a warning, unless they look like a misspelling."""
        known = [*required, *optional]
        missing = [column for column in required if column not in self.columns]
        unknown = [column for column in self.columns if column not in known]
        doubtful = [
            c for c in unknown if re.search(r"\d", c) or get_close_matches(c, known, 1, 0.7)
        ]
        if missing or doubtful:
            problem = (
                f"no column {listing(missing)}"
                if missing
                else f"unknown column {listing(doubtful)}"
            )
            raise InputError(f"{self.path}: {problem}. The first row must name {layout}")
        if unknown:
            warnings.warn(f"{self.path}: column {listing(unknown)} is not used", stacklevel=1)


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Adds the file's name to any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def read_text(path: PathLike) -> str:
    """A file in UTF-8, or in UTF-16 with a byte-order mark."""
    with blaming(path):
        try:
            data = Path(path).read_bytes()
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            text = data.decode("utf-16" if wide else "utf-8-sig")
        except UnicodeDecodeError:
            text = "\0"
        if "\0" in text:
            raise InputError("is not UTF-8 text: save it with that encoding")
    return text


def read_table(path: PathLike, corner: str = "") -> Table:
    """A header and rows, split at commas, semicolons or tabs. Empty rows are passed over.

    If the first column has no heading, it is called `corner`.
    """
    text, name = read_text(path), os.fspath(path)
    first = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = max(",;\t", key=first.count)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        lines = [(reader.line_num, [_tidy(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: not valid CSV: {error}") from None
    lines = [(number, cells) for number, cells in lines if any(cells)]
    if len(lines) < 2:
        raise InputError(f"{name}: needs a row of column names and at least one row under it")
    header = [cell.lower() for cell in lines[0][1]]
    header[0] = header[0] or corner
    columns = [column for column in header if column]
    if len(columns) == 1 and columns != ["name"]:
        raise InputError(f"{name}: the first row must name the columns, but is {columns[0]!r}")
    if repeated := sorted({column for column in columns if columns.count(column) > 1}):
        raise InputError(f"{name}: more than one column is called {listing(repeated)}")
    return Table(name, columns, [_row(name, number, header, cells) for number, cells in lines[1:]])


def _tidy(cell: str) -> str:
    return cell.replace("\N{NO-BREAK SPACE}", " ").strip()


def _row(path: str, line: int, header: list[str], cells: list[str]) -> Row:
    row = Row(path, line, {k: cell for k, cell in zip(header, cells, strict=False) if k})
    if any(header[len(cells) :]):
        raise row.error(f"has {len(cells)} cells, but the first row names {len(header)} columns")
    for place, cell in enumerate(cells):
        if cell and not any(header[place : place + 1]):
            raise row.error(f"{cell!r} is in column {place + 1}, which the first row does not name")
    return row


def from_percent(percent: float) -> float:
    """The fraction as a user would type it: 7 becomes exactly 0.07, which 7 / 100 need not."""
    return float(Decimal(repr(percent)) / 100)


def require_basis_points(table: Table, place: str, fractions: np.ndarray | tuple) -> None:
    if 0 < np.nan_to_num(fractions).max() < 1e-4:
        raise InputError(
            f"{table.path}: every spread in {place} is below 1 bp. Give basis points: "
            "120 for 1.2%, not 0.012"
        )
