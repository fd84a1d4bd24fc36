"""The command `book`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import diffcdo as dc
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import Modelling
from diffcdo.cli.output import working
from diffcdo.cli.reports import Output, model_facts, model_plots
from diffcdo.cli.volatilities import Volatilities, VolatilityOf, volatilities, with_volatility_of
from diffcdo.errors import InputError
from diffcdo.report.page import Answer, Plot


def book(
    inputs: Inputs,
    trades: Annotated[Path, Argument(metavar="TRADES", help="A TOML file of trades with ids.")],
    modelling: Modelling,
    output: Output,
    volatility: Volatilities = None,
    volatility_of: VolatilityOf = None,
    risk: Annotated[bool, Option(help="Whether to work out CS01 and correlation risk.")] = True,
    scheduler: Annotated[
        str | None, Option(help="A Dask scheduler's address. By default DIFFCDO_SCHEDULER, if set.")
    ] = None,
    top: Annotated[int, Option(min=1, help="Names in the table. JSON has them all.")] = 10,
) -> None:
    """Value a book of mixed trades, with its risk by trade and netted by name."""
    from diffcdo.books.markings import marked
    from diffcdo.books.valuation import book_valuation
    from diffcdo.report.book_records import book_record, book_tables

    output.check()
    with working("Pricing the book") as advance:
        held = with_volatility_of(dc.read_book(trades, series=inputs.series), volatility_of)
        marks = volatilities("--volatility", volatility, volatility_of, held, inputs)
        held = held.at_volatility(marks)
        _, market, model, engine = modelling.any_setting(inputs)

        def progress(done: int) -> None:
            advance(f"{done:,} of {len(held.ids):,} trades are done")

        result = book_valuation(
            marked(held, market, model, engine), market, risk, scheduler, progress
        )
        record = book_record(held, result)
    page = ("A book", model_facts(model, engine), market, _plots(result, market, model))
    output.give(record, book_tables(record, top), record["results"], *page, answer=Answer(tables=2))
    require_every_trade(result, "priced")


def _plots(result: "dc.BookValuation", market: "dc.Market", model: Any) -> Iterator[Plot]:
    from diffcdo.plot.trades import largest_deltas

    if result.cs01 is not None:
        net = np.asarray(result.cs01).sum((0, 2))
        yield partial(largest_deltas, "The book", market.names, net, None, top=20)
    yield from () if model is None else model_plots(model)


def require_every_trade(result: Any, done: str) -> None:
    from diffcdo.books.valuation import error_list

    if errors := result.errors:
        count = f"{len(errors):,} of {len(errors) + len(result.ids):,}"
        raise InputError(error_list(f"{count} trades could not be {done}", errors))
