"""Delimited text, sheets of xlsx workbooks and data frames, as rows of cells."""

import csv
import datetime as dt
import io
import itertools
import numbers
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from diffcdo.checks import InputError, listing, normal_name
from diffcdo.io.cells import Cell, Number, money
from diffcdo.io.files import MOST_BYTES, PathLike, blaming, decoded, read_bytes
from diffcdo.io.options import ReadOptions, cell_range
from diffcdo.wording import read_option

Source = PathLike | Any  # or a pandas or Polars data frame
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_RULE = re.compile(r"[-=_:\N{EN DASH}\N{EM DASH} ]*")  # a cell of a line that is only drawn
MOST_CELLS = 10**7
MOST_TITLES = 50  # rows above the headings
EPOCH = dt.date(1899, 12, 30)  # of day numbers, unless a workbook counts from 1904
Suits = Callable[[list[Cell]], bool]
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcCompleted=["'](0|false)""")


class Row(NamedTuple):
    line: int
    cells: Sequence[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


class Grid(NamedTuple):
    label: str
    rows: list[Row]  # those that are not empty
    form: str  # in words
    commas: bool = False  # whether they part its cells, so are unlikely to be its decimal mark
    epoch: dt.date = EPOCH


def read_grid(
    source: Source,
    options: ReadOptions,
    score: Callable[[Row], int],
    widest: int = MOST_CELLS,
    most_rows: int | None = None,
) -> Grid:
    """`score` says how much a row looks like the headings, which shows what parts the cells. Text
    with more than the `widest` headings is refused before its rows are read. Of text, only the
    first `most_rows` are read."""
    if not isinstance(source, str | os.PathLike):
        if options.cells is not None:
            raise InputError("a data frame takes no range of cells: slice it instead")
        return Grid("the data frame", _filled(_frame_rows(source)), "a data frame")
    path, sheet, cells = os.fspath(source), options.sheet, options.cells
    if not os.path.exists(path) and (named := re.fullmatch(r"(.*\.\w{3,4})#(.+)", path)):
        path, sheet = named[1], named[2]
    if sheet is not None and (parts := re.fullmatch(r"(?:'?(.*?)'?!)?([^!]+:[^!]+)", str(sheet))):
        sheet, cells = (parts[1], parts[2]) if cell_range(parts[2]) else (sheet, cells)
    with blaming(path):
        data = read_bytes(path)
        if data.startswith(b"PK\x03\x04"):
            found = read_sheet(data, sheet, lambda cells: score(Row(0, cells)) > 1)
            label, form = f"{path}#{found.name}", f"the sheet {found.name!r} of a workbook"
            if found.stale:
                problem = "has formulas whose stored results may be out of date"
                warnings.warn(f"{label}: {problem}: open it, and save it again", stacklevel=1)
            return Grid(label, _filled(enumerate(found.rows, 1), cells), form, epoch=found.epoch)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("is an old or a locked workbook: save it as xlsx, with no password")
        if sheet is not None:
            raise InputError(f"is no workbook, so has no sheet {sheet!r}")
        text, encoding = decoded(data, path, options.encoding)
        require_few_cells(sum(map(text.count, [*_DELIMITERS, "\n"])))

        def best(delimiter: str) -> tuple[int, int]:
            rows = itertools.islice(_split(text[: 2**20], delimiter, strict=False), MOST_TITLES)
            try:
                return max(((score(Row(*row)), len(row[1])) for row in rows), default=(0, 0))
            except InputError:
                return 0, 0

        scores = {mark: best(mark) for mark in _DELIMITERS if mark == "," or mark in text}
        # Commas lose a tie, since a decimal comma in each number parts a row into as many cells.
        delimiter = max(scores, key=lambda mark: (scores[mark], mark != ","))
        if cells is None and (width := scores[delimiter][0]) > widest + 1:
            raise InputError(f"has about {width:,} columns, and the limit is {widest:,}")
        form = f"{encoding} text, with {_DELIMITERS[delimiter]} between cells"
        filled = _filled(_split(text, delimiter, strict=True), cells, most_rows)
        return Grid(path, filled, form, delimiter == ",")


def _split(text: str, delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[Cell]]]:
    lines = io.StringIO(text.removesuffix("\x1a"), newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            yield reader.line_num, list(map(normal_name, cells))
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: not valid CSV: {error}") from None


def _filled(
    rows: Iterator[tuple[int, list[Cell]]], within: str | None = None, most: int | None = None
) -> list[Row]:
    """Those of a range of cells, if one is given, that hold more than blanks and dashes."""
    if within and (found := cell_range(within)):
        rows = ((line, cells[found[1]]) for line, cells in rows if line in found[0])
    kept = (
        Row(line, cells)
        for line, cells in rows
        if not all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in cells)
    )
    return list(itertools.islice(kept, most))


def _frame_rows(frame: Any) -> Iterator[tuple[int, list[Cell]]]:
    """Rows are counted from 0, as the frame's own are."""
    if not hasattr(frame, "columns"):
        raise InputError(f"the source must be a path or a data frame, not {type(frame).__name__}")
    if len(frame) * len(frame.columns) > MOST_CELLS:
        raise InputError(f"the data frame has more cells than the limit, which is {MOST_CELLS:,}")
    headings = list(frame.columns)
    if hasattr(frame, "iloc"):
        columns = [frame.iloc[:, k].to_numpy() for k in range(len(headings))]
        index = frame.index
        for k in reversed(range(index.nlevels)):
            level = index.get_level_values(k)
            if level.name not in headings and (level.name is not None or level.dtype.kind != "i"):
                headings, columns = [level.name, *headings], [level.to_numpy(), *columns]
    else:
        columns = [frame[heading].to_numpy() for heading in headings]
    rows = [headings, *zip(*columns, strict=True)]
    return enumerate(([_cell(x) for x in row] for row in rows), start=-1)


def _cell(value: Any) -> Cell:
    text = "" if value is None else str(value)
    if isinstance(value, str):
        return normal_name(value)
    if text in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, numbers.Real | Decimal) and text[-1].isdigit() and "/" not in text:
        return Number(Decimal(text))  # by its shortest digits, which for a float32 0.4 are 0.4
    if isinstance(value, dt.date):
        return dt.date(value.year, value.month, value.day)
    return text


class Sheet(NamedTuple):
    name: str
    rows: list[list[Cell]]
    epoch: dt.date
    stale: bool  # whether it holds results of formulas that are to be worked out again


def read_sheet(data: bytes, name: str | None, suits: Suits) -> Sheet:
    """By default the only one in use, or else the only one with a row that `suits` as headings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            sheet = _read(data, name, suits)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one type for a damaged file
        raise InputError(f"is not an xlsx workbook that can be read: {error!r}") from None
    width = max(map(len, sheet.rows), default=0)
    require_few_cells(width * len(sheet.rows))
    return sheet._replace(rows=[row + [""] * (width - len(row)) for row in sheet.rows])


def _read(data: bytes, sheet: str | None, suits: Suits) -> Sheet:
    import openpyxl  # slow to import, and seldom needed

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
        raise InputError(f"unpacks to more than the limit, which is {MOST_BYTES // 10**6} MB")
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored)
        for stored in (True, False)
    )
    for page in (*values.worksheets, *formulas.worksheets):
        page.reset_dimensions()  # which a workbook may state wrongly
    sheet, rows, count = _chosen(values.worksheets, sheet, suits), list[list[Cell]](), 0
    # openpyxl takes this flag to be set where it is absent.
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    unsettled, stale = any(map(_RECALCULATE.search, books)), False
    for pairs in zip(values[sheet].iter_rows(), formulas[sheet].iter_rows(), strict=True):
        require_few_cells(count := count + 1 + len(pairs[0]))
        rows.append([_sheet_cell(*pair, unsettled) for pair in zip(*pairs, strict=True)])
        stale |= unsettled and any(
            x.value and y.data_type == "f" for x, y in zip(*pairs, strict=True)
        )
    while rows and not any(cell != "" for cell in rows[-1]):
        rows.pop()
    return Sheet(sheet, rows, values.epoch.date(), stale)


def require_few_cells(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"has more cells than the limit, which is {MOST_CELLS:,}")


def _chosen(pages: list[Any], wanted: str | None, suits: Suits) -> str:
    if wanted is not None:
        found = [page.title for page in pages if page.title.casefold() == str(wanted).casefold()]
    else:
        tops = {page.title: _top_rows(page) for page in pages if page.sheet_state == "visible"}
        found = [title for title, rows in tops.items() if any(rows)]
        found = [title for title in found if any(map(suits, tops[title]))] or found
    if len(found) == 1:
        return str(found[0])
    problem = f"no sheet {wanted!r}" if wanted else f"{len(found)} sheets that could be meant"
    titles = listing([page.title for page in pages])
    how = f"with {read_option('sheet')} or as in book.xlsx#NAME"
    raise InputError(f"has {problem}: choose from {titles}, {how}")


def _top_rows(page: Any) -> list[list[Cell]]:
    """The rows that could hold the headings, as text."""
    rows = page.iter_rows(max_row=MOST_TITLES, values_only=True)
    return [[normal_name(str(x)) for x in row if x is not None] for row in rows]


def _sheet_cell(cell: Any, source: Any, unsettled: bool) -> Cell:
    """A number has the unit that its format shows."""
    value = cell.value
    if value is None:  # a formula that was never worked out must not pass for a gap
        return str(source.value) if source.data_type == "f" and cell.data_type == "n" else ""
    if unsettled and source.data_type == "f" and value == 0:  # nor for the 0 that stands in for it
        return str(source.value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return _cell(value)
    number, form = Decimal(repr(value)), cell.number_format or ""
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", form):
        return Number(number.scaleb(2), "%")
    shown = re.sub(r'["\\]|[_*].|\[\$', "", form).lower()
    return Number(number, "%" if "%" in shown else "bp" if "bp" in shown else None, money(shown))
