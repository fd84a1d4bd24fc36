"""Which market, model and engine price each trade of a book."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from diffcdo.calibration.fit import Fit
from diffcdo.calibration.saved_fit import SavedModel
from diffcdo.checks import InputError, listing
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import Preferred, require_engine
from diffcdo.market.basis import IndexBasis
from diffcdo.market.market import Market, layout_of
from diffcdo.models.base import Model
from diffcdo.models.base_correlation.mapping import MappedBaseCorrelation
from diffcdo.pricing.preparation import A_MODEL
from diffcdo.products.base import Product
from diffcdo.products.book import Book
from diffcdo.products.cds import CdsIndex
from diffcdo.products.expiring import MarkedOption
from diffcdo.products.option import IndexOption
from diffcdo.products.volatility import Volatility, is_volatility

Models = Any  # one entry for all the trades, or a dict of entries by id or by the tag "model"
_KINDS = Fit | SavedModel | Model | IndexBasis | Engine


class Marking(NamedTuple):
    """What one entry of the `Models` prices its trades with."""

    market: Market
    model: Model | None = None
    engine: Engine | None = None
    fit: Fit | None = None
    volatility: Any = None
    key: str | None = None  # of the entry, if there are several


class MarkedBook(NamedTuple):
    book: Book  # with its options at their volatilities
    markings: list[Marking]  # the distinct ones that are used, in the order given
    places: list[list[int]]  # in the book, of the trades of each of those
    faults: dict[int, str]  # for each trade that has none

    def marking_at(self) -> dict[int, Marking]:
        """By place, in the book's order."""
        pairs = zip(self.markings, self.places, strict=True)
        found = {place: marking for marking, places in pairs for place in places}
        return dict(sorted(found.items()))


def marked(book: Book, market: Market, models: Models, engine: Engine | None) -> MarkedBook:
    """A fault of the market or of a model is raised. That of one trade is kept among the faults."""
    require_engine(engine)
    layout_of(market)
    if not has_model(models):
        book, models = book.under(models)
    if not isinstance(models, Mapping):
        only = marking_of(models, market, engine)
        _warn_of_mapped_index(book, only.model)
        marks = only.volatility if book.options else None
        return MarkedBook(book.at_volatility(marks), [only], [list(range(len(book.ids)))], {})

    # Many ids may share one entry.
    alike = {id(entry): (key, entry) for key, entry in reversed(list(models.items()))}
    made = {k: marking_of(entry, market, engine, str(key)) for k, (key, entry) in alike.items()}
    by_key = {str(key): made[id(entry)] for key, entry in models.items()}
    plain, faults, marks = marking_of(None, market, engine), {}, {}
    places: dict[int, list[int]] = {}
    for place, (id_, tags) in enumerate(book.tags.items()):
        trade, tag = book.trades[place], tags.get("model")
        key = next((k for k in (id_, book._rows[place], tag) if k in by_key), None)
        found = by_key[key] if key is not None else _of_its_index(trade, by_key) or plain
        if key is None and (tag is not None or _needs_model(trade, market)):
            own = "it has no tag 'model'" if tag is None else f"its tag 'model' is {tag!r}"
            faults[place] = f"it has no model: {own}, and the models are {listing([*by_key])}"
            continue
        places.setdefault(id(found), []).append(place)
        if found.volatility is not None and isinstance(trade, MarkedOption):
            marks[id_] = found.volatility
    used = {id(x): x for x in (*by_key.values(), plain) if id(x) in places}
    return MarkedBook(
        book.at_volatility(marks), [*used.values()], [places[k] for k in used], faults
    )


def marking_of(entry: Any, market: Market, engine: Engine | None, key: Any = None) -> Marking:
    """An entry is one part, or a tuple of parts of which each overrides those before it."""
    found = Marking(market, key=key)
    for part in entry if isinstance(entry, tuple) and has_model(entry) else (entry,):
        if isinstance(part, Fit | SavedModel):
            fit, basis = (part, part.market.basis) if isinstance(part, Fit) else (None, part.basis)
            own = (market.with_basis(basis), part.model, Preferred(part.engine), fit)
            found = Marking(*own, found.volatility, key)
        elif isinstance(part, IndexBasis):
            found = found._replace(market=market.with_basis(part))
        elif isinstance(part, Engine):
            found = found._replace(engine=Preferred(part, tranches_only=False))
        elif is_volatility(part) and (key is not None or part is not entry):
            found = found._replace(volatility=part)
        elif isinstance(part, Model):
            found = found._replace(model=part, engine=None if found.fit else found.engine)
        elif part is not None:
            what = "model" if key is None else f"the model {key!r}"
            raise InputError(f"{what} must be {A_MODEL}, or a Fit, not {type(part).__name__}")
    if found.model is not None:
        found.model.resolve(layout_of(found.market))
    return found._replace(engine=Preferred(engine, tranches_only=False)) if engine else found


def has_model(given: Any) -> bool:
    """Whether it holds anything but volatilities."""
    if isinstance(given, Mapping | tuple):
        return any(map(has_model, given.values() if isinstance(given, Mapping) else given))
    return isinstance(given, _KINDS) and not isinstance(given, Volatility)


def _needs_model(trade: Product, market: Market) -> bool:
    try:
        return trade.resolve(market).payoff.title is not None
    except InputError:  # which is the better reason to give
        return False


def _of_its_index(trade: Product, markings: dict[str, Marking]) -> Marking | None:
    """An index or an option that has no entry takes the basis of the first entry on its names."""
    if not isinstance(trade, CdsIndex | IndexOption):
        return None
    names, bases = set(trade.pool.names), ((x, x.market.basis) for x in markings.values())
    return next((x for x, basis in bases if basis and set(basis.names) == names), None)


def _warn_of_mapped_index(book: Book, model: Model | None) -> None:
    if not isinstance(model, MappedBaseCorrelation):
        return
    indices = [set(index.pool.names) for index in model.indices]
    pairs = zip(book.ids, book.trades, strict=True)
    if own := [k for k, x in pairs if hasattr(x, "attach") and set(x.pool.names) in indices]:  # type: ignore[attr-defined]
        warnings.warn(
            f"{listing(own, 4)}: a tranche of the index itself is mapped here, which changes its "
            "risk. Give a dict of models, with the index's own fit for such trades",
            stacklevel=4,
        )
