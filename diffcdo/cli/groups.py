"""Options that several commands share, in groups, and what they are read as."""

import dataclasses
import datetime as dt
import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import diffcdo as dc
from diffcdo.choices import Precision
from diffcdo.cli.parsing import fraction, one_of
from diffcdo.cli.reading import PoolReading, Reading
from diffcdo.errors import InputError
from diffcdo.market.dates import Conventions, to_date
from diffcdo.market.series import require_started

if TYPE_CHECKING:
    from diffcdo.io.pool_rows import PoolRows

GIVEN: ContextVar[dict[str, Any]] = ContextVar("the options that are not at their defaults")
PrecisionOption = Annotated[
    Precision | None, Option(help="By default float64, or on a TPU float32.")
]
Maturity = Annotated[str, Option(help="A tenor like 5Y, or a date.")]


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: with each group of options spelt out in its signature."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)
    }
    members = {k: inspect.signature(x, eval_str=True).parameters for k, x in groups.items()}

    @functools.wraps(command)
    def run(**options: Any) -> None:
        GIVEN.set({k: x for k, x in options.items() if x != defaults[k]})
        for name, group in groups.items():
            options[name] = group(**{field: options.pop(field) for field in members[name]})
        command(**options)

    flat = [q for p in own for q in (members[p.name].values() if p.name in groups else [p])]
    defaults = {p.name: p.default for p in flat}
    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Discounting(Reading):
    date: Annotated[str, Option(help="The valuation date, like 2025-11-19.")]
    rate: Annotated[
        str | None, Option(help="A flat, continuously compounded rate, like 3.35%.")
    ] = None
    curve: Annotated[
        Path | None, Option(help="A file of discount factors or rates, instead of --rate.")
    ] = None
    precision: PrecisionOption = None

    @property
    def today(self) -> dt.date:
        return to_date(self.date, "--date", self.date_order)

    def discount(self) -> "dc.DiscountCurve":
        one_of(rate=self.rate, curve=self.curve)
        require_started(self.series, self.today)
        if self.curve is None:
            return self.flat_curve()
        terms = {"date": self.today, "currency": self.currency, "options": self.options()}
        return dc.read_discount_curve(self.curve, **terms)  # type: ignore[arg-type]

    def flat_curve(self) -> "dc.DiscountCurve":
        rate = fraction("--rate", str(self.rate), plain_below=0.25, of="rate")
        return dc.DiscountCurve.flat(rate, currency=self.currency)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Inputs(PoolReading, Discounting):
    pool: Annotated[
        Path, Argument(metavar="POOL", help="Names, recoveries, and CDS quotes or hazards.")
    ]
    conventions: Annotated[
        Conventions | None, Option(help="Dates and legs. By default market, or a saved model's.")
    ] = None
    best_fit: Annotated[
        bool, Option("--best-fit", help="Come nearest to CDS quotes that no curve can match.")
    ] = False

    def read(self, usual: Conventions = "market") -> "tuple[dc.Pool, dc.Market]":
        from diffcdo.io.pools import market_of, pool_of

        discount, rows = self.discount(), self.pool_rows()
        terms = (self.today, self.conventions or usual, self.quoted_as, self.best_fit)
        return pool_of(rows), market_of(rows, discount, *terms)

    def pool_rows(self) -> "PoolRows":
        from diffcdo.io.pool_rows import pool_rows

        return pool_rows(self.pool, self.pool_options(), self.today)

    def later_options(self) -> "dc.ReadOptions":
        """For the files after the first, which has the sheet and the range."""
        return dataclasses.replace(self.pool_options(), sheet=None, cells=None)

    def book_options(self) -> "dc.ReadOptions":
        """For a table of trades, and for the pools that it names by their files."""
        options = self.options(tier=self.tier)
        return dataclasses.replace(options, as_of=options.as_of or self.today)

    def targets(
        self, path: Path, pool: "dc.Pool", market: "dc.Market"
    ) -> "dc.TrancheQuotes | dc.ExpectedLosses":
        """From the last file that a command reads."""
        from diffcdo.io.quotes import quotes_table, targets_in

        found = targets_in(quotes_table(path, self.later_options(), self.today), pool, market)
        self.check_all_used()
        return found

    def quotes(self, path: Path, pool: "dc.Pool", market: "dc.Market") -> "dc.TrancheQuotes":
        quotes = self.targets(path, pool, market)
        if not isinstance(quotes, dc.TrancheQuotes):
            raise InputError(f"{path} holds expected losses, but this needs quotes")
        return quotes
