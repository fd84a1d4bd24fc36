"""A book's values and risks as records and tables."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from diffcdo.books.risk import BookGreeks
from diffcdo.books.valuation import BookValuation
from diffcdo.numerics.arrays import on_host
from diffcdo.products.book import Book, groups_of
from diffcdo.report.records import (
    in_a_row,
    measure_columns,
    name_rows,
    price_records,
    reasons_by_id,
    rows_of,
    strike_rows,
    without_noise,
)
from diffcdo.report.results import Record, ResultTable
from diffcdo.report.tables import VALUE_TITLE, table

_TERMS = ("id", "reference", "start", "reset", "maturity", "tranche", "n")
_RISKS = ("cs01", "correlation_point", "vega_point")
_EXTRAS = ("index_gamma", "recovery_point", "ir01", "theta")
_DELTAS = ("index_delta", "traded_index_delta")  # which add up only over trades on one index
_SHOWN = (*_TERMS, "pv", "par_spread_bp", "standard_error_bp", *_RISKS, _DELTAS[1], *_EXTRAS)
_SUMMED = ("pv", *_RISKS, *_EXTRAS)


def trade_records(book: Book, result: BookValuation, **by_name: Any) -> list[Record]:
    """Each trade's `names` are those that it has any risk to, with any more columns `by_name`."""
    trades, result, records = dict(zip(book.ids, book.trades, strict=True)), on_host(result), []
    (names, tenors), tags = result._labels, book.tags
    if result.cs01_standard_error is not None:
        by_name["cs01_standard_error"] = result.cs01_standard_error
    labels = np.array(names)
    for k, (id_, engine) in enumerate(zip(result.ids, result.engines, strict=True)):
        values = jax.tree.map(lambda x, k=k: x[k : k + 1], result.values)
        record = {"id": id_, **price_records(in_a_row(trades[id_]), values)[0], "engine": engine}
        record |= {"tags": tags[id_]} if tags[id_] else {}
        if result.correlation is not None and np.isfinite(result.correlation[k]):
            record["correlation_point"] = float(result.correlation[k]) / 100
        if result.vega is not None:
            record["vega_point"] = float(result.vega[k]) / 100
        if result.cs01 is not None:
            own = _finite({key: x[k] for key, x in by_name.items()})
            held = np.flatnonzero(result.cs01[k].any(1) | (own.get("jump_to_default", 0) != 0))
            columns = {key: x[held] for key, x in own.items()}
            record["cs01"] = float(result.cs01[k].sum())
            record["names"] = name_rows(labels[held], tenors, result.cs01[k, held], columns)
        records.append(record)
    return records


def net_records(result: BookValuation, **by_name: Any) -> list[Record]:
    columns = _finite({key: x.sum(0) for key, x in by_name.items() if key != "hedge_ratio"})
    return name_rows(*result._labels, np.asarray(result.net_cs01), columns)


def book_record(book: Book, result: BookValuation, **by_name: Any) -> Record:
    rows, errors = trade_records(book, result, **by_name), result.errors
    return {
        "results": rows,
        "total": _sums(rows, _SUMMED),
        **({} if result.cs01 is None else {"names": net_records(result, **by_name)}),
        "errors": reasons_by_id(errors),
    }


def risk_record(risk: BookGreeks, extras: Collection[str]) -> Record:
    """A `book_record` with the hedges, some `EXTRA_MEASURES`, and the risks to strikes and quotes.
    A measure that a trade lacks is left out of its row, and of every sum that it would be in."""
    by_trade, by_name = (
        {k: np.asarray(x) for k, x in y.items()} for y in measure_columns(risk, extras)
    )
    record = book_record(risk._trades, risk._valuation, **by_name)  # type: ignore[arg-type]
    for k, row in enumerate(record["results"]):
        row |= _finite({key: float(x[k]) for key, x in by_trade.items()})
        row |= {key: x for key, x in _to_the_models(risk, [k]).items() if x}
    total = {"total": _sums(record["results"], _SUMMED)}
    return record | total | _to_the_models(risk, slice(None))


def _to_the_models(risk: BookGreeks, trades: Any) -> Record:
    """The net risk of some trades to each base correlation and each quote, but for any of 0."""
    strikes = [
        {"model": x.name} | row
        for x in risk._by_correlations
        if x.role == "skew"
        for row in strike_rows(x.owner, x.slopes[trades].sum(0))
    ]
    quote01 = np.asarray(risk.quote01)[trades].sum(0) if risk.quotes else []
    quotes = rows_of(quote=risk.quotes, quote01=without_noise(quote01))
    return {
        "strikes": [row for row in strikes if row["correlation_point"]],
        "quotes": [row for row in quotes if row["quote01"]],
    }


def group_records(
    rows: list[Record], book: Book, tag: str, keys: Sequence[str] = (*_SUMMED, *_DELTAS)
) -> list[Record]:
    """The sums of some keys over the trades that have each value of a tag."""
    groups = groups_of(book, [row["id"] for row in rows], tag).items()
    return [{"tag": tag, "group": x} | _sums([rows[k] for k in own], keys) for x, own in groups]


def _sums(rows: list[Record], keys: Sequence[str]) -> Record:
    whole = (key for key in keys if all(key in row for row in rows))
    return {"trades": len(rows), **{key: sum(row[key] for row in rows) for key in whole}}


def _finite(columns: Record) -> Record:
    return {key: x for key, x in columns.items() if np.isfinite(x).all()}


def trades_table(records: list[Record]) -> ResultTable:
    """Without what only exports have room for."""
    every = table(VALUE_TITLE, records)._shown
    hidden = "par_spread_bp" if {*_EXTRAS} & {*every} else None  # which leaves a page room for them
    shown = tuple(key for key in _SHOWN if key in every and key != hidden)
    return ResultTable(VALUE_TITLE, records, shown, _sheet="Trades")


def groups_table(tag: str, groups: list[Record]) -> ResultTable:
    shown = tuple(dict.fromkeys(key for row in groups for key in row if key != "tag"))
    return ResultTable(f"By {tag}", groups, shown, _sheet=f"By {tag}")


def book_tables(record: Record, top: int) -> Iterator[ResultTable]:
    """Those with no row to show are for a workbook."""
    left_out = f", without the {len(record['errors'])} left out" if record["errors"] else ""
    yield table(f"The whole book{left_out}", [record["total"]], _sheet="Total")
    for tag in dict.fromkeys(row["tag"] for row in record.get("groups", ())):
        yield groups_table(tag, [row for row in record["groups"] if row["tag"] == tag])
    yield trades_table(record["results"])
    if record.get("quotes"):
        yield table("Net risk to each quote", record["quotes"], _sheet="Quotes")
    yield from _correlation_grids(record.get("strikes", []))
    if "names" in record:
        names = sorted(record["names"], key=lambda name: -abs(name["cs01"]))
        title = f"The largest {min(top, len(names))} names by net CS01"
        yield table(title, names, _sheet="Names", _most=top)
    for key in ("names", "strikes", "quotes"):
        if rows := [{"id": x["id"]} | row for x in record["results"] for row in x.get(key, ())]:
            yield table("", rows, _sheet=f"Trades by {key[:-1]}", _most=0)
    if record["errors"]:
        yield table("Left out", record["errors"], _sheet="Left out")


def _correlation_grids(strikes: list[Record]) -> Iterator[ResultTable]:
    """For each surface, a row for each maturity and a column for each strike."""
    models = dict.fromkeys(row["model"] for row in strikes)
    for model in models:
        own, rows = [row for row in strikes if row["model"] == model], dict[str, Record]()
        columns = {x: f"{x:g}%" for x in sorted(row["strike_pct"] for row in own)}
        for row in own:
            blank = {"maturity": row["maturity"]} | dict.fromkeys(columns.values(), 0.0)
            cells = rows.setdefault(row["maturity"], blank)
            cells[columns[row["strike_pct"]]] = row["correlation_point"]
        whose = f" of {model}" * (len(models) > 1)
        title = f"Net risk to 0.01 in each base correlation{whose}"
        shown = ("maturity", *columns.values())
        yield ResultTable(title, list(rows.values()), shown, None, _sheet=f"Correlation{whose}")
