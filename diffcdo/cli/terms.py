"""The options that describe trades."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import diffcdo as dc
from diffcdo.cli.groups import Inputs
from diffcdo.cli.parsing import number, one_of, only_with, optional_fraction, strikes
from diffcdo.errors import InputError
from diffcdo.io.files import from_percent
from diffcdo.io.plausibility import check_term
from diffcdo.market.dates import to_maturity


@dataclasses.dataclass(frozen=True, kw_only=True)
class Terms:
    trade: Annotated[
        Path | None,
        Option(help="A TOML file of trades on any structure, instead of all these terms."),
    ] = None
    maturity: Annotated[str | None, Option(help="A tenor like 5Y, or a date.")] = None
    start: Annotated[
        str | None, Option(help="A tenor or a date, for tranches that start forward.")
    ] = None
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

    def trades(self, pool: "dc.Pool", inputs: Inputs) -> "dc.Tranche | dc.NthToDefault":
        if self.trade is not None:
            if self != Terms(trade=self.trade):
                problem = "holds all the terms, so give no others with --trade"
                raise InputError(f"{self.trade} {problem}")
            return dc.read_trade(self.trade, series=inputs.series)
        if self.maturity is None:
            raise InputError("give --maturity, or else --trade")
        one_of(tranches=self.tranches, nth=self.nth)
        end = to_maturity(self.maturity, "--maturity", inputs.date_order)
        if self.nth is None:
            attach, detach = _strikes(str(self.tranches))
            terms = self._terms(len(attach), "tranches")
            if self.start is not None:
                terms["start"] = to_maturity(self.start, "--start", inputs.date_order)
            return dc.Tranche(pool, attach, detach, end, **terms, series=inputs.series)
        only_with("--tranches", False, series=inputs.series, start=self.start)
        ranks = _ranks(self.nth, len(pool.notionals))
        return dc.NthToDefault(pool, ranks, end, **self._terms(len(ranks), "baskets"))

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
        coupon = [c / 1e4 for c in each("--coupon-bp", self.coupon_bp, 0, 40000)]
        check_term(f"--coupon-bp is {self.coupon_bp}", "coupon", coupon)
        upfront = [from_percent(u) for u in each("--upfront-pct", self.upfront_pct, -100, math.inf)]
        check_term(f"--upfront-pct is {self.upfront_pct}", "upfront", upfront)
        notional = each("--notional", self.notional, -math.inf, math.inf)
        fixed = optional_fraction(
            "--fixed-recovery", self.fixed_recovery, plain_below=1, of="recovery"
        )
        return {"coupon": coupon, "upfront": upfront, "notional": notional, "fixed_recovery": fixed}


def _strikes(text: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    attach, detach = zip(*map(strikes, text.split(",")), strict=True)
    if max(detach) < 0.01 and "%" not in text:
        advice = "write 0-3 for 0 to 0.03, or add a % if these strikes are meant"
        raise InputError(f"--tranches is {text!r}, but is in percent: {advice}")
    if "%" not in text:
        check_term(f"--tranches has a detachment of {100 * min(detach):g}", "strike", [min(detach)])
    return attach, detach


def _ranks(text: str, most: int) -> list[int]:
    ranks = [number("--nth", part) for part in text.split(",")]
    if not all(rank.is_integer() and 1 <= rank <= most for rank in ranks):
        rule = f"takes whole numbers from 1 to the pool's size, {most}"
        raise InputError(f"--nth is {text}, but {rule}")
    return list(map(int, ranks))
