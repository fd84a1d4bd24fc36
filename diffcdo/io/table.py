"""A table's fields and rows, with errors that say where."""

import dataclasses
import datetime as dt
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import TypeVar

from diffcdo.checks import InputError, listing, normal_name
from diffcdo.choices import Mark
from diffcdo.io.cells import Cell, is_missing, readings
from diffcdo.io.headings import BOOK, CURVE, MATRIX, POOL, QUOTES, Heading, Vocabulary
from diffcdo.io.options import USED, ReadOptions, mark_used
from diffcdo.io.sources import Grid, Row
from diffcdo.market.dates import DateOrder, date_readings, is_tenor, to_date
from diffcdo.wording import read_option

_PLAIN = r"[0-9]{0,4}[.,]?[0-9]{1,4}(?<![0-9]{5})"
_AMOUNT = re.compile(r"[-+]?[\d.,]+ ?[a-z%. ]*([+/] ?[\d.,]+ ?[a-z%]*)?", re.IGNORECASE)
Value = TypeVar("Value")
Parser = Callable[[str, str, DateOrder | None], Value]  # of text, its label in errors, and an order


@dataclasses.dataclass
class Table:
    grid: Grid
    options: ReadOptions
    headings: list[Heading]
    fields: dict[str, int]  # each one's column
    body: list[Row]  # all those under the headings
    rows: list[Row]  # those that are kept
    notes: list[str]  # on how it was read
    vocabulary: Vocabulary
    units: dict[str, str] = dataclasses.field(default_factory=dict)  # of each field, and why
    chosen_by: set[int] = dataclasses.field(default_factory=set)  # those of `where` and `ignore`
    # The first is the file's decimal mark, once that is known.
    marks: list[Mark | None] = dataclasses.field(default_factory=list)
    stacked: bool = False  # whether its last two columns are a grid's headings and cells
    # By line, the first fault of each row, if a bad row is to leave the others readable.
    faults: dict[int, str] | None = None

    @contextmanager
    def confined_to(self, row: Row) -> Iterator[None]:
        """An input error goes among the `faults`, if those are kept."""
        try:
            yield
        except InputError as error:
            if self.faults is None:
                raise
            self.faults.setdefault(row.line, str(error))

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.grid.label}: {problem}{self._of_other_tables()}")

    def column_error(self, field: str, problem: str) -> InputError:
        return self.error(f"{self.heading(field)} {problem}")

    def row_error(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.place(row)}: {problem}{self._of_other_tables()}")

    def cell_error(self, row: Row, field: str, problem: str) -> InputError:
        return self.row_error(row, f"{self._shown(row, field)}, {problem}")

    def cell_warning(self, row: Row, field: str, problem: str) -> None:
        warnings.warn(f"{self.place(row)}: {self._shown(row, field)}, {problem}", stacklevel=1)

    def place(self, row: Row) -> str:
        name = self.text(row, "name")[:60]
        shown = f" ({name if name.isprintable() else repr(name)})" if name else ""
        return f"{self.grid.label}, row {row.line}{shown}"

    def heading(self, field: str) -> str:
        """For a message."""
        text = self.headings[self.fields[field]].text
        return f"column {text[:60]!r}" if text else f"column {self.fields[field] + 1}"

    def cell(self, row: Row, field: str) -> Cell:
        return row.at(self.fields[field]) if field in self.fields else ""

    def text(self, row: Row, field: str) -> str:
        return str(self.cell(row, field))

    def texts(self, field: str) -> list[str]:
        return [self.text(row, field) for row in self.rows]

    def require(self, *fields: str) -> None:
        for field in (field for field in fields if field not in self.fields):
            raise self.error(
                f"has no column of {field} among {self.all_headings()}: "
                f"name it with {read_option('columns', {field: 'HEADING'})}"
            )

    def parsed(self, field: str, parse: Parser[Value]) -> list[Value]:
        """A column of dates or tenors. One date that can be read only one way decides for all."""
        unit = self._unit_of_time(field)
        texts = [self._dated(self.text(row, field), unit) for row in self.rows]
        ways = [date_readings(text) for text in dict.fromkeys(texts)]
        certain = {order for found in ways if len(found) == 1 for order in found} - {None}
        if len(certain) > 1 and not self.options.date_order:
            raise self.column_error(field, "has dates with the day first, and the month first")
        order, known = self.options.date_order or next(iter(certain), None), dict[str, Value]()
        for row, text in zip(self.rows, texts, strict=True):
            try:
                if text not in known:
                    known[text] = parse(text, self.heading(field), order)
            except InputError as error:
                raise self.row_error(row, str(error)) from None
        return [known[text] for text in texts]

    def keep_date(self, usual: dt.date | None) -> None:
        """The rows of the date that the options give, or else of the `usual` one among several."""
        if "date" not in self.fields:
            return
        dates, as_of = self.parsed("date", to_date), self.options.as_of
        known = sorted(set(dates))
        mark_used("as_of")
        wanted = usual if len(known) > 1 else known[0]
        wanted = wanted if as_of is None else to_date(as_of, "as_of", self.options.date_order)
        if wanted not in known:
            lacking = f"has no rows for {wanted}" if wanted else f"has {len(known)} dates"
            choices = listing(list(map(str, known)))
            raise self.error(f"{lacking}: choose from {choices}, with {read_option('as_of')}")
        if as_of is None and usual not in (None, wanted):
            self.warn(f"is dated {wanted}, but the valuation date is {usual}")
        self.keep([date == wanted for date in dates], f"are of {wanted}")

    def keep_where(self, *, strictly: bool = False) -> None:
        """A heading that it lacks may be another file's. A command checks them all together."""
        for heading, value in self.options.where.items():
            numbered = str(heading).isdecimal() and self.vocabulary is POOL
            if numbered or self.columns_headed(heading) or (strictly and USED.get() is None):
                self.keep_equal(column := self.column(heading), value)
                self.chosen_by.add(column)
                mark_used("where", heading)

    def keep_equal(self, column: int, value: str) -> None:
        texts, heading = [str(row.at(column)) for row in self.rows], self.headings[column].text
        wanted = [text.casefold() == normal_name(str(value)).casefold() for text in texts]
        if not any(wanted):
            choices = listing(sorted(set(texts)))
            raise self.error(f"no row has {value!r} in column {heading!r}, only {choices}")
        self.keep(wanted, f"have {value!r} in column {heading!r}")

    def keep(self, wanted: Iterable[bool], why: str) -> None:
        rows = [row for row, kept in zip(self.rows, wanted, strict=True) if kept]
        if len(rows) < len(self.rows):
            self.notes.append(f"Kept the {len(rows):,} of {len(self.rows):,} rows that {why}.")
        self.rows = rows

    def column(self, named: str | int) -> int:
        """By its heading, or else by its number."""
        if isinstance(named, str) and len(found := self.columns_headed(named)) == 1:
            return found[0]
        if str(named).isdecimal() and 1 <= int(named) <= len(self.headings):
            return int(named) - 1
        shown = self.all_headings()
        raise self.error(f"has no one column {named!r}, among {shown}: give a heading or a number")

    def columns_headed(self, text: object) -> list[int]:
        wanted = normal_name(str(text)).casefold()
        return [k for k, heading in enumerate(self.headings) if heading.text.casefold() == wanted]

    def all_headings(self) -> str:
        return listing([heading.text[:60] for heading in self.headings if heading.text], 15)

    def unused(self) -> dict[int, Heading]:
        used = {*self.fields.values(), *self.chosen_by}
        return {k: h for k, h in enumerate(self.headings) if h.text and k not in used}

    def holds_numbers(self, column: int) -> bool:
        """Whether most of what a column holds are numbers, in any unit, and not all of them 0."""
        texts = [str(x) for row in self.rows[:1000] if not is_missing(x := row.at(column))]
        found = [x for x in texts if readings(x) or (_AMOUNT.fullmatch(x) and not is_tenor(x))]
        return bool(re.search("[1-9]", "".join(found))) and 2 * len(found) >= len(texts)

    def pass_over_the_rest(self, could_be: str | None = None, but: Collection[int] = ()) -> None:
        """With a warning, unless one looks like a field that is misspelt. `could_be` is a field
        that would change the result, and that a column of numbers might hold."""
        vocabulary = self.vocabulary
        unused = {k: heading for k, heading in self.unused().items() if k not in but}
        lacking = {
            spelling: field
            for field, spellings in vocabulary.items()
            for spelling in spellings.split()[:2]
            if field not in self.fields and field not in self.options.columns and len(spelling) > 5
            if not field.endswith(("_bid", "_ask")) or field == "bid_ask"
        }
        for heading in (h for h in unused.values() if h.field(vocabulary) is None):
            near = get_close_matches(heading.key, lacking, 1, 0.85)
            like_a_tenor = re.fullmatch(r"[\d.]+( [a-z]{1,5})?", " ".join(heading.words))
            # A spreadsheet may have taken a range like 3-7 for a date.
            like_a_range = vocabulary is QUOTES and heading.text[:1].isdigit()
            if near or like_a_tenor or like_a_range:
                field = lacking[near[0]] if near else "FIELD"
                raise self.error(f"unknown column {heading.text!r}: {advice_on(heading, field)}")
        if unused:
            advice = ""
            if could_be and could_be not in (*self.fields, *self.options.columns):
                unknown = (k for k, heading in unused.items() if not heading.field(vocabulary))
                if any(map(self.holds_numbers, unknown)):
                    named = read_option("columns", {could_be: "HEADING"})
                    advice = f". If one holds the {could_be}, give {named}"
            texts = listing([heading.text for heading in unused.values()], 6)
            subject = f"columns {texts} are" if len(unused) > 1 else f"column {texts} is"
            self.warn(f"{subject} not used{advice}")

    def warn(self, text: str) -> None:
        warnings.warn(f"{self.grid.label}: {text}", stacklevel=1)

    def _shown(self, row: Row, field: str) -> str:
        text = self.text(row, field)[:60]
        in_grid = self.stacked and self.fields[field] == len(self.headings) - 1
        heading = f"column {str(row.cells[-2])!r}" if in_grid else self.heading(field)
        return f"{heading} is {repr(text) if text else 'empty'}"

    def _of_other_tables(self) -> str:
        """Advice for an error, if there seem to be headings below or apart from the table's own."""

        def known(cell: Cell) -> bool:
            heading = Heading.of(cell[:60] if isinstance(cell, str) else "")
            return not heading.tenor and any(heading.field(each) for each in (POOL, QUOTES, CURVE))

        named = "".join("x" if heading.text else " " for heading in self.headings)
        headed = sum(sum(map(known, row.cells[:50])) > 1 for row in self.grid.rows[:200])
        if self.vocabulary in (MATRIX, BOOK) or not (headed > 1 or " " in named.strip()):
            return ""
        option = read_option("cells", "A4:C20")
        return f". If it has several tables, give one's range, like {option}"

    def _unit_of_time(self, field: str) -> str:
        """That of plain numbers in a column of tenors: as its heading says, or else years."""
        words = self.headings[self.fields[field]].words
        for unit in ("years", "months", "days"):
            if unit in words or unit[:-1] in words:
                return unit[0]
        texts = (text for text in set(self.texts(field)) if re.fullmatch(_PLAIN, text))
        sizes = [float(text.replace(",", ".")) for text in texts]
        if not sizes or field == "date":
            return ""
        if max(sizes) > 50 or (max(sizes) >= 12 and not any(size % 3 for size in sizes)):
            advice = "write them like 5Y or 6M, or put the unit in the heading"
            raise self.column_error(field, f"has plain numbers that may not be years: {advice}")
        self.notes.append(f"The plain numbers in {self.heading(field)} are years.")
        return "y"

    def _dated(self, text: str, unit: str) -> str:
        """With a spreadsheet's day number as a date, and a plain number as a tenor."""
        if re.fullmatch(r"[2-7]\d{4}", text, re.ASCII):
            return str(self.grid.epoch + dt.timedelta(int(text)))
        return text.replace(",", ".") + unit if unit and re.fullmatch(_PLAIN, text) else text


def advice_on(heading: Heading, field: str = "FIELD") -> str:
    """For a column that is unknown. It names a `field` only where the heading is all but that."""
    named = read_option("columns", {field: heading.text}, f'"{field}={heading.text}"')
    ignored = read_option("ignore", [heading.text], f'"{heading.text}"')
    return f"say what it is with {named}, or leave it out with {ignored}"
