"""The commands `price` and `risk`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import diffcdo as dc
from diffcdo.checks import InputError
from diffcdo.cli.fitting import require_fit
from diffcdo.cli.groups import Inputs, Json, Terms
from diffcdo.cli.modelling import Modelling, Setting
from diffcdo.cli.output import show, working
from diffcdo.report import records
from diffcdo.report.tables import price_table, risk_tables

_TITLE = "Value to the protection buyer"


def price(inputs: Inputs, terms: Terms, modelling: Modelling, as_json: Json = False) -> None:
    """Price tranches of a pool, or nth-to-default baskets."""
    with working("Pricing"):
        pool, market, model, engine = modelling.setting(inputs, plain=terms.plain)
        trades = terms.trades(pool)
        results = records.price_records(trades, dc.price(trades, market, model, engine=engine))
    show({"results": results}, [price_table(_TITLE, results)], as_json=as_json)


def risk(
    inputs: Inputs,
    terms: Terms,
    modelling: Modelling,
    quotes: Annotated[
        Path | None,
        Option(
            help="Quotes to fit base correlation to, instead of --model. Adds the risk to each."
        ),
    ] = None,
    measures: Annotated[
        str, Option(help=f"More to work out: all, or any of {', '.join(records.EXTRA_MEASURES)}.")
    ] = "",
    top: Annotated[int, Option(min=1, help="Names in each table. JSON has them all.")] = 5,
    as_json: Json = False,
) -> None:
    """Show the sensitivities of trades to every name and to correlation."""
    _measures(measures, simulated=False)
    modelling.require_one_model(quotes=quotes)
    with working("Differentiating"):
        fit = None if quotes is None else _fitted(inputs, modelling, quotes)
        pool, market, model, engine = (
            modelling.setting(inputs, plain=terms.plain)
            if fit is None
            else Setting(fit.quotes.pool, fit.market, fit.model, fit.engine)
        )
        trades = terms.trades(pool)
        prices = records.price_records(trades, dc.price(trades, market, model, engine=engine))
        greeks = dc.greeks(trades, market, fit or model, engine=engine)
        extras = _measures(measures, simulated=greeks.standard_error is not None)
        risks = records.risk_records(trades, market, model, greeks, extras)
        if fit is not None:
            by_quote = records.quote_risk_records(fit.quotes, greeks)
            risks = [row | {"quotes": rows} for row, rows in zip(risks, by_quote, strict=True)]
    results = [one | other for one, other in zip(prices, risks, strict=True)]
    tables = [price_table(_TITLE, prices), *risk_tables(risks, top)]
    show({"results": results}, tables, as_json=as_json)


def _fitted(inputs: Inputs, modelling: Modelling, quotes: Path) -> dc.Fit:
    modelling.check()
    (pool, market), kind = inputs.read(), dc.BaseCorrelation(recovery=modelling.recovery())
    quoted = dc.read_tranche_quotes(quotes, pool)
    fit = dc.calibrate(kind, quoted, market, engine=modelling.chosen_engine())
    require_fit(bool(fit.converged), fit.message)
    return fit


def _measures(text: str, *, simulated: bool) -> list[str]:
    measures = [part.strip() for part in text.split(",") if part.strip()]
    for measure in measures:
        if measure not in ("all", *records.EXTRA_MEASURES):
            choices = ", ".join(records.EXTRA_MEASURES)
            raise InputError(f"--measures has {measure!r}, but takes all, or any of {choices}")
    every = [each for each in records.EXTRA_MEASURES if each != "gamma" or not simulated]
    return every if "all" in measures else measures
