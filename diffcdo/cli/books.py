"""The command `book`, and the options that the commands on books share."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import diffcdo as dc
from diffcdo.choices import Underlying
from diffcdo.cli.book_models import BookModels
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import Modelling
from diffcdo.cli.output import working
from diffcdo.cli.pricing import Measures, measures_in
from diffcdo.cli.reports import Output, Workbook, model_facts, model_plots
from diffcdo.cli.volatilities import Volatilities, VolatilityOf, volatilities, with_volatility_of
from diffcdo.errors import InputError
from diffcdo.report.page import Answer, Plot

Trades = Annotated[
    Path, Argument(metavar="TRADES", help="A table with a row for each trade, or a TOML file.")
]
Tags = Annotated[list[str] | None, Option(help="A tag to group the trades by. Repeat it for more.")]
Scheduler = Annotated[
    str | None, Option(help="A Dask scheduler's address. By default DIFFCDO_SCHEDULER, if set.")
]


def book(
    inputs: Inputs,
    trades: Trades,
    modelling: Modelling,
    models: BookModels,
    output: Output,
    workbook: Workbook = None,
    volatility: Volatilities = None,
    volatility_of: VolatilityOf = None,
    risk: Annotated[bool, Option(help="Whether to work out CS01 and correlation risk.")] = True,
    measures: Measures = "",
    by: Tags = None,
    scheduler: Scheduler = None,
    top: Annotated[int, Option(min=1, help="Names in the table. JSON has them all.")] = 10,
) -> None:
    """Value a book of mixed trades, with its risk by trade and netted."""
    from diffcdo.books.markings import marked
    from diffcdo.books.risk import book_greeks
    from diffcdo.books.valuation import book_valuation
    from diffcdo.report import book_records

    if measures_in(measures) and (scheduler is not None or not risk):
        raise InputError("--measures takes neither --no-risk nor --scheduler")
    models.check(modelling)
    output.check(workbook=workbook)
    with working("Pricing the book") as advance:
        held = marked_book(trades, inputs, volatility, volatility_of)
        require_tags(held, by)
        market, model, engine = models.setting(inputs, modelling, held)
        own = marked(held, market, model, engine)

        def progress(done: int) -> None:
            advance(f"{done:,} of {len(held.ids):,} trades are done")

        has_fits = any(x.fit for x in own.markings) or models.models is not None
        if measures or (has_fits and risk and scheduler is None):
            greeks = book_greeks(own, market, progress)
            advance("Working out the other measures")
            extras = measures_in(measures, gamma=any(x._has_gamma for x in greeks._each))
            result, record = greeks._valuation, book_records.risk_record(greeks, extras)
        else:
            result = book_valuation(own, market, risk, scheduler, progress)
            record = book_records.book_record(held, result)
        for tag in by or ():
            groups = book_records.group_records(record["results"], held, tag)
            record.setdefault("groups", []).extend(groups)
    page = ("A book", marking_facts(own), market, _plots(result, own))
    tables, answer = book_records.book_tables(record, top), Answer(tables=2 + len({*(by or ())}))
    output.give(record, tables, record["results"], *page, answer=answer, workbook=workbook)
    require_every_trade(result, "priced")


def held_book(path: Path, inputs: Inputs, volatility_of: Underlying | None) -> "dc.Book":
    found = dc.read_book(path, series=inputs.series, options=inputs.book_options())
    return with_volatility_of(found, volatility_of)


def marked_book(
    path: Path, inputs: Inputs, volatility: list[str] | None, of: Underlying | None
) -> "dc.Book":
    """With its options at the volatilities that were given."""
    held = held_book(path, inputs, of)
    return held.at_volatility(volatilities("--volatility", volatility, of, held, inputs))


def require_tags(held: "dc.Book", tags: list[str] | None) -> None:
    """Before any long work."""
    from diffcdo.products.book import groups_of

    for tag in tags or ():
        groups_of(held, (), tag)


def marking_facts(marked: Any) -> dict[str, str]:
    several = len(marked.markings) > 1
    return {
        f"{label} {x.key}" if several else label: text
        for x in marked.markings
        for label, text in model_facts(x.model, None if x.fit else x.engine).items()
    }


def _plots(result: "dc.BookValuation", marked: Any) -> Iterator[Plot]:
    from diffcdo.plot.trades import largest_deltas

    if result.cs01 is not None:
        net = np.asarray(result.cs01).sum((0, 2))
        yield partial(largest_deltas, "The book", result._labels[0], net, None, top=20)
    models = [x.model for x in marked.markings if x.model is not None]
    own = [x for x in models if not isinstance(x, dc.MappedBaseCorrelation)]
    for model in own or models:  # a mapping's skew is as a rule that of another model
        yield from model_plots(model)


def require_every_trade(result: Any, done: str) -> None:
    from diffcdo.books.valuation import error_list

    if errors := result.errors:
        count = f"{len(errors):,} of {len(errors) + len(result.ids):,}"
        raise InputError(error_list(f"{count} trades could not be {done}", errors))
