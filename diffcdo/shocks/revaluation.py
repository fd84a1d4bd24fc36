"""A book's P&L in each of many scenarios, on this machine's cores and devices or on a cluster.

A trade's P&L is the change in its clean value, with any losses that new defaults pay.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from diffcdo.books.cluster import Submit, chosen_scheduler, on_cluster
from diffcdo.books.markings import MarkedBook
from diffcdo.books.risk import Progress
from diffcdo.books.valuation import kept_of
from diffcdo.books.workers import chunk_size, map_here, own_mesh
from diffcdo.checks import InputError, is_traced
from diffcdo.market.curves import Curves
from diffcdo.market.market import (
    Market,
    after_defaults,
    curves_of,
    layout_of,
    quoting_of,
    spreads_of,
)
from diffcdo.market.pool import defaulted_names
from diffcdo.market.quoting import Quoting
from diffcdo.market.shocks import within_limits
from diffcdo.numerics.arrays import on_host, replace, stacked
from diffcdo.numerics.programs import is_tracing
from diffcdo.numerics.sizes import filled
from diffcdo.products.book import names_in
from diffcdo.shocks.kernel import Moved, nearest_hazards, worths
from diffcdo.shocks.rows import Rows, prepared
from diffcdo.shocks.scenario import Adjustment, Marks, Scenario

# Scenarios for one device in a task. A CPU's are few, so that a short job still fills its cores.
_ON_A_CPU, _ON_AN_ACCELERATOR = 16, 512
_PIECE = 4  # chunks of rows in a task, which share its bootstrap
_MOST_RECOVERY = 0.99
_FLOORED = "its spread stops at 0.01 bp, or at 100,000"
_NEAREST = "it takes the nearest curve, since no hazard reaches one of its quotes"
_CLIPPED = f"its recovery stops at 0, or at {_MOST_RECOVERY:.0%}"
_NOT_FINITE = "its value is not finite in that market, under its model"


class Revalued(NamedTuple):
    pnl: Any  # [scenario, trade], with NaN for a failure
    ids: tuple[str, ...]
    errors: dict[str, str]  # of the trades that are left out
    failures: dict[str, str]  # by id: the first scenario in which it is NaN, and why
    adjusted: tuple[Adjustment, ...]


class _Piece(NamedTuple):
    """Some rows of the book, with the market that they were prepared in."""

    spreads: Any  # [name, tenor]
    quoting: Quoting
    curves: Curves
    rows: list[Rows]


class _Block(NamedTuple):
    worths: dict[int, Any]  # by place: in each scenario, or else the text of why there is none
    adjusted: dict[str, np.ndarray]  # by change: [scenario, name]


def revalued(
    marked: MarkedBook,
    market: Market,
    scenarios: list[Scenario],
    scheduler: Any,
    progress: Progress,
) -> Revalued:
    """Today's values come from the same programs, so a shock of 0 gives exactly 0."""
    marks = [Marks.of(x.market, x.model) for x in marked.markings]
    every = [Scenario("today's market", marks), *scenarios]
    sheet, pieces, tasks = _Sheet(marked, market, every), list[_Piece](), []
    spreads, size = on_host(spreads_of(market)), chunk_size(_ON_A_CPU, _ON_AN_ACCELERATOR)
    for members in _sharing_a_plan(every):
        own, clipped = _with_credit_events(market, every[members[0]])
        rows, payouts, faults = prepared(marked, own)
        sheet.enter(members, _Block({**payouts, **faults}, {_CLIPPED: clipped[None]}))
        layout = layout_of(own := replace(own, basis=None))
        quoted = on_host((spreads, quoting_of(own, layout).in_spreads(), curves_of(own, layout)))
        for start in range(0, len(rows), _PIECE):
            tasks += [(len(pieces), members[k : k + size]) for k in range(0, len(members), size)]
            pieces.append(_Piece(*quoted, rows[start : start + _PIECE]))

    works = [(k, functools.partial(_block, [every[s] for s in members])) for k, members in tasks]
    total, done = sum(len(members) for _, members in tasks), 0
    for numbers, block in _run(works, pieces, chosen_scheduler(scheduler)):
        for k, members in (tasks[n] for n in numbers):
            places = (p for rows in pieces[k].rows for row in rows.places for p in row)
            lost = isinstance(block, str)
            sheet.enter(members, _Block(dict.fromkeys(places, block), {}) if lost else block)
            done += len(members)
        if progress is not None:
            progress(done * len(scenarios) // total)
    return sheet.result()


def require_untraced(user: str, *inputs: Any) -> None:
    if is_tracing() or is_traced(inputs):
        advice = "there, use `price_book` in `market.shocked`"
        raise InputError(f"{user} runs on the host, so not under jit, vmap or grad: {advice}")


def _sharing_a_plan(scenarios: Sequence[Scenario]) -> list[list[int]]:
    """An engine's plan, and a pool's holdings, depend on the defaults and the recoveries."""
    groups = defaultdict(list)
    for k, x in enumerate(scenarios):
        groups[x.defaults, np.asarray(x.shocks.recoveries + 0.0).tobytes()].append(k)
    return list(groups.values())


def _with_credit_events(market: Market, scenario: Scenario) -> tuple[Market, np.ndarray]:
    """With its defaults and recoveries; and the names whose recovery met a limit."""
    before = on_host(market.recoveries)
    wanted = before + scenario.shocks.recoveries
    recoveries = np.clip(wanted, 0, np.maximum(before, _MOST_RECOVERY))
    usual = dict(zip(market.names, recoveries.tolist(), strict=True))
    defaults = {name: usual[name] if x is None else x for name, x in scenario.defaults}
    changed = after_defaults(replace(market, recoveries=recoveries), defaults)
    return changed, abs(recoveries - wanted) > 1e-12


def _run(
    works: Sequence[tuple[int, Callable[[_Piece], _Block]]], pieces: list[_Piece], scheduler: Any
) -> Iterator[tuple[list[int], Any]]:
    def here(number: int) -> tuple[list[int], _Block]:
        return _numbered(number, works[number][1], pieces[works[number][0]])

    def tasks(submit: Submit) -> Iterator[tuple[Any, list[int]]]:
        sent = [submit(functools.partial(_Piece, *piece)) for piece in pieces]
        for number, (k, work) in enumerate(works):
            yield submit(functools.partial(_numbered, number, work), sent[k]), [number]

    if scheduler is not None:
        return on_cluster(tasks, scheduler)
    return map_here(here, range(len(works)))


def _numbered(number: int, work: Callable[[_Piece], _Block], piece: _Piece) -> Any:
    return [number], work(piece)


def _block(scenarios: list[Scenario], piece: _Piece) -> _Block:
    """One task. A cluster's worker may have other devices than its caller, so sizes it itself."""
    count, step = len(scenarios), chunk_size(_ON_A_CPU, _ON_AN_ACCELERATOR)
    size = step * math.ceil(count / step)
    chunk, live = [scenarios[k] for k in filled(count, size)], np.arange(size) < count
    wanted = np.stack([x.shocks.on(piece.spreads) for x in chunk])
    spreads, floored = within_limits(wanted, piece.spreads[None])
    rates: Any = np.stack([piece.curves.rates + x.shocks.rates for x in chunk])
    solving: Any = ((spreads, rates), live, piece.quoting, piece.curves)
    hazards, missed = nearest_hazards(*solving, mesh=own_mesh())
    found: dict[int, Any] = {}
    for rows in piece.rows:
        marks = [x.marks[rows.marking] for x in chunk]
        marks = marks if rows.modelled else [x._replace(model=None) for x in marks]
        arrays = stacked([eqx.filter(x, eqx.is_array) for x in marks])
        moved = Moved(hazards, rates, *eqx.combine(arrays, marks[0]))
        try:
            trades = (rows.chunk.trades, rows.chunk.live, rows.curves)
            values = np.asarray(worths(moved, live, *trades, mesh=own_mesh()))[:count]
        except InputError as error:  # a limit that shows only when the program is traced
            found |= {place: str(error) for row in rows.places for place in row}
        else:
            rows_and_places = enumerate(rows.places)
            found |= {p: values[:, r, k] for r, row in rows_and_places for k, p in enumerate(row)}
    return _Block(found, {_FLOORED: floored[:count], _NEAREST: np.asarray(missed)[:count] > 0})


class _Sheet:
    """Collects the blocks. Its first scenario is today's market."""

    def __init__(self, marked: MarkedBook, market: Market, scenarios: list[Scenario]) -> None:
        self.marked, self.market, self.scenarios = marked, market, scenarios
        self.worths = np.full((len(scenarios), len(marked.book.ids)), np.nan)
        self.reasons: list[tuple[list[int], int, str]] = []
        self.adjusted: dict[tuple[int, str], set[int]] = defaultdict(set)

    def enter(self, scenarios: list[int], block: _Block) -> None:
        for place, found in block.worths.items():
            if isinstance(found, str):
                self.reasons.append((scenarios, place, found))
            else:
                self.worths[scenarios, place] = found
        for change, flags in block.adjusted.items():
            for k, name in np.argwhere(flags | np.zeros((len(scenarios), 1), bool)).tolist():
                self.adjusted[name, change].add(scenarios[k])

    def result(self) -> Revalued:
        book, bad = self.marked.book, ~np.isfinite(self.worths)
        firsts = {p: int(bad[:, p].argmax()) for p in np.flatnonzero(bad.any(0)).tolist()}
        why = {p: text for scenarios, p, text in self.reasons if firsts[p] in scenarios}
        faults = {p: why.get(p, _NOT_FINITE) for p, first in firsts.items() if not first}
        kept, errors = kept_of(book, faults | self.marked.faults)
        failures = {
            book.ids[p]: f"in the scenario {self.scenarios[k].label!r}, {why.get(p, _NOT_FINITE)}"
            for p, k in firsts.items()
            if k
        }
        notionals = np.array([np.asarray(book.trades[p].notional).item() for p in kept])
        values = np.where(bad, np.nan, self.worths)[:, kept] * notionals[None]
        ids = tuple(book.ids[p] for p in kept)
        return Revalued(values[1:] - values[:1] + 0.0, ids, errors, failures, self._adjustments())

    def _adjustments(self) -> tuple[Adjustment, ...]:
        """Those of names that the book holds, and that today's market does not need too."""
        held = set(names_in(self.marked.book)) - set(defaulted_names(self.market))
        found: dict[tuple[str, str], list[str]] = defaultdict(list)
        for (row, change), members in sorted(self.adjusted.items()):
            if (name := self.market.names[row]) in held and 0 not in members:
                own = (self.scenarios[k] for k in sorted(members))
                found[name, change] = [x.label for x in own if name not in dict(x.defaults)]
        for scenario in self.scenarios:
            for key in scenario.adjusted:
                found[key].append(scenario.label)
        return tuple(Adjustment(*key, tuple(labels)) for key, labels in found.items() if labels)
