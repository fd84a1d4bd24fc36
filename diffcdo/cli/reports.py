"""The options that say where results go, and what a report page holds."""

from __future__ import annotations

import dataclasses
import datetime as dt
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

import diffcdo as dc
from diffcdo.cli.groups import GIVEN
from diffcdo.cli.output import Json, note, show, working
from diffcdo.errors import InputError
from diffcdo.io.files import require_writable, write_atomically
from diffcdo.market.dates import listed, longest
from diffcdo.report.page import Answer, Page, Plot
from diffcdo.report.results import Record, ResultTable, chained
from diffcdo.report.tables import dated
from diffcdo.wording import flag_of

if TYPE_CHECKING:
    from diffcdo.engines.base import Engine
    from diffcdo.models.base import Model

Facts = Mapping[str, str]
_CONVENTIONS = {
    "market": "ISDA standard dates and ACT/360. Losses are paid at default, with accrued premium, "
    "and recoveries retire tranches from above.",
    "mid-period": "Exact quarters. Losses are paid in the middle of their period, with half its "
    "premium.",
    "period-end": "Exact quarters. Losses are paid at the end of their period, with no premium.",
}
_MOST_DELTA_PLOTS, _FIRST_TABLE = 6, Answer()
Workbook = Annotated[
    Path | None, Option(help="Also write an xlsx file, with a sheet for each table, in full.")
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Output:
    as_json: Json = False
    csv: Annotated[Path | None, Option(help="Also write the main table to this file.")] = None
    report: Annotated[
        Path | None, Option(help="Also write a web page of the results, plots and inputs.")
    ] = None

    def check(self, **others: Path | None) -> None:
        """Before any long work. `others` are more files that will be written."""
        given = (x for k, x in GIVEN.get({}).items() if k not in ("csv", "report", *others))
        inputs = [str(x) for each in given for x in listed(each) if isinstance(x, Path)]
        inputs += [path.rpartition("#")[0] for path in inputs]  # a workbook, without its sheet
        taken = {Path(path).resolve() for path in inputs}
        for option, path in {**others, "csv": self.csv, "report": self.report}.items():
            if path is None:
                continue
            if not path.resolve().parent.is_dir():
                raise InputError(f"--{option} is {path}, but there is no folder {path.parent}")
            if path.resolve() in taken:
                problem = "is one of the input files, or another output"
                raise InputError(f"--{option} is {path}, which {problem}")
            require_writable(path)
            taken.add(path.resolve())

    def give(
        self,
        record: Record,
        tables: Iterable[ResultTable],
        main: list[Record],
        title: str,
        facts: Facts,
        market: dc.Market,
        plots: Iterable[Plot],
        writes: Iterable[Callable[[], object]] = (),
        answer: Answer = _FIRST_TABLE,
        workbook: Path | None = None,
    ) -> None:
        """`main` are the rows for CSV. The rest is for a report, which alone draws the plots.

        Files come first, so that a closed pipe loses nothing. If one fails, the others are still
        written, and the results are still shown.
        """
        writes, faults = list(writes), []
        record, tables, main = dated((record, list(tables), main), market)
        if workbook is not None:
            writes.append(partial(chained(tables).to_xlsx, workbook))
        tables = [table for table in tables if table._most != 0]
        if self.csv is not None:
            writes.append(partial(ResultTable("", main, ()).to_csv, self.csv))
        if self.report is not None:
            page = (tables, title, {**given_options(), **facts}, market, plots, answer)
            writes.append(partial(write_report, self.report, *page))
        try:
            for write in writes:
                try:
                    write()
                except InputError as error:
                    faults.append(str(error))
        finally:
            show(record, tables, as_json=self.as_json)
        if faults:
            raise InputError("; ".join(faults))


def write_report(
    path: Path,
    tables: list[ResultTable],
    title: str,
    inputs: Facts,
    market: dc.Market,
    plots: Iterable[Plot],
    answer: Answer,
) -> None:
    conventions = {
        market.conventions: _CONVENTIONS[market.conventions],
        "values": "Clean, for the protection buyer, at settlement. Errors are model less market.",
        "made by": f"diffcdo {dc.__version__}, on {dt.date.today()}",
    }
    facts = {"Inputs": {**inputs, **_market_facts(market)}, "Conventions": conventions}
    with working("Drawing the report"):
        write_atomically(path, Page(title, answer, tables, plots, facts).html())
    note(f"wrote {path}")


def given_options() -> Facts:
    """Those of the command that is running."""
    facts = {}
    for key, x in GIVEN.get({}).items():
        if key not in ("as_json", "csv", "report", "workbook", "date"):
            flag = key if key in ("pool", "quotes", "trades") else flag_of(key)
            values = ["yes" if x else "no"] if isinstance(x, bool) else listed(x)
            facts[flag] = ", ".join(map(str, values))
    return facts


def _market_facts(market: dc.Market) -> Facts:
    recoveries = dict.fromkeys(f"{100 * x:.4g}%" for x in np.quantile(market.recoveries, [0, 1]))
    risks = 100 * (1 - np.asarray(market.survival(5.0)))
    usual, least, most = (f"{x:.2f}%" for x in (risks.mean(), risks.min(), risks.max()))
    return {
        "valuation date": str(market.date),
        "names": f"{len(market.names):,}, with recoveries of {' to '.join(recoveries)}",
        "default within 5 years": f"{usual} on average, from {least} to {most}",
    }


def model_facts(model: Model | None, engine: Engine | None = None) -> Facts:
    """A model and engine, with their parameters."""
    from diffcdo.display import one_line

    given = {"model": model, "engine": engine}
    return {label: one_line(thing) for label, thing in given.items() if thing is not None}


def trade_plots(
    trades: dc.Tranche | dc.NthToDefault,
    market: dc.Market,
    model: Model,
    engine: Engine | None,
    risk: dc.Greeks | None = None,
) -> Iterator[Plot]:
    if risk is not None:
        count = min(len(trades.maturity), _MOST_DELTA_PLOTS)
        yield from (partial(dc.plot.deltas, risk, trade) for trade in range(count))
    yield partial(dc.plot.expected_loss, trades, market, model, engine=engine)
    if trades.pool.parts:
        yield partial(dc.plot.overlap, trades.pool)
    else:
        recovery = getattr(model, "recovery", None)
        yield partial(dc.plot.spread_against_correlation, trades, market, recovery=recovery)
    if isinstance(trades, dc.Tranche) and trades.fixed_recovery is None:
        yield from _losses(trades.pool, trades.maturity, market, model, engine)
    yield from model_plots(model)


def fit_plots(fit: dc.Fit) -> Iterator[Plot]:
    yield partial(dc.plot.fit_errors, fit)
    if len(fit.history):
        yield partial(dc.plot.history, fit)
    yield from model_plots(fit.model)
    quotes = fit.quotes
    yield partial(dc.plot.expected_loss, quotes.tranches, fit.market, fit.model, engine=fit.engine)
    yield from _losses(quotes.pool, quotes.maturity, fit.market, fit.model, fit.engine)


def model_plots(model: Model) -> Iterator[Plot]:
    import jax

    from diffcdo.models.copulas.copula import Copula

    plots: dict[str, Plot] = {"skew": dc.plot.skew, "distribution": dc.plot.dic_factor}
    for each in model.parameter_specs():
        if each.role in plots:
            yield partial(plots[each.role], each.owner(model))
    if isinstance(model, Copula) and getattr(model, "_size", None) is None:  # any pair is alike
        yield partial(dc.plot.copula_samples, model.sample(jax.random.key(0), 1500, 2))


def _losses(
    pool: dc.Pool, maturities: Iterable[Any], market: dc.Market, model: Model, engine: Engine | None
) -> Iterator[Plot]:
    if model.outline().joint:
        horizon = longest(maturities, market.date, market.conventions)
        found = dc.loss_distribution(pool, market, model, horizon, engine=engine)
        yield partial(dc.plot.loss_distribution, {f"to {horizon}": found})
