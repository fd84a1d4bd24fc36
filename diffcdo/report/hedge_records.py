"""A hedge as a record and as tables."""

from collections.abc import Iterator

from diffcdo.books.hedging import Hedge
from diffcdo.report.records import reasons_by_id, rows_of, without_noise
from diffcdo.report.results import Record, ResultTable
from diffcdo.report.tables import table

_RISK_KEYS = ("risk", "without_hedge", "with_hedge")


def hedge_record(hedge: Hedge) -> Record:
    """`risks` has those that were to be `offset`, and then the others that are measured."""
    every, risks = hedge._every_risk(), []
    for measure in dict.fromkeys(label[0] for label, *_ in every):
        labels, *amounts = zip(*(risk for risk in every if risk[0][0] == measure), strict=True)
        before, after = without_noise(amounts)
        rows = rows_of(risk=[x[1] for x in labels], without_hedge=before, with_hedge=after)
        risks += [{"measure": measure, **row, "offset": labels[0] in hedge.risks} for row in rows]
    return {
        "message": hedge.message,
        "results": rows_of(instrument=hedge.instruments, notional=hedge.notionals),
        "risks": risks,
        "errors": reasons_by_id(hedge.errors),
    }


def hedge_tables(record: Record, top: int) -> Iterator[ResultTable]:
    """Instruments that are not traded come last, and are not shown."""
    rows = sorted(record["results"], key=lambda row: not row["notional"])
    traded = max(sum(bool(row["notional"]) for row in rows), 1)
    title, shown = "Protection to buy", ("instrument", "notional")
    yield ResultTable(title, rows, shown, _sheet="Hedge", _most=traded)
    for measure, offset in {row["measure"]: row["offset"] for row in record["risks"]}.items():
        rows = [row for row in record["risks"] if row["measure"] == measure]
        rows.sort(key=lambda row: -max(abs(row["without_hedge"]), abs(row["with_hedge"])))
        count = max(sum(bool(row["without_hedge"] or row["with_hedge"]) for row in rows), 1)
        title = f"{measure}, which is {'' if offset else 'not '}to be offset"
        title += f": the largest {top} of {count:,}" * (count > top)
        yield ResultTable(title, rows, _RISK_KEYS, _sheet=measure, _most=min(top, count))
    if record["errors"]:
        yield table("Left out", record["errors"], _sheet="Left out")
