"""The command `explain`."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import diffcdo as dc
from diffcdo.cli.book_models import BookModels
from diffcdo.cli.books import Tags, Trades, held_book, require_every_trade, require_tags
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import Modelling
from diffcdo.cli.output import working
from diffcdo.cli.parsing import only_with
from diffcdo.cli.reports import Output
from diffcdo.cli.volatilities import Volatilities, VolatilityOf, volatilities
from diffcdo.errors import InputError
from diffcdo.market.dates import to_date

_option = partial(Option, rich_help_panel="The second day, where it differs from the first")


@dataclasses.dataclass(frozen=True, kw_only=True)
class After:
    date_after: Annotated[str, _option(help="The second valuation date.")]
    pool_after: Annotated[Path | None, _option(help="By default, that date's rows of POOL.")] = None
    trades_after: Annotated[
        Path | None, _option(help="In place of TRADES, if some are new, gone or amended.")
    ] = None
    rate_after: Annotated[str | None, _option(help="In place of --rate.")] = None
    curve_after: Annotated[Path | None, _option(help="In place of --curve.")] = None
    as_of_after: Annotated[str | None, _option(help="In place of --as-of.")] = None
    correlation_after: Annotated[str | None, _option(help="In place of --correlation.")] = None
    model_after: Annotated[list[Path] | None, _option(help="In place of --model.")] = None
    quotes_after: Annotated[Path | None, _option(help="In place of --quotes.")] = None
    models_after: Annotated[Path | None, _option(help="In place of --models.")] = None
    volatility_after: Annotated[list[str] | None, _option(help="In place of --volatility.")] = None

    def inputs(self, first: Inputs) -> Inputs:
        if (first.as_of is None) != (self.as_of_after is None):
            raise InputError("give both --as-of and --as-of-after, or neither")
        date = to_date(self.date_after, "--date-after", first.date_order)
        changes: Any = {"date": str(date), "as_of": self.as_of_after}
        if self.rate_after is not None or self.curve_after is not None:
            changes |= {"rate": self.rate_after, "curve": self.curve_after}
        if self.pool_after is not None:
            changes |= {"pool": self.pool_after, "sheet": None, "cells": None}
        return dataclasses.replace(first, **changes)

    def modelling(self, first: Modelling) -> Modelling:
        only_with("--correlation", first.correlation, correlation_after=self.correlation_after)
        only_with("--model", first.model, model_after=self.model_after)
        correlation = self.correlation_after or first.correlation
        model = self.model_after or first.model
        return dataclasses.replace(first, correlation=correlation, model=model)

    def book_models(self, first: BookModels) -> BookModels:
        only_with("--quotes", first.quotes, quotes_after=self.quotes_after)
        only_with("--models", first.models, models_after=self.models_after)
        quotes, models = self.quotes_after or first.quotes, self.models_after or first.models
        return BookModels(quotes=quotes, models=models)


def explain(
    inputs: Inputs,
    trades: Trades,
    after: After,
    modelling: Modelling,
    models: BookModels,
    output: Output,
    volatility: Volatilities = None,
    volatility_of: VolatilityOf = None,
    greeks: Annotated[bool, Option(help="Whether to explain it from the Greeks too.")] = True,
    by_name: Annotated[bool, Option(help="Whether to revalue for each name in turn.")] = True,
    by: Tags = None,
    top: Annotated[int, Option(min=1, help="Names in the table. JSON has them all.")] = 10,
) -> None:
    """Split a book's change in value between two days by its causes."""
    from diffcdo.daily.days import Day
    from diffcdo.daily.explanation import explanation
    from diffcdo.report import book_records, daily_records

    later_models = after.book_models(models)
    models.check(modelling)
    later, later_modelling = after.inputs(inputs), after.modelling(modelling)
    if later.today < inputs.today:
        raise InputError(f"--date-after is {later.today}, which is before --date, {inputs.today}")
    output.check()

    def day(inputs: Inputs, modelling: Modelling, models: BookModels, marks: Any) -> Day:
        market, model, engine = models.setting(inputs, modelling, both)
        if isinstance(model, dc.Fit):
            return Day.of("the fit", (model, marks) if marks else model, None)
        return Day(market, model, engine, marks)

    with working("Explaining") as advance:
        both = later_book = book = held_book(trades, inputs, volatility_of)
        if after.trades_after is not None:
            later_book = held_book(after.trades_after, later, volatility_of)
            held = {k: x for b in (book, later_book) for k, x in zip(b.ids, b.trades, strict=True)}
            both = dc.Book(held, tags=book.tags | later_book.tags)
        require_tags(both, by)
        terms = (volatility_of, both)
        marks = volatilities("--volatility", volatility, *terms, inputs)
        later_marks = volatilities("--volatility-after", after.volatility_after, *terms, later)
        if marks.keys() - later_marks.keys():  # a file may hold both days
            later_marks = volatilities("--volatility", volatility, *terms, later) | later_marks
        days = (
            day(inputs, modelling, models, marks),
            day(later, later_modelling, later_models, later_marks),
        )

        def progress(done: int) -> None:
            advance(f"{done:,} of {len(both.ids):,} trades are done")

        result = explanation((book, later_book), days, greeks, by_name, progress)
        record = daily_records.explanation_record(result)
    methods: Any = ("revaluation", "greeks") if greeks else ("revaluation",)
    plots = [partial(dc.plot.waterfall, result, method) for method in methods]
    tables = list(daily_records.explanation_tables(record, top))
    main = daily_records.trades_table(record)
    causes = [x for x in main._shown if x not in ("id", "status")]
    for tag in by or ():
        groups = book_records.group_records(main.rows, both, tag, causes)
        record.setdefault("groups", []).extend(groups)
        tables.insert(1, book_records.groups_table(tag, groups))
    output.give(record, tables, main.rows, "Why the value moved", {}, days[0].market, plots)
    require_every_trade(result, "explained")
