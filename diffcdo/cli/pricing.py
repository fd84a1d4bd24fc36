"""The commands `price`, `risk`, `proxy` and `bounds`, and the options for their trades."""

import dataclasses
import math
import re
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import diffcdo as dc
from diffcdo.choices import EXTRA_MEASURES, Recoveries, extra_measures
from diffcdo.cli.book_models import fitted
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import Modelling
from diffcdo.cli.output import working
from diffcdo.cli.parsing import fraction, number, one_of, one_or_each, only_with, optional_fraction
from diffcdo.cli.reports import Output, model_facts, model_plots, trade_plots
from diffcdo.errors import InputError
from diffcdo.io.files import from_percent
from diffcdo.io.plausibility import check_term
from diffcdo.market.dates import to_maturity
from diffcdo.report.page import Answer, Plot
from diffcdo.report.tables import (
    BOUNDS_TITLE,
    VALUE_TITLE,
    price_table,
    proxy_tables,
    risk_tables,
    table,
)

_STRIKES = re.compile(r"\s*(\d*\.?\d+)\s*%?\s*-\s*(\d*\.?\d+)\s*%?\s*")

Measures = Annotated[
    str, Option(help=f"More to work out: all, or any of {', '.join(EXTRA_MEASURES)}.")
]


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
            values = one_or_each(option, text, count, trades)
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


def _strikes(text: str) -> tuple[list[float], list[float]]:
    attach, detach = [], []
    for part in text.split(","):
        if (match := _STRIKES.fullmatch(part)) is None:
            raise InputError(f"--tranches has {part!r}, but takes percents like 0-3,3-7")
        lower, upper = float(match[1]), float(match[2])
        if not lower < upper <= 100:
            rule = "a detachment must be above its attachment, and at most 100"
            raise InputError(f"--tranches has {part.strip()}, but {rule}")
        attach.append(from_percent(lower))
        detach.append(from_percent(upper))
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


def price(
    inputs: Inputs,
    terms: Terms,
    modelling: Modelling,
    output: Output,
    seller: Annotated[
        str | None, Option(help="The name in POOL that sells the protection, and may default.")
    ] = None,
    cash_flows: Annotated[
        bool, Option("--cash-flows", help="Also list the expected cash flows, period by period.")
    ] = False,
) -> None:
    """Price tranches or nth-to-default baskets, of a pool or of nested pools."""
    from diffcdo.report import records

    if cash_flows and seller is not None:
        raise InputError("the cash flows are free of counterparty risk, so take no --seller")
    output.check()
    with working("Pricing"):
        pool, market, model, engine = modelling.setting(inputs)
        trades, exposures = terms.trades(pool, inputs), []
        if seller is None:
            results = records.price_records(trades, dc.price(trades, market, model, engine=engine))
        else:
            trades = _tranches(trades, "--seller")
            found = dc.counterparty_risk(trades, market, model, seller, engine=engine)
            results = records.price_records(trades, found.risk_free)
            exposures = records.counterparty_records(trades, found)
        flows = [dc.cash_flows(trades, market, model, engine=engine)] if cash_flows else []
    tables = [price_table(VALUE_TITLE, results), *flows]
    if exposures:
        tables.append(table(f"If {seller} may default, which stops both legs", exposures))
        results = [one | other for one, other in zip(results, exposures, strict=True)]
    plots = trade_plots(trades, market, model, engine)
    facts = model_facts(model, engine)
    record = {"results": results} | ({"cash_flows": flows[0].rows} if flows else {})
    output.give(record, tables, record.get("cash_flows", results), "Prices", facts, market, plots)


def proxy(
    inputs: Inputs,
    trade: Annotated[Path, Option(help="A TOML file of tranches on nested layers.")],
    modelling: Modelling,
    output: Output,
    mapping_correlation: Annotated[str, Option(help="At which the spreads are matched.")] = "0.2",
) -> None:
    """Value a CDO² or CDO³ by its risk-equivalent tranche, under a model like base correlation."""
    from diffcdo.report import records

    rho = fraction("--mapping-correlation", mapping_correlation, plain_below=1, of="correlation")
    output.check()
    with working("Mapping"):
        _, market, model, engine = modelling.setting(inputs)
        trades = _tranches(dc.read_trade(trade, series=inputs.series), "a proxy")
        found = dc.risk_equivalent_tranche(trades, market, model, correlation=rho, engine=engine)
        results = records.proxy_records(trades, found)
    overlap = partial(dc.plot.overlap, trades.pool)
    own: list[Plot] = [overlap, partial(dc.plot.deltas, found.real_risk)]
    plots = chain(own, model_plots(model))
    page = ("The risk-equivalent tranche", model_facts(model, engine), market, plots)
    output.give({"results": results}, proxy_tables(results), results, *page)


def risk(
    inputs: Inputs,
    terms: Terms,
    modelling: Modelling,
    output: Output,
    quotes: Annotated[
        Path | None,
        Option(
            help="Quotes to fit base correlation to, instead of --model. Adds the risk to each."
        ),
    ] = None,
    measures: Measures = "",
    top: Annotated[int, Option(min=1, help="Names in each table. JSON has them all.")] = 5,
) -> None:
    """Show the sensitivities of trades to every name and to correlation."""
    from diffcdo.report import records

    measures_in(measures)
    modelling.require_one_model(quotes=quotes)
    output.check()
    with working("Differentiating"):
        fit = None if quotes is None else fitted(inputs, modelling, quotes)
        if fit is None:
            pool, market, model, engine = modelling.setting(inputs)
        else:
            pool, market, model, engine = fit.quotes.pool, fit.market, fit.model, fit.engine
        trades = terms.trades(pool, inputs)
        prices = records.price_records(trades, dc.price(trades, market, model, engine=engine))
        greeks = dc.greeks(trades, market, fit or model, engine=engine)
        extras = measures_in(measures, gamma=greeks._has_gamma)
        risks = records.risk_records(trades, market, model, greeks, extras)
        if fit is not None:
            by_quote = records.quote_risk_records(fit.quotes, greeks)
            risks = [row | {"quotes": rows} for row, rows in zip(risks, by_quote, strict=True)]
    results = [one | other for one, other in zip(prices, risks, strict=True)]
    tables = [price_table(VALUE_TITLE, prices), *risk_tables(risks, top)]
    plots = trade_plots(trades, market, model, engine, greeks)
    by_name, facts = records.by_trade_and_name(risks), model_facts(model, engine)
    page = ("Risk", facts, market, plots)
    output.give({"results": results}, tables, by_name, *page, answer=Answer(tables=2))


def _tranches(trades: "dc.Tranche | dc.NthToDefault", user: str) -> "dc.Tranche":
    if not isinstance(trades, dc.Tranche):
        raise InputError(f"{user} needs tranches, not baskets")
    return trades


def measures_in(text: str, *, gamma: bool = True) -> list[str]:
    """With no `gamma`, "all" leaves that out."""
    words = [part.strip() for part in text.split(",") if part.strip()]
    found = extra_measures(words, "--measures")
    return [x for x in found if x != "gamma" or gamma or "all" not in words]


def bounds(
    inputs: Inputs,
    quotes: Annotated[Path, Argument(metavar="QUOTES", help="Index tranche quotes.")],
    terms: Terms,
    output: Output,
    recoveries: Annotated[
        Recoveries, Option(help="Any that keep each name's expected loss, or fixed at the pool's.")
    ] = "any",
    tolerance_bp: Annotated[
        float | None, Option(help="By how much each quote may be missed, instead of any bid-ask.")
    ] = None,
) -> None:
    """Show the range of tranches' values over all the loss processes that fit the quotes."""
    from diffcdo.report import records

    if tolerance_bp is not None and not 0 <= tolerance_bp < 1e4:
        raise InputError(f"--tolerance-bp is {tolerance_bp:g}, but must be from 0 to below 10000")
    output.check()
    with working("Bounding"):
        pool, market = inputs.read()
        quoted, trades = inputs.quotes(quotes, pool, market), terms.trades(pool, inputs)
        trades = _tranches(trades, "bounds")
        tolerance = None if tolerance_bp is None else tolerance_bp / 1e4
        found = dc.price_bounds(trades, quoted, market, recoveries=recoveries, tolerance=tolerance)
        results = records.bounds_records(trades, found)
    tables, facts = [table(BOUNDS_TITLE, results)], {"recoveries": recoveries}
    output.give({"results": results}, tables, results, "Price bounds", facts, market, [])
