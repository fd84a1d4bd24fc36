"""A book's trades as rows, in which tranches of one pool share the distribution of its loss."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from diffcdo.books.batches import Chunk, batches_of
from diffcdo.books.markings import MarkedBook
from diffcdo.books.workers import CHUNK
from diffcdo.market.curves import Curves
from diffcdo.market.market import Market
from diffcdo.numerics.arrays import replace
from diffcdo.numerics.sizes import filled
from diffcdo.products.base import Product
from diffcdo.products.tranche import Tranche

_ROW = 8  # tranches. A shorter row repeats its own, which costs next to nothing


class Rows(NamedTuple):
    """A chunk of rows that one program prices."""

    chunk: Chunk
    places: list[list[int]]  # in the book, of each row's trades
    marking: int
    curves: Curves
    modelled: bool


class Prepared(NamedTuple):
    rows: list[Rows]
    payouts: dict[int, float]  # by place, for a notional of 1, of trades that a default has ended
    faults: dict[int, str]


def prepared(marked: MarkedBook, market: Market) -> Prepared:
    """The book in a market that has other defaults or recoveries, but each marking's basis."""
    found, trades = Prepared([], {}, {}), marked.book.trades
    for k, (marking, places) in enumerate(zip(marked.markings, marked.places, strict=True)):
        own = replace(market, basis=marking.market.basis)
        found.payouts.update({p: x for p in places if (x := trades[p].payout(own)) is not None})
        groups = groups_in({p: trades[p] for p in places if p not in found.payouts})
        rows = {n: row_of([trades[p] for p in group]) for n, group in enumerate(groups)}
        batches, faults = batches_of(rows, own, marking.model, marking.engine, None)
        found.faults.update({p: why for n, why in faults.items() for p in groups[n]})
        for batch in batches:
            curves, model, *_ = batch.shared
            for chunk in (batch.chunk(start, CHUNK) for start in batch.starts(CHUNK)):
                held = [groups[n] for n in chunk.places]
                found.rows.append(Rows(chunk, held, k, curves, model is not None))
    return found


def groups_in(trades: dict[int, Product]) -> list[list[int]]:
    alike: dict[Any, list[int]] = defaultdict(list)
    for place, trade in trades.items():
        alike[_shared_terms(trade) or place].append(place)
    return [x[k : k + _ROW] for x in alike.values() for k in range(0, len(x), _ROW)]


def _shared_terms(trade: Product) -> tuple | None:
    """What the tranches of a row have in common, or None for a trade that stays alone."""
    if type(trade) is not Tranche or trade.start is not None or trade.pool.parts:
        return None
    fixed = None if trade.fixed_recovery is None else float(trade.fixed_recovery)
    pool = (trade.pool.names, np.asarray(trade.pool.notionals).tobytes())
    return pool, fixed, trade.maturity, trade.conventions, trade.series


def row_of(trades: list[Product]) -> Product:
    if _shared_terms(first := trades[0]) is None:
        return first
    keys = ("attach", "detach", "coupon", "upfront", "upfront_amount", "notional")
    given = ([0.0 if (x := vars(trade)[key]) is None else x for trade in trades] for key in keys)
    terms = (
        np.array([np.asarray(x).item() for x in each])[filled(len(trades), _ROW)] for each in given
    )
    return replace(first, maturity=first.maturity * _ROW, **dict(zip(keys, terms, strict=True)))
