"""Options that several commands share, in groups, and what they are read as."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import diffcdo as dc
from diffcdo.cli.parsing import fraction, one_of
from diffcdo.io.pools import Cells
from diffcdo.market.dates import Conventions, to_date

Json = Annotated[bool, Option("--json", help="Print one JSON object instead of tables.")]
Maturity = Annotated[str, Option(help="A tenor like 5Y, or a date.")]


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: with each group of options spelt out in its signature."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**options: Any) -> None:
        for name, group in groups.items():
            options[name] = group(**{field: options.pop(field) for field in members[name]})
        command(**options)

    flat = [q for p in own for q in (members[p.name].values() if p.name in groups else [p])]
    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Discounting:
    date: Annotated[str, Option(help="The valuation date, like 2025-11-19.")]
    rate: Annotated[
        str | None, Option(help="A flat, continuously compounded rate, like 3.35%.")
    ] = None
    curve: Annotated[
        Path | None, Option(help="A file of discount factors or rates, instead of --rate.")
    ] = None

    def discount(self) -> dc.DiscountCurve:
        today = to_date(self.date, "--date")
        one_of(rate=self.rate, curve=self.curve)
        if self.curve is None:
            return dc.DiscountCurve.flat(fraction("--rate", str(self.rate), plain_below=0.25))
        return dc.read_discount_curve(self.curve, date=today)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Inputs(Discounting):
    pool: Annotated[
        Path, Argument(metavar="POOL", help="Names, recoveries, and CDS quotes or hazards.")
    ]
    conventions: Annotated[
        Conventions | None, Option(help="Dates and legs. By default market, or a saved model's.")
    ] = None
    quoted_as: Annotated[
        Cells | None, Option(help="What the pool's tenor columns hold, if it has coupons.")
    ] = None
    best_fit: Annotated[
        bool, Option("--best-fit", help="Come nearest to CDS quotes that no curve can match.")
    ] = False

    def read(self, usual: Conventions = "market") -> tuple[dc.Pool, dc.Market]:
        discount = self.discount()
        return dc.read_pool(self.pool), dc.read_market(
            self.pool,
            discount,
            date=self.date,
            conventions=self.conventions or usual,
            quoted_as=self.quoted_as,
            best_fit=self.best_fit,
        )
