"""The command `demo`: the main job, on the inputs that ship in the package."""

import dataclasses
from functools import partial
from importlib.resources import as_file, files
from pathlib import Path
from typing import Annotated

from typer import Option

import diffcdo as dc
from diffcdo.cli.groups import Inputs, PrecisionOption
from diffcdo.cli.output import Json, show, working
from diffcdo.cli.reports import Output, write_report
from diffcdo.report.page import Answer, Plot
from diffcdo.report.tables import fit_tables, price_table, risk_tables

_ABOUT = (
    "iTraxx Europe Series 8 on 14 March 2008, with the quotes in Peng and Kou (2008), Table 2.\n"
    "The pool is a stand-in: 125 made-up names, since the paper does not print the real ones."
)
_END = "2012-12-20"


def demo(
    report: Annotated[
        Path | None,
        Option(help="Also fit the Gaussian copula, DIC and CS, and compare them on this web page."),
    ] = None,
    as_json: Json = False,
    precision: PrecisionOption = None,
) -> None:
    """Calibrate, price and show the largest risks, on inputs that ship with diffcdo."""
    from diffcdo.report import fit_records, records

    Output(report=report).check()
    data = files("diffcdo") / "data"
    with as_file(data / "stand-in-pool.csv") as path:
        pool, market = Inputs(pool=path, date="2008-03-14", rate="4%").read("mid-period")
    with as_file(data / "itraxx-s8-quotes.csv") as path:
        quotes = dc.read_tranche_quotes(path, pool)
    if not as_json:
        print(_ABOUT, end="\n\n")

    with working("Calibrating"):
        fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
        record = fit_records.fit_record(fit)
    trades = dc.Tranche(pool, [0, 0.05], [0.05, 0.1], _END, coupon=0.05, notional=1e7)
    with working("Pricing and differentiating"):
        prices = records.price_records(trades, dc.price(trades, fit.market, fit.model))
        greeks = dc.greeks(trades, fit.market, fit.model)
        risks = records.risk_records(trades, fit.market, fit.model, greeks, extras=[])

    title = "Two bespoke tranches of the stand-in pool: 10 million each, at 500 bp"
    results = [one | other for one, other in zip(prices, risks, strict=True)]
    tables = [*fit_tables(record), price_table(title, prices), *risk_tables(risks, top=5)]
    show({"about": _ABOUT, **record, "results": results}, tables, as_json=as_json)
    if report is None:
        return
    from diffcdo.cli import demo_report

    fits = demo_report.rival_fits(quotes, market)
    facts = {
        "quotes": _ABOUT,
        "discounting": "4%, flat and continuously compounded",
        "the three models": "each with the markdown recovery, from its default start, and with the "
        "loss in each scenario taken as normal",
        "base correlation": "with fixed recoveries, by the exact engine",
    }
    plots: list[Plot] = [
        *demo_report.comparison_plots(fits),
        partial(dc.plot.skew, fit.model),
        partial(dc.plot.deltas, greeks, 1),
    ]
    retitled = [dataclasses.replace(x, title=f"Base correlation. {x.title}") for x in tables[:4]]
    tables = [*demo_report.comparison_tables(fits), *retitled]
    answer = Answer(demo_report.verdict(fits))
    write_report(report, tables, "Three models on the same quotes", facts, market, plots, answer)
