"""The options that say how files are read, and the command `check`."""

import dataclasses
import functools
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import diffcdo as dc
from diffcdo.choices import Cells, Currency, Holds, Mark, RatesOf
from diffcdo.cli.output import Json, put, show
from diffcdo.cli.parsing import optional_fraction
from diffcdo.errors import InputError
from diffcdo.market.dates import DateOrder, to_date, to_maturity
from diffcdo.report.results import ResultTable
from diffcdo.wording import flag_of, printable

_option = functools.partial(Option, rich_help_panel="Reading files")
QuotedAs = Annotated[Cells | None, _option(help="What the pool's tenors hold, if it has coupons.")]
DecimalMark = Annotated[Mark | None, _option(help="The decimal mark, for numbers like 1,234.")]
_SHOWN = 8
_COLUMN_KEYS = ("heading", "read_as", "unit")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    column: Annotated[
        list[str] | None,
        _option(help="FIELD=HEADING or FIELD=NUMBER, like name=Issuer or 5Y=3. FIELD= is none."),
    ] = None
    unit: Annotated[
        list[str] | None, _option(help="Like spread=bp, recovery=% or rate=fraction.")
    ] = None
    instrument: Annotated[RatesOf | None, _option(help="What a curve's rates are of.")] = None
    ignore: Annotated[
        list[str] | None, _option(help="A column's heading, or a row's name, to leave out.")
    ] = None
    as_of: Annotated[
        str | None, _option(help="The date whose rows to keep. By default the valuation date.")
    ] = None
    where: Annotated[
        list[str] | None,
        _option(help="HEADING=VALUE: the rows to keep, in each file with that heading."),
    ] = None
    date_order: Annotated[DateOrder | None, _option(help="For dates like 01/02/2025.")] = None
    decimal: DecimalMark = None
    encoding: Annotated[str | None, _option(help="A code page. By default cp1252.")] = None
    currency: Annotated[
        Currency | None,
        Option(case_sensitive=False, help="Its standard rate conventions, and its holidays."),
    ] = None
    series: Annotated[
        str | None, Option(help="Like CDX.NA.IG.45, for an index's maturities and recovery.")
    ] = None

    def options(self, **more: Any) -> "dc.ReadOptions":
        return dc.ReadOptions(
            columns=pairs("--column", self.column),
            units=pairs("--unit", self.unit),
            instrument=self.instrument,
            as_of=None if self.as_of is None else to_date(self.as_of, "--as-of", self.date_order),
            date_order=self.date_order,
            decimal=self.decimal,
            encoding=self.encoding,
            where=pairs("--where", self.where),
            series=self.series,
            ignore=self.ignore or (),
            **more,
        )

    def check_all_used(self) -> None:
        """Once the command has read all its files."""
        from diffcdo.io.options import USED

        if (used := USED.get()) is None:
            return
        for heading in (x for x in pairs("--where", self.where) if ("where", x) not in used):
            raise InputError(f"--where names the heading {heading!r}, but no file has it")
        keyed = {"columns": pairs("--column", self.column), "units": pairs("--unit", self.unit)}
        idle = [
            f"--{name[:-1]} {key}={value}"
            for name, given in keyed.items()
            for key, value in given.items()
            if (name, key) not in used
        ]
        for name in ("as_of", "instrument", "quote_coupon", "index_coupon"):
            if getattr(self, name, None) is not None and (name, "") not in used:
                idle.append(flag_of(name))
        for name in ("ignore", "keep"):
            listed = getattr(self, name, None) or ()
            idle += [f"--{name} {each!r}" for each in listed if (name, each) not in used]
        for option in idle:
            warnings.warn(f"{option} is not used, since no file has a place for it", stacklevel=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PoolReading(Reading):
    sheet: Annotated[
        str | None, _option(help="Of the first file. For any other, write book.xlsx#SHEET.")
    ] = None
    cells: Annotated[
        str | None, _option(help="A range of the first file, like A4:C20. Or book.xlsx#A4:C20.")
    ] = None
    recovery: Annotated[str | None, _option(help="For names that have none, like 40%.")] = None
    tenor: Annotated[
        str | None, _option(help="Of a pool's one column of spreads, or the horizon of its PDs.")
    ] = None
    keep: Annotated[
        list[str] | None, _option(help="A name that is a credit, though it looks like a total.")
    ] = None
    tier: Annotated[str | None, _option(help="The seniority whose rows to keep.")] = None
    skip_unquoted: Annotated[
        bool, _option("--skip-unquoted", help="Leave out names that have no quote.")
    ] = False
    quote_coupon: Annotated[
        str | None, _option(help="The running spread of tranche upfronts, like 100bp.")
    ] = None
    index_coupon: Annotated[
        str | None, _option(help="The index's coupon, if its spread is a quoted spread.")
    ] = None
    quoted_as: QuotedAs = None

    def pool_options(self) -> "dc.ReadOptions":
        """For the first file, which has the sheet."""
        tenor = self.tenor
        coupon = functools.partial(optional_fraction, plain_below=0.2, of="coupon")
        return self.options(
            sheet=self.sheet,
            recovery=optional_fraction("--recovery", self.recovery, plain_below=1, of="recovery"),
            tenor=None if tenor is None else to_maturity(tenor, "--tenor", self.date_order),
            tier=self.tier,
            keep=self.keep or (),
            cells=self.cells,
            skip_unquoted=self.skip_unquoted,
            quote_coupon=coupon("--quote-coupon", self.quote_coupon),
            index_coupon=coupon("--index-coupon", self.index_coupon),
        )


def pairs(option: str, given: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in given or []:
        key, sign, value = map(str.strip, text.partition("="))
        key = key.lower() if key.isalpha() and option != "--where" else key  # as for PD
        if not (key and sign) or found.setdefault(key, value) != value:
            rule = "must be like KEY=VALUE, with each key once"
            raise InputError(f"{option} is {text!r}, but {rule}")
    return found


def check(
    file: Annotated[Path, Argument(metavar="FILE", help="Any table that diffcdo reads.")],
    reading: PoolReading,
    holds: Annotated[Holds | None, Option(help="By default, what its headings suggest.")] = None,
    date: Annotated[str | None, Option(help="The valuation date, which a curve needs.")] = None,
    as_json: Json = False,
) -> None:
    """Show how a file is read: its columns, their units, and its rows."""
    from diffcdo.io.inspection import inspected

    today = None if date is None else to_date(date, "--date", reading.date_order)
    found = inspected(
        file, holds, reading.pool_options(), today, reading.quoted_as, reading.currency
    )
    reading.check_all_used()
    rows, used = found["rows"], [column for column in found["columns"] if column["read_as"]]
    if not as_json:
        lines = [f"{file}: {found['holds']}, {len(rows):,} rows.", *found["notes"], ""]
        put("\n".join(map(printable, lines)) + "\n")
    keys = tuple(dict.fromkeys(key for row in rows for key in row))
    shown = [
        {k: x[:_SHOWN] if isinstance(x, list) else x for k, x in row.items()}
        for row in rows[:_SHOWN]
    ]
    columns = ResultTable("Columns that are used", used[: 3 * _SHOWN], _COLUMN_KEYS)
    title = f"The first {len(shown)} rows, as read; --json has them all"
    show(found, [columns, ResultTable(title, shown, keys)], as_json=as_json)
