"""The command `hedge`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Option

import diffcdo as dc
from diffcdo.choices import HedgedMeasure, choice
from diffcdo.cli.book_models import BookModels
from diffcdo.cli.books import Trades, marked_book, marking_facts, require_every_trade
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import Modelling
from diffcdo.cli.output import note, working
from diffcdo.cli.parsing import number
from diffcdo.cli.reports import Output, Workbook
from diffcdo.cli.volatilities import Volatilities, VolatilityOf
from diffcdo.errors import InputError
from diffcdo.report.page import Answer

_option = partial(Option, rich_help_panel="The hedge. Each option may be repeated")


def hedge(
    inputs: Inputs,
    trades: Trades,
    modelling: Modelling,
    models: BookModels,
    output: Output,
    workbook: Workbook = None,
    ids: Annotated[
        list[str] | None, _option("--id", help="A trade to hedge. By default, the whole book.")
    ] = None,
    using: Annotated[
        list[str] | None,
        _option(help="An instrument: a quote like '5Y 3-7%', a name, or all 'quotes' or 'names'."),
    ] = None,
    using_trades: Annotated[
        list[Path] | None, _option(help="A book of other trades to hedge with.")
    ] = None,
    offset: Annotated[
        list[str] | None,
        _option(help=f"MEASURE or MEASURE=WEIGHT, of {', '.join(get_args(HedgedMeasure))}."),
    ] = None,
    volatility: Volatilities = None,
    volatility_of: VolatilityOf = None,
    top: Annotated[int, Option(min=1, help="Risks in each table. JSON has them all.")] = 10,
) -> None:
    """Find the notionals that offset a book's risk, by default to the index's quotes."""
    from diffcdo.books.hedging import hedge_of, offsets_all
    from diffcdo.books.markings import marked
    from diffcdo.books.risk import book_greeks
    from diffcdo.report.hedge_records import hedge_record, hedge_tables

    weights = dict(map(_weighted, offset)) if offset else None
    models.check(modelling)
    output.check(workbook=workbook)
    with working("Hedging"):
        held = _chosen(marked_book(trades, inputs, volatility, volatility_of), ids)
        others = [dc.read_book(x, options=inputs.book_options()) for x in using_trades or ()]
        every = {k: x for b in (*others, held) for k, x in zip(b.ids, b.trades, strict=True)}
        market, model, engine = models.setting(
            inputs, modelling, dc.Book(every) if others else held
        )
        own, instruments = marked(held, market, model, engine), [*(using or ()), *others]
        risk = book_greeks(own, market)
        found = hedge_of(risk, own, model, instruments or None, weights, engine)
        record = hedge_record(found)
    if not offsets_all(found.before, found.residual):
        note(f"warning: {found.message}")
    page = ("A hedge", marking_facts(own), market, ())
    answer = Answer(found.message[0].upper() + found.message[1:] + ".", tables=2)
    tables = hedge_tables(record, top)
    output.give(record, tables, record["results"], *page, answer=answer, workbook=workbook)
    require_every_trade(risk, "hedged")


def _weighted(text: str) -> tuple[str, float]:
    measure, _, weight = map(str.strip, text.partition("="))
    return choice("--offset", measure, HedgedMeasure), number("--offset", weight or "1")


def _chosen(book: "dc.Book", ids: list[str] | None) -> "dc.Book":
    if not ids:
        return book
    trades: dict[str, Any] = dict(zip(book.ids, book.trades, strict=True))
    for id_ in (x for x in ids if x not in trades):
        raise InputError(book.errors.get(id_, f"--id is {id_!r}, but the book has no such trade"))
    tags = book.tags
    return dc.Book({k: trades[k] for k in ids}, tags={k: tags[k] for k in ids})
