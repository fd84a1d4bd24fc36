"""`value_at_risk`, and what it gives."""

import datetime as dt
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.analytics.distribution import LossDistribution, checked_levels
from diffcdo.books.markings import MarkedBook, marked
from diffcdo.books.risk import Progress
from diffcdo.books.valuation import error_list, warn_of_left_out
from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError, require_type
from diffcdo.daily.days import Day
from diffcdo.daily.history import History
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.market.pool import defaulted_names
from diffcdo.numerics.arrays import on_device
from diffcdo.products.base import Product
from diffcdo.products.book import Book, book_of, names_in
from diffcdo.shocks.correlations import CLIPPED
from diffcdo.shocks.moves import market_move, marks_moved
from diffcdo.shocks.revaluation import require_untraced, revalued
from diffcdo.shocks.scenario import Adjustment, Scenario, warn_of_adjustments

_MEDIAN = "it lacks one of the two days, so takes the median move"


class ValueAtRisk(Shown):
    """A book's losses if each of a history's daily moves came again. A loss is positive.

    Attributes:
        value_at_risk: the least loss that at most a share 1 - `level` of the moves exceed.
        expected_shortfall: the mean loss in the worst 1 - `level` of the moves.
        var_contributions: [trade]: each one's loss in the move that gives the value at risk.
        shortfall_contributions: [trade]: each one's mean loss in those worst moves.
        pnl: [move, trade], in money. A gain is positive.
        level: as it was given.
        dates: the day on which each move ends.
        ids: those of the trades.
        adjusted: as for `Stress`.
        skipped: for the day on which each move that is not used ends, the reason.
        errors: for each id that is left out, the reason.

    Examples:
        >>> history = dc.calibrate_history(
        ...     dc.BaseCorrelation(), "pools.csv", "history.csv", discount
        ... )
        >>> found = dc.value_at_risk(dc.read_book("book.toml"), history, level=0.5)
        >>> print(*found.dates, found.pnl.shape)
        2025-11-20 2025-11-21 (2, 2)
    """

    value_at_risk: Float[Array, ""]
    expected_shortfall: Float[Array, ""]
    var_contributions: Float[Array, " trade"]
    shortfall_contributions: Float[Array, " trade"]
    pnl: Float[Array, "move trade"]
    level: float = eqx.field(static=True)
    dates: tuple[dt.date, ...] = eqx.field(static=True, repr=False)
    ids: tuple[str, ...] = eqx.field(static=True)
    adjusted: tuple[Adjustment, ...] = eqx.field(static=True, repr=False)
    _skipped: tuple[tuple[dt.date, str], ...] = eqx.field(static=True, repr=False)
    _errors: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)

    @property
    def skipped(self) -> dict[dt.date, str]:
        return dict(self._skipped)

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)


def value_at_risk(
    book: Book | Product,
    history: History | Iterable[Any],
    level: float = 0.99,
    *,
    engine: Engine | None = None,
    scheduler: Any = None,
    progress: Progress = None,
) -> ValueAtRisk:
    """Historical value at risk and expected shortfall over one day, by full revaluation.

    The book is held in the last day's market, and takes each day's move in turn: spreads and the
    index basis in proportion, and rates and correlations by their change. No time passes. Defaults,
    recoveries and volatilities stay as they are.

    Args:
        book: a `Book`, or trades.
        history: a `History`, or a list of days in order. Each is a `Fit` or a tuple (market,
            models), as for `explain`.
        level: between 0 and 1. It needs at least 1 / (1 - level) moves, or else gets a warning.
        engine, scheduler: as for `price_book`.
        progress: is called now and then with the number of moves that are done.

    Returns:
        The two measures in money, with each trade's contribution to each, and every move's P&L.

    Examples:
        >>> history = dc.calibrate_history(
        ...     dc.BaseCorrelation(), "pools.csv", "history.csv", discount
        ... )
        >>> found = dc.value_at_risk(dc.read_book("book.toml"), history, level=0.5)
        >>> print(found.expected_shortfall.round(-2), found.shortfall_contributions.round(-2))
        11100.0 [ 75500. -64400.]
    """
    require_type("book", book, Book | Product, "a Book, or trades like a Tranche")
    level, (days, gaps) = float(checked_levels(level, shape=())), _days_of(history)
    require_untraced("value_at_risk", book, days)
    held = book_of(book).at_volatility(days[-1].volatility)
    *earlier, today = [marked(held, x.market, x.model, engine) for x in days]
    books = zip((x.market for x in days), (*earlier, today), strict=True)
    market, scenarios, skipped = days[-1].market, {}, {}
    for before, after in itertools.pairwise(books):
        first, date = before[0].date, after[0].date
        try:
            if between := [day for day in gaps if first < day < date]:
                raise InputError(f"it spans {between[0]}, which has no fit")
            scenarios[date] = _scenario((market, today), before, after)
        except InputError as error:
            skipped[date] = str(error)
    reasons = {f"the move to {date}": why for date, why in skipped.items()}
    if not scenarios:
        raise InputError(error_list("no move of the history can be used", reasons))

    found = revalued(today, market, list(scenarios.values()), scheduler, progress)
    errors = found.errors | found.failures
    if not (kept := [k for k, id_ in enumerate(found.ids) if id_ not in errors]):
        raise InputError(error_list("no trade of the book can be priced", errors))
    if skipped:
        warnings.warn(error_list("some moves are not used", reasons), stacklevel=2)
    warn_of_left_out(errors)
    warn_of_adjustments(found.adjusted)
    _warn_if_too_short(len(scenarios), level)
    pnl, ids = found.pnl[:, kept], tuple(found.ids[k] for k in kept)
    figures: Any = on_device((*_measures(-pnl, level), pnl))
    notes = (found.adjusted, tuple(skipped.items()), tuple(errors.items()))
    fields: Any = (*figures, level, tuple(scenarios), ids, *notes)
    return ValueAtRisk(*fields)


def _days_of(history: Any) -> tuple[list[Day], list[dt.date]]:
    """The days, and the dates between them that have no fit."""
    gaps = list(history.errors) if isinstance(history, History) else []
    given = history.fits if isinstance(history, History) else history
    require_type("history", given, Iterable, "a History, or a list of days")
    days = []
    for k, each in enumerate(given.values() if isinstance(given, Mapping) else given):
        day = Day.of(f"history[{k}]", each, None)
        first = each[0] if isinstance(each, tuple | list) else each
        days.append(day._replace(model=first) if isinstance(first, Fit) else day)
    if len(days) < 2:
        raise InputError(f"a history needs at least two days, but this has {len(days)}")
    for one, other in itertools.pairwise(day.market.date for day in days):
        if other <= one:
            raise InputError(f"the history's days must be in order, but {other} follows {one}")
    return days, gaps


def _scenario(*days: tuple[Market, MarkedBook]) -> Scenario:
    """From today, and the two days of a move."""
    markets, (today, *others) = zip(*days, strict=True)
    shocks, lacking = market_move(*markets)
    held = {*names_in(today.book)} - {*defaulted_names(markets[0])} if lacking else ()
    marks, adjusted = [], [(name, _MEDIAN) for name in lacking if name in held]
    own = [book.marking_at() for book in others]
    for marking, (place, *_) in zip(today.markings, today.places, strict=True):
        if not all(place in x for x in own):
            raise InputError(f"one of its days has no model for {today.book.ids[place]!r}")
        moved, clipped = marks_moved(marking, *(x[place] for x in own))
        marks.append(moved)
        adjusted += [(marking.key or "the model", CLIPPED)] * clipped
    return Scenario(str(markets[2].date), marks, shocks, adjusted=tuple(adjusted))


def _measures(losses: Float[np.ndarray, "move trade"], level: float) -> tuple[Any, ...]:
    """The value at risk and the expected shortfall, and then each by trade."""
    losses = losses[np.argsort(losses.sum(1), kind="stable")]
    chances = np.full(len(losses), 1 / len(losses))
    weights = np.asarray(LossDistribution(losses.sum(1), chances)._tail_weights(level))  # type: ignore[arg-type]
    at_risk, shortfall = losses[_rank(len(losses), level) - 1], weights * chances @ losses
    return at_risk.sum(), shortfall.sum(), at_risk, shortfall


def _rank(count: int, level: float) -> int:
    """Of the move that gives the value at risk, from the best."""
    return max(math.ceil(round(count * level, 9)), 1)


def _warn_if_too_short(count: int, level: float) -> None:
    if _rank(count, level) == count:
        least = math.ceil(round(1 / (1 - level), 9))
        warnings.warn(
            f"a level of {100 * level:g}% needs at least {least:,} moves, but there are {count:,}: "
            "both measures are just the worst of those",
            stacklevel=3,
        )
