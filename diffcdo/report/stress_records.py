"""A stress test and a value at risk, as records and as tables."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from diffcdo.checks import listing
from diffcdo.products.book import Book, groups_of
from diffcdo.report.records import reasons_by_id, rows_of
from diffcdo.report.results import Record, ResultTable
from diffcdo.report.tables import table
from diffcdo.shocks.scenario import Adjustment
from diffcdo.shocks.stress import Stress
from diffcdo.shocks.value_at_risk import ValueAtRisk

# For each axis: its key, the factor from a fraction, and how an entry is written.
_AXES = {
    "bp": ("spread_bp", 1, "{:+g} bp"),
    "proportion": ("spread_pct", 100, "spreads {:+g}%"),
    "correlation": ("correlation_pct", 100, "correlation {:+g}"),
    "defaults": ("default_count", 1, "{:g} in default"),
    "scenarios": ("scenario", 1, "{}"),
}
_MOST_ROWS, _MOST_COLUMNS = 60, 12  # that are shown


def entry_labels(stress: Stress) -> list[list[str]]:
    """For each axis, in market units."""
    return [
        [x if isinstance(x, str) else _AXES[axis][2].format(x) for x in _entries(stress, axis)]
        for axis in stress.axes
    ]


def _entries(stress: Stress, axis: str) -> list[Any]:
    scale = _AXES[axis][1]
    return [x if isinstance(x, str) else round(scale * x, 10) for x in stress.axes[axis]]


def stress_record(stress: Stress, book: Book | None = None, tags: Sequence[str] = ()) -> Record:
    """A row for each scenario. A P&L that is NaN is None, and so is any sum that it is in."""
    pnl, keys = np.asarray(stress.pnl).reshape(-1, len(stress.ids)), stress.axes
    places = itertools.product(*(_entries(stress, axis) for axis in keys))
    groups, rows = {tag: groups_of(book, stress.ids, tag) for tag in tags}, []
    for entries, own in zip(places, pnl, strict=True):
        row = dict(zip((_AXES[axis][0] for axis in keys), entries, strict=True))
        row |= {
            "pnl": _money(own.sum()),
            "trade": dict(zip(stress.ids, map(_money, own), strict=True)),
        }
        for tag, members in groups.items():
            row[f"by_{tag}"] = {group: _money(own[k].sum()) for group, k in members.items()}
        rows.append(row)
    return {
        "results": rows,
        "defaulted": list(stress.defaulted),
        "adjusted": _adjusted(stress.adjusted),
        "failures": reasons_by_id(stress.failures),
        "errors": reasons_by_id(stress.errors),
    }


def stress_tables(
    stress: Stress, record: Record, tags: Sequence[str] = ()
) -> Iterator[ResultTable]:
    """First every scenario. If there are several axes, a grid is shown in place of that."""
    rows, labels = record["results"], entry_labels(stress)
    title, keys = "P&L of the book", (*(_AXES[axis][0] for axis in stress.axes), "pnl")
    as_grid = len(labels) > 1 and len(set(labels[-1])) == len(labels[-1]) <= _MOST_COLUMNS
    each = _cut(title, rows, keys, "Scenarios")
    yield ResultTable(title, rows, keys, _sheet="Scenarios", _most=0) if as_grid else each
    if as_grid:
        cells = np.reshape([row["pnl"] for row in rows], (-1, len(labels[-1]))).tolist()
        columns = [dict(zip(labels[-1], line, strict=True)) for line in cells]
        yield _grid(title, joined_labels(labels[:-1]), columns, "Grid")
    names = joined_labels(labels)
    for tag in tags:
        yield _grid(f"By {tag}", names, [row[f"by_{tag}"] for row in rows], f"By {tag}")
    if priced := [k for k, row in enumerate(rows) if row["pnl"] is not None]:
        worst = min(priced, key=lambda k: rows[k]["pnl"])
        trades = [{"id": k, "pnl": x} for k, x in rows[worst]["trade"].items()]
        trades.sort(key=lambda row: row["pnl"])
        title = "The worst scenario" + f", {names[worst]}" * bool(labels)
        yield _cut(title, trades, ("id", "pnl"), "Worst scenario")
    if record["defaulted"]:
        order = [{"name": name} for name in record["defaulted"]]
        yield _cut("The names that default, in order", order, ("name",), "Defaults")
    yield from _notes(record)


def joined_labels(labels: list[list[str]]) -> list[str]:
    return [", ".join(parts) for parts in itertools.product(*labels)]


def value_at_risk_tables(found: ValueAtRisk) -> Iterator[ResultTable]:
    """The trades' contributions, their totals, and the book's P&L in each move, worst first."""
    each = rows_of(
        id=found.ids,
        value_at_risk=found.var_contributions,
        expected_shortfall=found.shortfall_contributions,
    )
    title = f"Losses at {100 * found.level:g}%, from {len(found.dates):,} daily moves"
    yield ResultTable(title, each, (*each[0],), _sheet="Trades")
    total = {key: float(getattr(found, key)) for key in ("value_at_risk", "expected_shortfall")}
    yield ResultTable("The whole book", [total], (*total,), _sheet="Total")
    moves = rows_of(date=list(map(str, found.dates)), pnl=np.asarray(found.pnl).sum(1))
    moves.sort(key=lambda row: row["pnl"])
    yield ResultTable("The worst moves", moves, ("date", "pnl"), _sheet="Moves", _most=5)
    if skipped := [{"date": str(day), "message": why} for day, why in found.skipped.items()]:
        yield table("Moves that are not used", skipped, _sheet="Not used")
    yield from _notes(
        {"adjusted": _adjusted(found.adjusted), "errors": reasons_by_id(found.errors)}
    )


def _grid(title: str, labels: list[str], cells: list[Record], sheet: str) -> ResultTable:
    rows = [{"scenario": label, **line} for label, line in zip(labels, cells, strict=True)]
    return _cut(title, rows, (*rows[0],), sheet)


def _cut(
    title: str, rows: list[Record], keys: tuple[str, ...], sheet: str, most: int = _MOST_ROWS
) -> ResultTable:
    title += f": the first {most} of {len(rows):,}" * (len(rows) > most)
    return ResultTable(title, rows, keys, None, _sheet=sheet, _most=most)


def _notes(record: Record) -> Iterator[ResultTable]:
    if adjusted := record["adjusted"]:
        rows = [row | {"scenario": listing(row["scenarios"], 2)} for row in adjusted]
        rows = [{key: row[key] for key in ("name", "change", "scenario")} for row in rows]
        yield _cut("Shocks that were changed", rows, (*rows[0],), "Changed", 10)
    for key, title in {"failures": "No P&L in some scenarios", "errors": "Left out"}.items():
        if record.get(key):
            yield table(title, record[key], _sheet=title)


def _adjusted(adjusted: Sequence[Adjustment]) -> list[Record]:
    return [{"name": x.subject, "change": x.change, "scenarios": [*x.scenarios]} for x in adjusted]


def _money(amount: float) -> float | None:
    return float(amount) if np.isfinite(amount) else None
