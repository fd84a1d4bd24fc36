"""Explanations and histories as records and tables."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

import jax
import numpy as np

from diffcdo.daily.explanation import Explanation
from diffcdo.daily.history import History
from diffcdo.daily.jumps import Jump
from diffcdo.daily.positions import Status
from diffcdo.report.fit_records import fit_record
from diffcdo.report.records import reasons_by_id, rows_of
from diffcdo.report.results import Record, ResultTable, chained, trade_label
from diffcdo.report.tables import dated, table

_METHODS = ("revaluation", "greeks")
_MOST_PARAMETERS = 8  # in a table that is shown
_MOST_JUMPS = 100  # likewise
REMARKS = ("fills", "jumps", "note")  # the last columns of a history's table


def explanation_record(result: Explanation) -> Record:
    """`results` has a row for each trade, and `total` their sum."""
    flat = jax.tree.map(np.asarray, result)
    flat = flat if flat.total.ndim else jax.tree.map(lambda x: x[None], flat)
    methods = {k: x for k in _METHODS if (x := getattr(flat, k)) is not None}
    whole = {"total": flat.total, "before": flat.before, "after": flat.after, "cash": flat.cash}
    rows, total = rows_of(id=flat.ids, **whole), {k: float(x.sum()) for k, x in whole.items()}
    for method, split in methods.items():
        total[method] = {part: float(x.sum()) for part, x in split.parts.items()}  # type: ignore[assignment]
        for row, parts in zip(rows, rows_of(**split.parts), strict=True):
            row[method] = parts
    changed = {key: list(getattr(result, key)) for key in get_args(Status)}
    status = {id_: key for key, ids in changed.items() for id_ in ids}
    rows = [row | {"status": status.get(row["id"])} for row in rows] if status else rows
    by_name = {k: np.sum(x.by_name, 0) for k, x in methods.items() if x.by_name is not None}
    return {
        "dates": list(map(str, result.dates)),
        "total": total,
        "results": rows,
        "names": rows_of(name=result.names, **by_name) if by_name else [],
        "errors": reasons_by_id(result.errors),
        **changed,
    }


def trades_table(record: Record) -> ResultTable:
    """It shows the causes that moved some trade. Exports have them all, by both methods."""
    rows = [
        {k: x for k, x in row.items() if k != "revaluation"} | row["revaluation"]
        for row in record["results"]
    ]
    for row in (row for row in rows if "greeks" in row):
        row["unexplained"] = row["greeks"]["unexplained"]
    noise = 1e-12 * max(abs(row["before"]) + abs(row["after"]) for row in rows)
    parts = [k for k in record["total"]["revaluation"] if any(abs(x[k]) > noise for x in rows)]
    labels = ("id", "status") if "status" in rows[0] else ("id",)
    shown = (*labels, "total", *parts, *["unexplained"] * ("greeks" in record["total"]))
    first, second = record["dates"]
    return ResultTable(f"Each trade's change in value from {first} to {second}", rows, shown)


def explanation_tables(record: Record, top: int) -> Iterator[ResultTable]:
    total, by_trade = record["total"], trades_table(record)
    methods = tuple(method for method in _METHODS if method in total)
    causes = [k for k in total[methods[-1]] if k in by_trade._shown or k.endswith("gamma")]
    rows = [{"cause": k.replace("_", " ")} | {m: total[m].get(k) for m in methods} for k in causes]
    rows.append({"cause": "total"} | dict.fromkeys(methods, total["total"]))
    yield ResultTable("The change in value, by cause", rows, ("cause", *methods))
    yield by_trade
    if names := record["names"]:
        largest = sorted(names, key=lambda row: -abs(list(row.values())[1]))[:top]
        title = f"The {len(largest)} names whose spreads mattered most"
        yield ResultTable(title, largest, tuple(names[0]))
    if record["errors"]:
        yield table("Left out", record["errors"])


def history_record(history: History) -> Record:
    """Each row of `results` is the record of one date's fit."""
    rows = [
        {"date": str(date)} | dated(fit_record(fit), fit.market)
        for date, fit in history.fits.items()
    ]
    errors = history.errors
    faults = rows_of(date=list(map(str, errors)), message=list(errors.values()))
    fills = [x._asdict() | {"date": str(x.date), "source": str(x.source)} for x in history.fills]
    jumps = list(map(_jump_record, history.jumps))
    return {"results": rows, "errors": faults, "fills": fills, "jumps": jumps}


def _jump_record(jump: Jump) -> Record:
    unit, factor = ("", 1) if jump.kind == "correlation" else ("bp", 1e4)
    levels = {"before": jump.before, "value": jump.value, "after": jump.after}
    levels = {key: x and factor * x for key, x in levels.items()}
    return jump._asdict() | {"date": str(jump.date), "unit": unit} | levels


def history_table(record: Record) -> ResultTable:
    """A row for each date, with or without a fit. Its `history_details` are shown below it."""
    counts = {key: Counter(x["date"] for x in record[key]) for key in ("fills", "jumps")}
    found = {day["date"]: fitted_parameters(day) for day in record["results"]}
    labels = list(dict.fromkeys(label for each in found.values() for label in each))
    rows = []
    for day in record["results"]:
        tranches = (x for x in day["quotes"] if (x["attach_pct"], x["detach_pct"]) != (0, 100))
        errors = np.array([quote["error_bp"] for quote in tranches])
        sizes = {"rms_error_bp": np.sqrt(np.mean(errors**2)), "worst_error_bp": abs(errors).max()}
        row = {"date": day["date"], "outcome": _outcome(day)}
        rows.append(row | {k: float(x) for k, x in sizes.items()} | found[day["date"]])
        rows[-1] |= {key: count[day["date"]] for key, count in counts.items() if count}
        if day["caveats"]:
            rows[-1]["note"] = "; ".join(text.partition(": ")[0] for text in day["caveats"])
    rows += [{"date": x["date"], "outcome": "no fit"} | x for x in record["errors"]]
    rows.sort(key=lambda row: row["date"])
    some = main_parameters(labels)
    more = "" if some == labels else f", with {len(some)} of {len(labels)} parameters"
    shown = ("date", "outcome", "rms_error_bp", "worst_error_bp", *some)
    shown += tuple(key for key in REMARKS if any(key in row for row in rows))
    fits = ResultTable(f"The fit on each date{more}", rows, shown, ".5g")
    return chained([fits, *history_details(record)])


def history_details(record: Record) -> Iterator[ResultTable]:
    if fills := record["fills"]:
        rows = [x | {"note": "" if x["returns"] else "has no later quote"} for x in fills]
        yield ResultTable("Names carried forward", rows, ("date", "name", "source", "note"))
    if jumps := record["jumps"]:
        rows = [x | {"note": "comes back" if x["returns"] else ""} for x in jumps[-_MOST_JUMPS:]]
        some = f": the last {len(rows)} of {len(jumps):,}" if len(rows) < len(jumps) else ""
        shown = ("date", "kind", "name", "before", "value", "after", "unit", "note")
        yield ResultTable(f"Quotes and correlations that jump{some}", rows, shown, ".6g")


def remarks(record: Record) -> Iterator[str]:
    """A sentence on a history's fills, and one on its jumps, if it has any."""
    for key, what in (("fills", "Names were carried forward to"), ("jumps", "There are jumps on")):
        if dates := list(dict.fromkeys(x["date"] for x in record[key])):
            more = f" and {len(dates) - 5} more dates" if dates[5:] else ""
            yield f"{what} {', '.join(dates[:5])}{more}."


def _outcome(fit: Record) -> str:
    if not fit["converged"]:
        return "misses"
    return "suspect" if fit["caveats"] else "fits"


def fitted_parameters(fit: Record) -> dict[str, float]:
    """A fit's numbers, each under a label. A DIC's are too many, and are left out."""
    found = {"correlation": fit["correlation"]} if "correlation" in fit else {}
    for quote in (quote for quote in fit["quotes"] if "base_correlation" in quote):
        base = trade_label(quote | {"attach_pct": 0})
        found[f"{quote['maturity']} {base}"] = quote["base_correlation"]
    for row in fit.get("parameters", ()):
        found[f"{row.get('factor', '')} {row['parameter']}".strip()] = row["value"]
    found |= {f"loading of {row['name']}": row["loading"] for row in fit.get("loadings", ())}
    return found | ({"smoothness": fit["smoothness"]} if "smoothness" in fit else {})


def main_parameters(labels: list[str]) -> list[str]:
    """A few to show. Of a surface with many maturities, those are the 5Y or else the middle one."""
    if len(labels) <= _MOST_PARAMETERS:
        return labels
    if not labels[0].endswith("%"):
        return labels[:_MOST_PARAMETERS]
    maturities = [label.split()[0] for label in labels]
    chosen = "5Y" if "5Y" in maturities else maturities[len(labels) // 2]
    return [label for label in labels if label.split()[0] == chosen]
