"""Options that several commands share, in groups, and what they are read as."""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import diffcdo as dc
from diffcdo.checks import InputError
from diffcdo.cli.parsing import fraction, number, one_of, strikes
from diffcdo.io.pools import Cells
from diffcdo.io.table import from_percent
from diffcdo.market.dates import Conventions, to_date, to_maturity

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Terms:
    maturity: Maturity
    tranches: Annotated[str | None, Option(help="Strikes in percent, like 0-3,3-7.")] = None
    nth: Annotated[
        str | None, Option(help="Nth-to-default baskets, like 1,2,3, instead of --tranches.")
    ] = None
    coupon_bp: Annotated[
        str, Option(help="The running coupon: one for all, or one for each trade.")
    ] = "0"
    upfront_pct: Annotated[
        str, Option(help="The upfront paid: one for all, or one for each trade.")
    ] = "0"
    notional: Annotated[
        str, Option(help="Each trade's notional; negative for protection sold.")
    ] = "1"
    fixed_recovery: Annotated[
        str | None, Option(help="The recovery that the contract pays on every name, like 0.4.")
    ] = None

    @property
    def plain(self) -> bool:
        return self.nth is None

    def trades(self, pool: dc.Pool) -> dc.Tranche | dc.NthToDefault:
        one_of(tranches=self.tranches, nth=self.nth)
        if self.nth is None:
            attach, detach = _strikes(str(self.tranches))
            return dc.Tranche(pool, attach, detach, **self._terms(len(attach), "tranches"))
        ranks = _ranks(self.nth, len(pool.notionals))
        return dc.NthToDefault(pool, ranks, **self._terms(len(ranks), "baskets"))

    def _terms(self, count: int, trades: str) -> dict[str, Any]:
        def each(option: str, text: str, least: float, most: float) -> list[float]:
            values = [number(option, part) for part in text.split(",")]
            if len(values) not in (1, count):
                raise InputError(f"{option} has {len(values)} values, for {count} {trades}")
            if not all(least <= value <= most for value in values):
                raise InputError(f"{option} is {text}, but must be from {least:g} to {most:g}")
            return values

        if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d*)?", self.notional):
            raise InputError(
                f"--notional is {self.notional}: leave out the thousands separators, or for a "
                "list, put a space after each comma"
            )
        fixed = self.fixed_recovery
        return {
            "maturity": to_maturity(self.maturity, "--maturity"),
            "coupon": [c / 1e4 for c in each("--coupon-bp", self.coupon_bp, 0, 40000)],
            "upfront": [
                from_percent(u) for u in each("--upfront-pct", self.upfront_pct, -100, 100)
            ],
            "notional": each("--notional", self.notional, -math.inf, math.inf),
            "fixed_recovery": None
            if fixed is None
            else fraction("--fixed-recovery", fixed, plain_below=1),
        }


def _strikes(text: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    attach, detach = zip(*map(strikes, text.split(",")), strict=True)
    if max(detach) < 0.01 and "%" not in text:
        raise InputError(
            f"--tranches is {text!r}, but is in percent: write 0-3 for 0 to 0.03, or add a % if "
            "these strikes are meant"
        )
    return attach, detach


def _ranks(text: str, most: int) -> list[int]:
    ranks = [number("--nth", part) for part in text.split(",")]
    if not all(rank.is_integer() and 1 <= rank <= most for rank in ranks):
        raise InputError(
            f"--nth is {text}, but takes whole numbers from 1 to the pool's size, {most}"
        )
    return list(map(int, ranks))
