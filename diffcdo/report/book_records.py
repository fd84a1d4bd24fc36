"""A book's values and risks as records and tables."""

from collections.abc import Iterator

import jax
import numpy as np

from diffcdo.books.valuation import BookValuation
from diffcdo.numerics.arrays import on_host
from diffcdo.products.book import Book
from diffcdo.report.records import in_a_row, name_rows, price_records, rows_of
from diffcdo.report.results import Record, ResultTable
from diffcdo.report.tables import VALUE_TITLE, table

_TERMS = ("id", "reference", "start", "maturity", "tranche", "n")
_SHOWN = (*_TERMS, "pv", "par_spread_bp", "standard_error_bp")
_RISKS = ("cs01", "correlation_point", "vega_point")


def trade_records(book: Book, result: BookValuation) -> list[Record]:
    """Each trade's `names` are those that it has any risk to."""
    trades, result, records = dict(zip(book.ids, book.trades, strict=True)), on_host(result), []
    (names, tenors), errors = result._labels, result.cs01_standard_error
    labels = np.array(names)
    for k, (id_, engine) in enumerate(zip(result.ids, result.engines, strict=True)):
        values = jax.tree.map(lambda x, k=k: x[k : k + 1], result.values)
        record = {"id": id_, **price_records(in_a_row(trades[id_]), values)[0], "engine": engine}
        if result.correlation is not None and np.isfinite(result.correlation[k]):
            record["correlation_point"] = float(result.correlation[k]) / 100
        if result.vega is not None:
            record["vega_point"] = float(result.vega[k]) / 100
        if result.cs01 is not None:
            held = np.flatnonzero(result.cs01[k].any(1))
            columns = {} if errors is None else {"cs01_standard_error": errors[k, held]}
            record["cs01"] = float(result.cs01[k].sum())
            record["names"] = name_rows(labels[held], tenors, result.cs01[k, held], columns)
        records.append(record)
    return records


def net_records(result: BookValuation) -> list[Record]:
    return name_rows(*result._labels, np.asarray(result.net_cs01), {})


def book_record(book: Book, result: BookValuation) -> Record:
    rows, errors = trade_records(book, result), result.errors
    keys = (key for key in ("pv", *_RISKS) if all(key in row for row in rows))
    return {
        "results": rows,
        "total": {"trades": len(rows), **{key: sum(row[key] for row in rows) for key in keys}},
        **({} if result.cs01 is None else {"names": net_records(result)}),
        "errors": rows_of(id=list(errors), message=list(errors.values())),
    }


def trades_table(records: list[Record]) -> ResultTable:
    """Without what only JSON and CSV have room for."""
    every = table(VALUE_TITLE, records)._shown
    wanted = (*_SHOWN, *_RISKS)
    return ResultTable(VALUE_TITLE, records, tuple(key for key in wanted if key in every))


def book_tables(record: Record, top: int) -> Iterator[ResultTable]:
    left_out = f", without the {len(record['errors'])} left out" if record["errors"] else ""
    yield table(f"The whole book{left_out}", [record["total"]])
    yield trades_table(record["results"])
    if "names" in record:
        names = sorted(record["names"], key=lambda name: -abs(name["cs01"]))[:top]
        yield table(f"The largest {len(names)} names by net CS01", names)
    if record["errors"]:
        yield table("Left out", record["errors"])
