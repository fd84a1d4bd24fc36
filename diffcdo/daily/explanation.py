"""`explain`, and what it gives."""

import datetime as dt
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.books.valuation import error_list, warn_of_left_out
from diffcdo.checks import InputError, flag, is_traced, listing, require_type
from diffcdo.daily.days import Day, require_sequence
from diffcdo.daily.path import path_between
from diffcdo.daily.revaluation import PARTS, Revalued, Split, revalued
from diffcdo.daily.taylor import SECOND_ORDER, Move, from_greeks
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import require_engine
from diffcdo.numerics.arrays import on_device, on_host
from diffcdo.numerics.programs import is_tracing
from diffcdo.pricing.prices import shaped
from diffcdo.products.base import Product
from diffcdo.products.book import Book, book_of

ByTrade = Float[Array, "*trade"]


class Attribution(Shown):
    """Changes in value, by cause. They are amounts of money, to the protection buyer.

    Attributes:
        defaults: the losses paid on new defaults, and what those did to the rest of the trade.
        coupons: the premium that accrued. It is negative for protection bought.
        carry: the passing of time, with quotes, zero rates and the model held.
        rates, recoveries: with the CDS quotes held.
        spreads: the names' CDS quotes.
        index_basis, model, volatility: the last is that of index options.
        by_name: `spreads`, by the first market's names, unless that was not asked for.
    """

    defaults: ByTrade
    coupons: ByTrade
    carry: ByTrade
    rates: ByTrade
    recoveries: ByTrade
    spreads: ByTrade
    index_basis: ByTrade
    model: ByTrade
    volatility: ByTrade
    by_name: Float[Array, "*trade name"] | None

    @property
    def parts(self) -> dict[str, ByTrade]:
        """Every cause, in order. Together they are the whole change."""
        return {part: getattr(self, part) for part in PARTS}


class GreekAttribution(Attribution):
    """An `Attribution` to first order, with the second-order terms and what is left.

    Attributes:
        spread_gamma: of second order in the spreads, across names too.
        other_gamma: the other terms of second order in spreads, basis, model and volatility.
        unexplained: the whole change, less all the other parts.
    """

    spread_gamma: ByTrade
    other_gamma: ByTrade
    unexplained: ByTrade

    @property
    def parts(self) -> dict[str, ByTrade]:
        return {part: getattr(self, part) for part in (*PARTS, *SECOND_ORDER, "unexplained")}


class Explanation(Shown):
    """Why trades changed in value between two markets.

    Attributes:
        total: the profit or loss, which is `after` - `before` + `cash`.
        before, after: the clean values. They are `Valuation.pv` without the trade's own upfront.
        cash: the coupons that accrued, and the losses that were paid.
        revaluation: an `Attribution` by full revaluation, one cause after another.
        greeks: one from the first day's Greeks, unless that was not asked for.
        dates: those of the two markets.
        names: the first market's, in the order of `by_name`.
        ids: those of a book's trades, which give every array its first axis.
        errors: for each id that is left out, the reason.

    Examples:
        >>> after = market.moved_to("2025-11-20").shocked(proportion=0.03)
        >>> found = dc.explain(dc.read_book("book.toml"), (market, model), (after, model))
        >>> print(found.total.round(), found.revaluation.spreads.round())
        [-92974.  74596.] [-94987.  76032.]
    """

    total: ByTrade
    before: ByTrade
    after: ByTrade
    cash: ByTrade
    revaluation: Attribution
    greeks: GreekAttribution | None
    dates: tuple[dt.date, dt.date] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True, repr=False)
    ids: tuple[str, ...] = eqx.field(static=True)
    _errors: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    def _shown(self) -> dict[str, Any]:
        left = self.greeks and self.greeks.unexplained
        whole = {"dates": self.dates, "ids": self.ids, "total": self.total}
        rest = {"unexplained_by_greeks": left, "errors": self.errors}
        return whole | self.revaluation.parts | rest


def explain(
    book: Book | Product,
    before: Any,
    after: Any,
    *,
    engine: Engine | None = None,
    greeks: bool = True,
    by_name: bool = True,
    progress: Callable[[int], None] | None = None,
) -> Explanation:
    """Splits the change in value between two markets by cause, in two ways: by full revaluation,
    which adds up exactly, and from the Greeks. It runs on the host, so has no derivatives.

    Args:
        book: a `Book`, or trades. A tenor is fixed at the date that it has on the first day.
        before, after: each a `Fit`, or a tuple (market, model). For index options, add a volatility
            to the tuple: one for all, or a dict by id. A market alone serves CDS and indices.
        engine: as for `price_book`. For plain tranches it is by default a fit's own.
        greeks: False for the revaluation alone.
        by_name: False not to split the revaluation by name, which costs a price for each.
        progress: is called after each trade with the number that are done.

    Returns:
        The change in value in money, by trade and by cause.

    Raises:
        InputError: if the markets are out of order, or differ in their names but for defaults. A
            book's trade that cannot be priced is left out, with a warning.

    Examples:
        >>> after = market.moved_to("2025-11-20").shocked(proportion=0.03)
        >>> found = dc.explain(dc.read_book("book.toml"), (market, model), (after, model))
        >>> print(found.revaluation.spreads.round(), found.greeks.spreads.round())
        [-94987.  76032.] [-95732.  76280.]
    """
    require_type("book", book, Book | Product, "a Book, or trades like a Tranche")
    require_engine(engine)
    days = (Day.of("before", before, engine), Day.of("after", after, engine))
    result = explanation(book, days, flag("greeks", greeks), flag("by_name", by_name), progress)
    warn_of_left_out(result.errors)
    return result


def explanation(
    trades: Book | Product,
    days: tuple[Day, Day],
    greeks: bool,
    by_name: bool,
    progress: Callable[[int], None] | None,
) -> Explanation:
    """`explain`, with no warning."""
    if is_tracing() or is_traced((trades, days)):
        raise InputError("explain runs on the host, so not under jit, vmap or grad")
    first, second = (day.market for day in days)
    require_sequence(first, second)
    row = trades if isinstance(trades, Product) else None
    books, path = [_marked(trades, day) for day in days], path_between(first, second)
    move, rows, errors = Move.of(*days, path) if greeks else None, {}, books[0].errors
    for k, id_ in enumerate(books[0].ids):
        try:
            old, new = (book.trades[k].on_dates(first) for book in books)
            pair = (old.marked_on(first.date), new.marked_on(second.date))
            full = revalued(pair, days, path, by_name)
            rows[id_] = _finite(full, move and from_greeks(pair, days[0], move, full))
        except InputError as error:
            if row is not None:
                raise
            errors[id_] = str(error)
        if progress is not None:
            progress(k + 1)
    if not rows:
        raise InputError(error_list("no trade of the book can be explained", errors))
    figures = _stacked(*zip(*rows.values(), strict=True))
    figures = on_device(figures) if row is None else shaped(figures, row)
    labels: Any = ((first.date, second.date), first.names, tuple(rows), tuple(errors.items()))
    return Explanation(*figures, *labels)


def _marked(trades: Book | Product, day: Day) -> Book:
    if day.volatility is None or isinstance(day.volatility, Mapping):
        return book_of(trades).at_volatility(day.volatility)
    return book_of(trades.at_volatility(day.volatility))


def _finite(full: Revalued, taylor: Split | None) -> tuple[Revalued, Split | None]:
    for split in filter(None, (full.split, taylor)):
        if wrong := [part for part, value in split.parts.items() if not np.isfinite(value)]:
            raise InputError(f"its change in value from {listing(wrong)} is not finite")
    return full, taylor


def _stacked(fulls: tuple[Revalued, ...], taylors: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arrays of an `Explanation`, with a first axis of trades."""

    def columns(splits: Any) -> dict[str, Any]:
        names = None if splits[0].by_name is None else np.stack([x.by_name for x in splits])
        parts = {part: np.array([x.parts[part] for x in splits]) for part in splits[0].parts}
        return parts | {"by_name": names}

    before, after, cash = on_host(tuple(np.array([full[:3] for full in fulls]).T))
    total, greeks = after - before + cash, None
    if taylors[0] is not None:
        explained = np.array([sum(split.parts.values()) for split in taylors])
        greeks = GreekAttribution(**columns(taylors), unexplained=total - explained)
    return total, before, after, cash, Attribution(**columns([x.split for x in fulls])), greeks
