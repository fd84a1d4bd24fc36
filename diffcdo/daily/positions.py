"""Each trade of one or two books, with what prices it on each day, and whether it changed."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx

from diffcdo.books.markings import marked
from diffcdo.checks import InputError
from diffcdo.daily.days import Day
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.numerics.arrays import on_host, replace
from diffcdo.products.base import Product
from diffcdo.products.book import Book, book_of
from diffcdo.products.expiring import MarkedOption

Trades = Book | Product
Status = Literal["new", "gone", "amended"]


class Held(NamedTuple):
    """A trade on one day, at that day's volatility."""

    trade: Product
    day: Day  # with the trade's own model and index basis
    key: str | None = None  # of its entry among the day's models

    def on_dates(self, market: Market) -> "Held":
        return self._replace(trade=self.trade.on_dates(market).marked_on(self.day.market.date))


class Position(NamedTuple):
    status: Status | None
    old: tuple[Held, Held] | None  # the first day's terms on each day, unless the trade is new
    new: Held | None  # the second day's terms, if it is new or amended


class Positions(NamedTuple):
    """Each id is of a `Held`, or of the reason why it has none."""

    before: dict[str, Held | str]
    after: dict[str, Held | str]
    carried: dict[str, Held | str]  # the first book, on the second day
    errors: dict[str, str]  # of the books themselves

    @classmethod
    def of(cls, books: tuple[Trades, Trades], days: tuple[Day, Day]) -> "Positions":
        (first, second), (old, new) = books, map(book_of, books)
        options = {*old.options, *new.options, *old.errors, *new.errors}
        before, after = (_held(*pair, options) for pair in zip(books, days, strict=True))
        carried = after if first is second else _held(first, days[1], options)
        return cls(before, after, carried, new.errors | old.errors)

    @property
    def ids(self) -> list[str]:
        """The first book's, and then the new ones. A trade that one book could not read is neither
        new nor gone, so is left to the `errors`."""
        ids, unread = self.before | self.after, self.errors
        return [k for k in ids if k not in unread and k.rpartition("[")[0] not in unread]

    def position(self, id_: str) -> Position:
        """A tenor is fixed on the first day that has the trade."""
        if id_ not in self.before:
            new = _sound(self.after[id_])
            return Position("new", None, new.on_dates(new.day.market))
        first = _sound(self.before[id_])
        market = first.day.market
        first, carried = first.on_dates(market), self.carried[id_]
        if id_ not in self.after:
            return Position("gone", (first, _sound(carried).on_dates(market)), None)
        second = _sound(self.after[id_]).on_dates(market)
        if carried is self.after[id_] or _same_terms(first.trade, second.trade):
            return Position(None, (first, second), None)
        if isinstance(carried, str):  # its old tag names none of the second day's models
            carried = second._replace(trade=first.trade)
        return Position("amended", (first, carried.on_dates(market)), second)


def _held(trades: Trades, day: Day, options: Collection[str]) -> dict[str, Held | str]:
    """A volatility may be for any of the `options`, which are those of both books."""
    book, marks = book_of(trades), day.volatility
    if isinstance(day.model, Model | None):
        days, faults = dict.fromkeys(range(len(book.ids)), (day, None)), {}
    else:
        found = marked(book, day.market, day.model, None)
        book, faults = found.book, found.faults
        days = {
            place: (Day(x.market, x.model, day.engine or x.engine, None), x.key)  # type: ignore[misc]
            for place, x in found.marking_at().items()
        }
    if isinstance(marks, Mapping):
        own = set(book.options)
        book = book.at_volatility({k: x for k, x in marks.items() if k in own or k not in options})
    elif marks is not None:
        book = book_of((book if isinstance(trades, Book) else trades).at_volatility(marks))
    return {
        id_: Held(trade, *days[k]) if k in days else f"on {day.market.date}, {faults[k]}"
        for k, (id_, trade) in enumerate(zip(book.ids, book.trades, strict=True))
    }


def _sound(held: Held | str) -> Held:
    if isinstance(held, str):
        raise InputError(held)
    return held


def _same_terms(first: Product, second: Product) -> bool:
    """An option's volatility is a mark, and no term."""

    def terms(trade: Product) -> Any:
        if isinstance(trade, MarkedOption):
            trade = replace(trade, volatility=None, volatility_of=None)
        return on_host(trade)

    return bool(eqx.tree_equal(terms(first), terms(second)))
