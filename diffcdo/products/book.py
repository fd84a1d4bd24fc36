"""Books of trades."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from diffcdo.checks import InputError, distinct_names, listing, require_type
from diffcdo.display import Shown
from diffcdo.errors import require_at_most
from diffcdo.numerics.arrays import replace
from diffcdo.products.base import A_PRODUCT, Product
from diffcdo.products.expiring import MarkedOption
from diffcdo.products.volatility import is_volatility

MOST_TRADES = 100_000


class Book(Shown):
    """Trades of any kinds, on any pools, each with an id.

    A row of several trades under one id is split, and gets the ids "id[0]", "id[1]" and so on.

    Args:
        trades: a dict of a trade, or a row of them, for each id. They are kept as a tuple, in the
            order of the `ids`.
        errors: for each id whose trade could not be read or built, the reason. `price_book` reports
            these with its own.
        tags: for any id, a dict of texts, like {"desk": "flow"}. Tables group trades by these, and
            the tag "model" names a trade's model. Each trade of a row has the row's.

    Examples:
        >>> trades = {"sold": tranches, "hedge": dc.Cds("A", "5Y", notional=-2e6)}
        >>> book = dc.Book(trades, tags={"sold": {"desk": "flow"}})
        >>> print(book.ids, book.tags["sold[1]"])
        ('sold[0]', 'sold[1]', 'hedge') {'desk': 'flow'}
    """

    trades: tuple[Product, ...]
    ids: tuple[str, ...] = eqx.field(static=True)
    _errors: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)
    _tags: tuple[tuple[tuple[str, str], ...], ...] = eqx.field(static=True, repr=False)
    _rows: tuple[str, ...] = eqx.field(static=True, repr=False)  # the id that each was given under

    def __init__(
        self,
        trades: Mapping[str, Product],
        *,
        errors: Mapping[str, str] | None = None,
        tags: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        require_type("trades", trades, Mapping, "a dict of a trade for each id")
        require_type("errors", errors, Mapping | None, "a dict of a reason for each id")
        self._errors = tuple((errors or {}).items())
        distinct_names([*trades, *self.errors], "id")
        for id_, row in trades.items():
            require_type(f"trade {id_!r}", row, Product, A_PRODUCT)
        require_at_most(sum(len(x.maturity) for x in trades.values()), "trades", MOST_TRADES)
        found: list[tuple[str, Product, str]] = []
        for id_, row in trades.items():
            if len(row.maturity) == 1:
                found.append((id_, row, id_))
            else:
                found += [(f"{id_}[{k}]", trade, id_) for k, trade in enumerate(row.split())]
        self.ids, self.trades, self._rows = zip(*found, strict=True) if found else ((), (), ())
        distinct_names([*self.ids, *self.errors], "id")
        given = _checked_tags(tags, {*trades, *self.ids, *self.errors})
        own = (given.get(row, {}) | given.get(id_, {}) for id_, _, row in found)
        self._tags = tuple(tuple(each.items()) for each in own)

    @property
    def tags(self) -> dict[str, dict[str, str]]:
        """For each of the `ids`."""
        return dict(zip(self.ids, map(dict, self._tags), strict=True))

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    @property
    def options(self) -> list[str]:
        """The ids of its options that take a volatility."""
        return [
            k for k, x in zip(self.ids, self.trades, strict=True) if isinstance(x, MarkedOption)
        ]

    def under(self, model: Any) -> tuple["Book", Any]:
        """As `Product.under`."""
        marks = is_volatility(model) and self.options
        return (self.at_volatility(model), None) if marks else (self, model)

    def at_volatility(self, volatility: Any) -> "Book":
        """With its index options marked at one volatility, or at those of a dict by id. Any that
        the dict lacks keep their own."""
        if volatility is None:
            return self
        trades, options = dict(zip(self.ids, self.trades, strict=True)), self.options
        marks = volatility if hasattr(volatility, "items") else dict.fromkeys(options, volatility)
        if unknown := [id_ for id_, _ in marks.items() if id_ not in {*options, *self.errors}]:
            raise InputError(f"there is a volatility for {listing(unknown)}, but no such option")
        trades |= {id_: trades[id_].at_volatility(x) for id_, x in marks.items() if id_ in trades}
        return replace(self, trades=tuple(trades.values()))


def _checked_tags(tags: Any, ids: set[str]) -> dict[str, dict[str, str]]:
    require_type("tags", tags, Mapping | None, "a dict of a dict of tags for each id")
    if unknown := [id_ for id_ in tags or () if id_ not in ids]:
        raise InputError(f"there are tags for {listing(unknown)}, but no such trade")
    checked = {}
    for id_, own in (tags or {}).items():
        require_type(f"the tags of {id_!r}", own, Mapping, 'a dict, like {"desk": "flow"}')
        checked[id_] = {str(tag): str(text) for tag, text in own.items() if text is not None}
    return checked


def groups_of(book: Any, ids: Sequence[str], tag: str) -> dict[str, np.ndarray]:
    """For each value of a tag, the places among some ids. Those that lack it are under ""."""
    tags = book.tags
    if tag not in (known := dict.fromkeys(key for own in tags.values() for key in own)):
        others = f"its tags are {listing(list(known))}" if known else "it has no tags"
        raise InputError(f"no trade of the book has the tag {tag!r}: {others}")
    values = np.array([tags[id_].get(tag, "") for id_ in ids])
    return {value: np.flatnonzero(values == value) for value in dict.fromkeys(values.tolist())}


def names_in(book: Book) -> list[str]:
    """Those that its trades refer to, by a `pool` or by their own `name`."""
    own = (x.pool.names if hasattr(x, "pool") else getattr(x, "name", ()) for x in book.trades)
    return list(dict.fromkeys(name for names in own for name in names))


def book_of(trades: Book | Product) -> Book:
    """A row of trades as a book. Each one's id is its place and its terms."""
    if isinstance(trades, Book):
        return trades
    singles = trades.split() if len(trades.maturity) > 1 else [trades]
    return Book({f"{k + 1}: {trade.title()}": trade for k, trade in enumerate(singles)})
