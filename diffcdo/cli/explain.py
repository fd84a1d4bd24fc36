"""The command `explain`."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import diffcdo as dc
from diffcdo.cli.books import require_every_trade
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import Modelling
from diffcdo.cli.output import working
from diffcdo.cli.parsing import only_with
from diffcdo.cli.pricing import fitted
from diffcdo.cli.reports import Output
from diffcdo.cli.volatilities import Volatilities, VolatilityOf, volatilities, with_volatility_of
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


def explain(
    inputs: Inputs,
    trades: Annotated[Path, Argument(metavar="TRADES", help="A TOML file of trades with ids.")],
    after: After,
    modelling: Modelling,
    output: Output,
    quotes: Annotated[
        Path | None,
        Option(help="Quotes to fit base correlation to on each day, instead of --model."),
    ] = None,
    volatility: Volatilities = None,
    volatility_of: VolatilityOf = None,
    greeks: Annotated[bool, Option(help="Whether to explain it from the Greeks too.")] = True,
    by_name: Annotated[bool, Option(help="Whether to revalue for each name in turn.")] = True,
    top: Annotated[int, Option(min=1, help="Names in the table. JSON has them all.")] = 10,
) -> None:
    """Split a book's change in value between two days by its causes."""
    from diffcdo.daily.days import Day
    from diffcdo.daily.explanation import explanation
    from diffcdo.report import daily_records

    only_with("--quotes", quotes, quotes_after=after.quotes_after)
    if quotes is not None:
        modelling.require_one_model(quotes=quotes)
    later, later_modelling = after.inputs(inputs), after.modelling(modelling)
    if later.today < inputs.today:
        raise InputError(f"--date-after is {later.today}, which is before --date, {inputs.today}")
    output.check()

    def day(inputs: Inputs, modelling: Modelling, quotes: Path | None, marks: Any) -> Day:
        if quotes is None:
            return Day(*modelling.any_setting(inputs)[1:], marks)
        fit = fitted(inputs, modelling, quotes)
        return Day.of("the fit", (fit, marks) if marks else fit, None)

    def read(path: Path) -> dc.Book:
        return with_volatility_of(dc.read_book(path, series=inputs.series), volatility_of)

    with working("Explaining") as advance:
        book = read(trades)
        later_book = book if after.trades_after is None else read(after.trades_after)
        both = dc.Book(
            {k: x for b in (book, later_book) for k, x in zip(b.ids, b.trades, strict=True)},
        )
        terms = (volatility_of, book if later_book is book else both)
        marks = volatilities("--volatility", volatility, *terms, inputs)
        later_marks = volatilities("--volatility-after", after.volatility_after, *terms, later)
        if marks.keys() - later_marks.keys():  # a file may hold both days
            later_marks = volatilities("--volatility", volatility, *terms, later) | later_marks
        days = (
            day(inputs, modelling, quotes, marks),
            day(later, later_modelling, after.quotes_after or quotes, later_marks),
        )

        def progress(done: int) -> None:
            advance(f"{done:,} of {len(both.ids):,} trades are done")

        result = explanation((book, later_book), days, greeks, by_name, progress)
        record = daily_records.explanation_record(result)
    methods: Any = ("revaluation", "greeks") if greeks else ("revaluation",)
    plots = [partial(dc.plot.waterfall, result, method) for method in methods]
    tables, main = daily_records.explanation_tables(record, top), daily_records.trades_table(record)
    output.give(record, tables, main.rows, "Why the value moved", {}, days[0].market, plots)
    require_every_trade(result, "explained")
