"""The contracts that a hedge may trade: quoted tranches and indices, single names, and others."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from diffcdo.books.exposures import exposures
from diffcdo.books.markings import Marking, Models, marked
from diffcdo.books.risk import BookGreeks
from diffcdo.books.valuation import error_list
from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError, distinct_names, listing, normal_name
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import Preferred
from diffcdo.market.dates import listed
from diffcdo.market.market import Market, spreads_of
from diffcdo.market.pool import defaulted_names
from diffcdo.numerics.arrays import BASIS_POINT, alike, on_device, on_host, replace
from diffcdo.pricing.prices import unchecked_price
from diffcdo.products.base import Product
from diffcdo.products.book import Book, book_of
from diffcdo.products.cds import Cds, CdsIndex
from diffcdo.products.quotes import index_rows
from diffcdo.risk.fits import NamedFit, by_index, quote_labels

_LIQUID_TENOR = "5Y"


class Instrument(NamedTuple):
    label: str
    trade: Product  # of notional 1
    marking: Marking
    column: int | None = None  # of `quote01`, if it is marked at that quote
    quote01: float = 0.0  # to that quote
    at_market: bool = False  # whether its upfront is yet to be set to the fair one
    idle: bool = False  # whether it is only listed

    def sized(self, notional: float) -> Product:
        old, paid = on_host((self.trade.notional, self.trade.upfront_amount))
        paid = None if paid is None else paid * notional / np.where(old == 0, np.inf, old)
        terms: Any = on_device({"notional": notional + 0 * old, "upfront_amount": paid})
        return replace(self.trade, **terms)


def instruments_of(
    given: Any, risk: BookGreeks, models: Models, engine: Engine | None
) -> list[Instrument]:
    """`given` is as for `hedge`."""
    market, fits = risk._market, risk._fits()
    quoted = {x.label: x for x in _quoted(fits, market, models, engine)}
    given = ("quotes" if fits else "names") if given is None else given
    found: list[Instrument] = []
    given = given if isinstance(given, list | tuple | np.ndarray) else [given]
    for each in given:
        if isinstance(each, Book | Product | Mapping):
            found += _traded(each, market, models, engine)
        elif not isinstance(each, str):
            raise InputError(f"an instrument must be a label or a trade, not {type(each).__name__}")
        elif each == "quotes" and quoted:
            # A quote that the model did not fit is left unused, unless it is asked for by itself.
            found += [x._replace(idle=x.column is None) for x in quoted.values()]
        elif each != "names":
            found.append(quoted.get(each) or _single_name(normal_name(each), market, quoted))
    if any(isinstance(each, str) and each == "names" for each in given):
        found += [_single_name(name, market, quoted) for name in _names_at_risk(risk, found)]
    distinct_names([x.label for x in found], "instrument")
    return found


def _names_at_risk(risk: BookGreeks, others: list[Instrument]) -> list[str]:
    """Those that the trades or the other instruments have risk to."""
    names, amounts = exposures(risk, "cs01")
    pools = {id(pool): pool for x in others if (pool := getattr(x.trade, "pool", None))}
    held = {name for pool in pools.values() for name in pool.names}
    held -= set(defaulted_names(risk._market))
    return [name for name, x in zip(names, amounts.T, strict=True) if x.any() or name in held]


def _quoted(
    fits: list[NamedFit], market: Market, models: Models, engine: Engine | None
) -> Iterator[Instrument]:
    """A quote's own basis point is worth 1 bp of what is outstanding, or of that as an annuity."""
    labels, entries = enumerate(quote_labels(fits)), models if isinstance(models, Mapping) else {}
    for named in by_index(fits):
        fit, quotes = named.fit(), named.quotes
        if fit.objective is None:
            raise InputError("a hedge in the quotes needs a fit to quotes, not to expected losses")
        own_fits = ((k, x) for k, entry in entries.items() for x in listed(entry))
        keys = (k for k, x in own_fits if isinstance(x, Fit) and alike(x.quotes, quotes))
        terms = (market.with_basis(fit.market.basis), fit.model, engine or Preferred(fit.engine))
        marking = Marking(*terms, fit, key=next(keys, None))
        values = on_host(unchecked_price(quotes.tranches, fit.market, fit.model, fit.engine))
        has_upfront, index = np.asarray(quotes.upfront) != 0, index_rows(quotes)
        own = BASIS_POINT * np.ravel(values.outstanding * np.where(has_upfront, 1, values.annuity))
        fitted = index | np.isfinite(fit.tolerances)
        for row, trade in enumerate(quotes.tranches.split()):
            if index[row]:
                paid = {"coupon": trade.coupon, "upfront": trade.upfront, "series": quotes.series}
                trade = CdsIndex(quotes.pool, quotes.maturity[row], **paid)
            column, label = next(labels)
            marked_at = (column, float(own[row])) if fitted[row] else (None, 0.0)
            yield Instrument(label, trade, marking, *marked_at)


def _single_name(label: str, market: Market, quoted: Mapping[str, Instrument]) -> Instrument:
    """A name's CDS on the terms of its own quote: at 5Y, or else its last, unless one is given."""
    tenors = list(map(str, market.tenors))
    name, _, tenor = (label, "", "") if label in market.names else label.rpartition(" ")
    if name not in market.names or name in defaulted_names(market):
        quotes = f"one of the quotes {listing(list(quoted), 4)}, nor " if quoted else ""
        raise InputError(
            f"the instrument {label!r} is not {quotes}a name that is alive in the market"
        )
    row = market.names.index(name)
    own = [
        x for x, is_quoted in zip(tenors, np.asarray(market.quoted)[row], strict=True) if is_quoted
    ]
    tenor = tenor or (_LIQUID_TENOR if _LIQUID_TENOR in own else own[-1])
    if tenor not in own:
        raise InputError(f"the instrument {label!r} has no quote: {name} has {listing(own)}")
    column = tenors.index(tenor)
    coupons = spreads_of(market)[:, column] if market.coupons is None else market.coupons
    trade = Cds(name, market.tenors[column], coupon=np.asarray(coupons)[row])
    return Instrument(f"{name} {tenor}", trade, Marking(market), at_market=True)


def _traded(trades: Any, market: Market, models: Models, engine: Engine | None) -> list[Instrument]:
    book = Book(trades) if isinstance(trades, Mapping) else book_of(trades)
    found = marked(book, market, models, engine)
    if errors := book.errors | {book.ids[place]: why for place, why in found.faults.items()}:
        raise InputError(error_list("some instruments cannot be used", errors))
    labels = [x.title() for x in book.trades] if isinstance(trades, Product) else book.ids
    each = zip(labels, found.book.trades, found.marking_at().values(), strict=True)
    return [(x := Instrument(*terms))._replace(trade=x.sized(1.0)) for terms in each]
