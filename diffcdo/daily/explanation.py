"""`explain`, and what it gives."""

import datetime as dt
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.books.valuation import error_list, warn_of_left_out
from diffcdo.checks import InputError, flag, is_traced, listing, require_type
from diffcdo.daily.days import Day, require_sequence
from diffcdo.daily.path import MarketPath, path_between
from diffcdo.daily.positions import Position, Positions, Status, Trades
from diffcdo.daily.revaluation import PARTS, Revalued, Split, nothing_held, revalued, traded
from diffcdo.daily.taylor import SECOND_ORDER, Move, from_greeks, without_greeks
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import require_engine
from diffcdo.numerics.arrays import on_device, on_host
from diffcdo.numerics.programs import is_tracing
from diffcdo.pricing.prices import shaped
from diffcdo.products.base import Product
from diffcdo.products.book import Book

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
        trading: the pv of a new trade on the second day, or what an amendment did to that pv.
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
    trading: ByTrade = eqx.field(default=0.0, kw_only=True)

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
        before, after: the clean values. They are `Valuation.pv` without the trade's own upfront,
            and 0 on a day that does not have the trade.
        cash: the coupons that accrued, the losses that were paid, and what was received for
            opening, amending or closing the trade.
        revaluation: an `Attribution` by full revaluation, one cause after another.
        greeks: one from the first day's Greeks, unless that was not asked for.
        dates: those of the two markets.
        names: the first market's, in the order of `by_name`.
        ids: those of a book's trades, which give every array its first axis.
        errors: for each id that is left out, the reason.
        new, gone, amended: those of the `ids` that only the second book has, that only the first
            has, and whose terms differ.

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
    new: tuple[str, ...] = eqx.field(static=True, default=())
    gone: tuple[str, ...] = eqx.field(static=True, default=())
    amended: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    def _shown(self) -> dict[str, Any]:
        left = self.greeks and self.greeks.unexplained
        whole = {"dates": self.dates, "ids": self.ids, "total": self.total}
        rest = {"unexplained_by_greeks": left, "errors": self.errors}
        changed = {status: getattr(self, status) or None for status in get_args(Status)}
        return whole | self.revaluation.parts | changed | rest


def explain(
    book: Book | Product | tuple[Book, Book],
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
        book: a `Book`, or trades; or a pair of books, one for each day. A tenor is fixed at the
            date that it has on the first day that has the trade.
        before, after: each a `Fit`, or a tuple (market, model). The model may be a dict of them, as
            for `price_book`. For index options, add a volatility to the tuple: one for all, or a
            dict by id. A market alone serves CDS and indices.
        engine: as for `price_book`. For plain tranches it is by default a fit's own.
        greeks: False for the revaluation alone.
        by_name: False not to split the revaluation by name, which costs a price for each.
        progress: is called after each trade with the number that are done.

    Returns:
        The change in value in money, by trade and by cause.

    Raises:
        InputError: if the markets are out of order, or a name leaves without defaulting. A book's
            trade that has no model or cannot be priced is left out, with a warning.

    Examples:
        >>> after = market.moved_to("2025-11-20").shocked(proportion=0.03)
        >>> found = dc.explain(dc.read_book("book.toml"), (market, model), (after, model))
        >>> print(found.revaluation.spreads.round(), found.greeks.spreads.round())
        [-94987.  76032.] [-95732.  76280.]
    """
    books = _pair_of(book)
    require_engine(engine)
    days = (Day.of("before", before, engine), Day.of("after", after, engine))
    result = explanation(books, days, flag("greeks", greeks), flag("by_name", by_name), progress)
    warn_of_left_out(result.errors)
    return result


def explanation(
    books: tuple[Trades, Trades],
    days: tuple[Day, Day],
    greeks: bool,
    by_name: bool,
    progress: Callable[[int], None] | None,
) -> Explanation:
    """`explain`, with no warning."""
    if is_tracing() or is_traced((books, days)):
        raise InputError("explain runs on the host, so not under jit, vmap or grad")
    first, second = (day.market for day in days)
    require_sequence(first, second)
    row = books[0] if isinstance(books[0], Product) else None
    positions, explainer = Positions.of(books, days), _Explainer(first.names, greeks, by_name, {})
    rows, statuses, errors = {}, {}, dict(positions.errors)
    for k, id_ in enumerate(positions.ids):
        try:
            position = positions.position(id_)
            rows[id_], statuses[id_] = _finite(*explainer.split(position)), position.status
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
    changed: Any = {x: tuple(k for k in rows if statuses[k] == x) for x in get_args(Status)}
    return Explanation(*figures, *labels, **changed)


class _Explainer(NamedTuple):
    names: tuple[str, ...]
    greeks: bool
    by_name: bool
    # Each pair of the two days' models has its own index basis, and so its own path.
    moves: dict[tuple[str | None, str | None], tuple[MarketPath, Move | None]]

    def split(self, position: Position) -> tuple[Revalued, Split | None]:
        if position.old is None:
            names = np.zeros(len(self.names))
            full = traded(nothing_held(names if self.by_name else None), position)
            return full, Split(without_greeks(full), names) if self.greeks else None
        old, new = position.old
        trades, days, keys = (old.trade, new.trade), (old.day, new.day), (old.key, new.key)
        if keys not in self.moves:
            path = path_between(old.day.market, new.day.market)
            self.moves[keys] = path, Move.of(*days, path) if self.greeks else None
        path, move = self.moves[keys]
        full = revalued(trades, days, path, self.by_name)
        full = traded(full, position) if position.status else full
        return full, move and from_greeks(trades, old.day, move, full)


def _pair_of(book: Any) -> tuple[Trades, Trades]:
    pair = isinstance(book, tuple | list) and len(book) == 2
    if pair and all(isinstance(each, Book) for each in book):
        return book[0], book[1]
    require_type("book", book, Trades, "a Book, a pair of Books, or trades like a Tranche")
    return book, book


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
