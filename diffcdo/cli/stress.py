"""The command `stress`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import diffcdo as dc
from diffcdo.cli.book_models import BookModels
from diffcdo.cli.books import (
    Scheduler,
    Tags,
    Trades,
    marked_book,
    marking_facts,
    require_every_trade,
    require_tags,
)
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import Modelling
from diffcdo.cli.output import working
from diffcdo.cli.parsing import fraction, number
from diffcdo.cli.reports import Output, Workbook
from diffcdo.cli.volatilities import Volatilities, VolatilityOf
from diffcdo.errors import InputError
from diffcdo.report.page import Answer

_option = partial(Option, rich_help_panel="The shocks. Every combination of them is priced")


def stress(
    inputs: Inputs,
    trades: Trades,
    modelling: Modelling,
    models: BookModels,
    output: Output,
    workbook: Workbook = None,
    bp: Annotated[str | None, _option(help="Added to every spread, like -25,0,50.")] = None,
    proportion: Annotated[
        str | None, _option(help="Of every spread, and added to it, like -20%,50%.")
    ] = None,
    correlation_shift: Annotated[
        str | None, _option(help="Added to every correlation, like -0.1,0,0.1.")
    ] = None,
    defaults: Annotated[
        str | None, _option(help="How many of the book's widest names default, like 0,1,2.")
    ] = None,
    scenarios: Annotated[Path | None, _option(help="A TOML file of named scenarios.")] = None,
    volatility: Volatilities = None,
    volatility_of: VolatilityOf = None,
    by: Tags = None,
    scheduler: Scheduler = None,
) -> None:
    """Find a book's P&L on a grid of shocks, or in named scenarios."""
    from diffcdo.books.markings import marked
    from diffcdo.books.valuation import error_list
    from diffcdo.io.scenarios import read_scenarios
    from diffcdo.report.stress_records import stress_record, stress_tables
    from diffcdo.shocks.scenario import warn_of_adjustments
    from diffcdo.shocks.stress import stressed

    small = partial(fraction, plain_below=1)
    given = {
        "bp": _each("--bp", bp, number),
        "proportion": _each("--proportion", proportion, small),
        "correlation": _each("--correlation-shift", correlation_shift, small),
        "defaults": _each("--defaults", defaults, _count),
        "scenarios": scenarios and read_scenarios(scenarios),
    }
    if not any(given.values()):
        flags = "--bp, --proportion, --correlation-shift, --defaults or --scenarios"
        raise InputError(f"give some shocks: {flags}")
    models.check(modelling)
    output.check(workbook=workbook)
    with working("Pricing the scenarios") as advance:
        held = marked_book(trades, inputs, volatility, volatility_of)
        require_tags(held, tags := list(dict.fromkeys(by or ())))
        market, model, engine = models.setting(inputs, modelling, held)
        own = marked(held, market, model, engine)
        found = stressed(
            own, market, given, scheduler, lambda k: advance(f"{k:,} scenarios are done")
        )
        record = stress_record(found, held, tags)
    warn_of_adjustments(found.adjusted)
    page = ("A stress test", marking_facts(own), market, [partial(dc.plot.heat_map, found)])
    tables, answer = stress_tables(found, record, tags), Answer(tables=1 + len(tags))
    output.give(record, tables, record["results"], *page, answer=answer, workbook=workbook)
    require_every_trade(found, "priced")
    if found.failures:
        raise InputError(error_list("some trades have no P&L in some scenarios", found.failures))


def _each(option: str, text: str | None, read: Any) -> list[Any] | None:
    return None if text is None else [read(option, part) for part in text.split(",")]


def _count(option: str, text: str) -> int:
    if not text.strip().isdecimal():
        raise InputError(f"{option} has {text!r}, but must have counts of names, like 0,1,2")
    return int(text)
