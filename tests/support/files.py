"""Files for the readers."""

import io

import openpyxl

from support import DATA

CASES = DATA / "cases"


def workbook(rows, formats=None, sheets=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for place, form in (formats or {}).items():
        book.active[place].number_format = form
    for title in sheets:
        book.create_sheet(title).append(["name", "recovery"] if title == "Old" else ["notes"])
    book.save(data := io.BytesIO())
    return data.getvalue()
