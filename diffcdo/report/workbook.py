"""Tables as the sheets of an xlsx workbook."""

import io
import re
from collections.abc import Iterable
from typing import Any

from diffcdo.errors import InputError
from diffcdo.io.files import PathLike, write_atomically
from diffcdo.wording import printable

_MOST_ROWS, _LONGEST_NAME = 2**20, 31  # the format's limits on a sheet
_WIDTHS = (12, 60)  # of a column, in characters


def write_workbook(path: PathLike, sheets: Iterable[tuple[str, list[list[Any]]]]) -> None:
    """Each sheet is a name and its lines, of which the first holds the headings."""
    from openpyxl import Workbook  # which is slow to import
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(sheet: Any, value: Any, form: str, *, bold: bool) -> Any:
        if isinstance(value, str):
            made = WriteOnlyCell(sheet, "\n".join(map(printable, value.split("\n"))))
            made.data_type, made.number_format = "s", "@"  # or "=A1" would be a formula
        else:
            made = WriteOnlyCell(sheet, value)
            made.number_format = form
        if bold:
            made.font = Font("Calibri", 11, bold=True)
        return made

    sheets = list(sheets)
    for name, lines in (sheet for sheet in sheets if len(sheet[1]) > _MOST_ROWS):
        raise InputError(f"{path}: {name!r} has {len(lines):,} rows, more than a sheet can hold")
    book, data = Workbook(write_only=True), io.BytesIO()
    for name, lines in sheets:
        title = re.sub(r"[][:*?/\\']", " ", printable(name))[: _LONGEST_NAME - 2].strip()
        sheet, columns = book.create_sheet(title), list(zip(*lines, strict=True))
        sheet.freeze_panes = "B2"
        for number, column in enumerate(columns, start=1):
            sheet.column_dimensions[get_column_letter(number)].width = _width(column)
        forms = list(map(_number_format, columns))
        for k, line in enumerate(lines):
            sheet.append([cell(sheet, *x, bold=not k) for x in zip(line, forms, strict=True)])
    book.save(data)
    write_atomically(path, data.getvalue())


def _width(column: tuple[Any, ...]) -> int:
    shown = (f"{x:,.2f}" if isinstance(x, float) else str(x) for x in column if x is not None)
    return min(max(_WIDTHS[0], *(len(text) + 2 for text in shown)), _WIDTHS[1])


def _number_format(column: tuple[Any, ...]) -> str:
    """It rounds only what is shown."""
    large = any(isinstance(x, float) and abs(x) >= 100 for x in column)
    return "#,##0.00" if large else "General"
