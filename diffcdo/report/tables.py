"""Records as tables to be shown, with the date that each row's maturity came to."""

import dataclasses
import functools
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from diffcdo.market.dates import end_of, to_maturity
from diffcdo.report.results import COLUMNS, Record, ResultTable, trade_label

if TYPE_CHECKING:
    from diffcdo.market.market import Market

VALUE_TITLE = "Value to the protection buyer"
BOUNDS_TITLE = "The least and the most that the quotes allow"
_MOST_ARBITRAGES = 10


def table(
    title: str, records: list[Record], hidden: Collection[str] = (), **layout: Any
) -> ResultTable:
    present = {key for record in records for key in record} - {*hidden}
    present |= {"tranche"} if "attach_pct" in present else set()
    return ResultTable(title, records, tuple(key for key in COLUMNS if key in present), **layout)


def price_table(title: str, records: list[Record]) -> ResultTable:
    """Without what only JSON has room for."""
    seasoned = any(record["outstanding_pct"] < 100 for record in records)
    hidden = {"dirty_upfront_pct", "price_pct", "accrued", "cash_settlement"}
    hidden |= set() if seasoned else {"outstanding_pct", "realised_loss_pct"}
    title += "" if records[0]["engine"] == "exact" else f", by the {records[0]['engine']} engine"
    return table(title, records, hidden)


def proxy_tables(records: list[Record]) -> Iterator[ResultTable]:
    risks = ("cs01", "correlation_point")
    values = [{k: x for k, x in row.items() if not k.endswith(risks)} for row in records]
    yield table("The risk-equivalent tranche, and its value under the model", values)
    kept = (*risks, *(f"proxy_{key}" for key in risks), "maturity", "attach_pct", "detach_pct")
    rows = [{k: x for k, x in row.items() if k in kept} for row in records]
    yield table("Risk at the mapping correlation: the real trade's and the proxy's", rows)


def quotes_table(record: Record) -> ResultTable:
    quotes = [q if q.get("fitted", True) else {**q, "note": _why(q)} for q in record["quotes"]]
    found = f" at correlation {record['correlation']:.5f}" if "correlation" in record else ""
    found += f" ± {error:.2g}" if (error := record.get("correlation_standard_error")) else ""
    unit = "running spread" if "running_bp" in quotes[0] else "expected loss"
    doubts = "".join(f"; {text.partition(': ')[0]}" for text in record.get("caveats", ()))
    if "correlation" in record.get("undetermined", ()):
        doubts += "; the quotes do not determine the correlation"
    return table(f"Fit{found} (errors are model less market, as {unit}){doubts}", quotes)


def parameters_table(record: Record) -> ResultTable | None:
    return table("Parameters", record["parameters"]) if "parameters" in record else None


def fit_tables(record: Record) -> Iterator[ResultTable]:
    yield quotes_table(record)
    if "index_basis" in record:
        yield table("Index basis", record["index_basis"])
    if parameters := parameters_table(record):
        yield parameters
    if "chi_square" in record:
        yield table("Measures of fit", [record], hidden={"message"})
    if "arbitrage" in record:
        found = record["arbitrage"]
        shown = "; the largest are shown, and JSON has them all" if found[_MOST_ARBITRAGES:] else ""
        title = f"Arbitrages in expected loss: {len(found)}{shown}"
        yield table(title, found[:_MOST_ARBITRAGES] or [{"kind": "none"}])


def risk_tables(records: list[Record], top: int) -> Iterator[ResultTable]:
    yield table("Risk to the protection buyer", records)
    for record in records:
        trade = f"{record['maturity']} {trade_label(record)}"
        names = sorted(record["names"], key=lambda name: -abs(name["cs01"]))
        yield table(f"{trade}: the largest {min(top, len(names))} names by CS01", names[:top])
        measures = {"strikes": "correlation_point", "quotes": "quote01", "parameters": "derivative"}
        for key, measure in measures.items():
            if rows := [row for row in record.get(key, []) if row[measure]]:
                yield table(f"{trade}: by {key[:-1]}", rows)


def _why(quote: Record) -> str:
    return "index" if quote["attach_pct"] == 0 else "not fitted"


def dated(results: Any, market: "Market") -> Any:
    """Records and tables, at any depth, with a `maturity_date` in each row that has a maturity.
    A table shows it if some maturity is a tenor."""

    @functools.cache
    def end(maturity: str) -> str:
        return str(end_of(to_maturity(maturity), market.date, market.conventions))

    def within(thing: Any) -> Any:
        if isinstance(thing, list | tuple):
            return list(map(within, thing))
        if isinstance(thing, ResultTable):
            rows, shown = within(thing.rows), list(thing._shown)
            tenors = any(row.get("maturity") != row.get("maturity_date") for row in rows)
            if "maturity" in shown and tenors:
                shown.insert(shown.index("maturity") + 1, "maturity_date")
            return dataclasses.replace(thing, rows=rows, _shown=tuple(shown))
        if not isinstance(thing, dict):
            return thing
        row = {key: within(value) for key, value in thing.items()}
        if isinstance(row.get("maturity"), str) and "maturity_date" not in row:
            row["maturity_date"] = end(row["maturity"])
        return row

    return within(results)
