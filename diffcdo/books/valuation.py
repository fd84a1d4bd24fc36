"""`price_book`, and what it gives."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from diffcdo.books.batches import Batch, batches_of
from diffcdo.books.cluster import chosen_scheduler, run_on_cluster
from diffcdo.books.kernel import Figures
from diffcdo.books.markings import MarkedBook, Models, marked
from diffcdo.books.workers import run_here
from diffcdo.checks import InputError, Numbers, flag, is_traced, listing, require_type
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import library_for
from diffcdo.numerics.programs import is_tracing
from diffcdo.products.book import Book
from diffcdo.products.valuation import Valuation
from diffcdo.risk.quotes import market_slopes

NOT_FINITE = "its value or its CS01 is not finite in this market, under this model"
Priced = tuple[list[int], Figures]  # a chunk's places in the book, and its figures


class BookValuation(Shown):
    """The values and risks of a book's trades that could be priced, in the book's order.

    Attributes:
        values: a `Valuation` of arrays [trade]. If some were simulated, the others have errors of
            0.
        cs01: [trade, name, tenor], as `Greeks.cs01`. It and the other risks are None if they were
            not asked for.
        correlation: `Greeks.correlation`, summed over all the model's correlations. It is None if
            the model has none.
        cs01_standard_error: that of each name's CS01, summed over tenors, if any were simulated.
        vega: as `Greeks.vega`. It is None if the book has no index option.
        ids: each trade's id.
        engines: the engine that priced each.
        errors: for each id that is left out, the reason.

    Examples:
        >>> result = dc.price_book(dc.read_book("book.toml"), market, model)
        >>> print(result.ids, result.cs01.shape)
        ('mezzanine', 'hedge') (2, 6, 2)
    """

    values: Valuation
    cs01: Float[Array, "trade name tenor"] | None
    correlation: Float[Array, " trade"] | None
    cs01_standard_error: Float[Array, "trade name"] | None
    vega: Float[Array, " trade"] | None
    ids: tuple[str, ...] = eqx.field(static=True)
    engines: tuple[str, ...] = eqx.field(static=True)
    _errors: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)
    _labels: tuple[tuple[str, ...], tuple[str, ...]] = eqx.field(static=True, repr=False)

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    @property
    def net_cs01(self) -> Float[Array, "name tenor"]:
        """`cs01`, netted over the trades."""
        if self.cs01 is None:
            raise InputError("this book was priced with risk=False, so has no CS01")
        return self.cs01.sum(-3)


def price_book(
    book: Book,
    market: Market,
    model: Models = None,
    *,
    engine: Engine | None = None,
    volatility: Numbers | Mapping[str, Numbers] | None = None,
    risk: bool = True,
    scheduler: Any = None,
    progress: Callable[[int], None] | None = None,
) -> BookValuation:
    """Values every trade of a book, with its CS01s and its risk to correlation.

    The work is done in chunks, on all of JAX's devices, or on those of any `jax.set_mesh`. A trade
    that cannot be priced is left out, with a warning, and the result's `errors` say why.

    Args:
        book: the trades, each with its id.
        market: the names' curves and recoveries, with discounting.
        model: one for all the trades, or a dict of them by id or by the tag "model". A `Fit` or a
            `SavedModel` brings its own index basis and engine. A tuple like (basis, model) or
            (fit, volatility) gives several parts together.
        engine: as for `price`. One that approximates a pool's loss leaves baskets and nested pools
            to their default engines.
        volatility: of the book's index options, in place of their own: one for all, or a dict by
            id. If no trade needs another model, it may be given as the `model`.
        risk: False for values alone, which is best under `jax.grad`.
        scheduler: a Dask scheduler's address, or a `distributed.Client`, whose workers are to do
            the work. By default, any address in the environment variable DIFFCDO_SCHEDULER, unless
            the call is being traced.
        progress: is called after each chunk with the number of trades that are done.

    Returns:
        Values [trade], and CS01s [trade, name, tenor], in money.

    Raises:
        InputError: if the market, model or engine is at fault, or if no trade can be priced.

    Examples:
        >>> result = dc.price_book(dc.read_book("book.toml"), market, model)
        >>> print(result.values.pv.round(), result.net_cs01.sum().round())
        [-1892642.  1385602.] -2064.0
    """
    require_type("book", book, Book, "a Book, such as `read_book` gives")
    found = marked(book, market, model, engine)
    found = found._replace(book=found.book.at_volatility(volatility))
    result = book_valuation(found, market, risk, scheduler, progress)
    warn_of_left_out(result.errors)
    return result


def warn_of_left_out(errors: dict[str, str]) -> None:
    if errors:
        message = f"left out of the book: {listing(list(errors))}. The result's `errors` say why"
        warnings.warn(f"{message}, as for the last: {[*errors.values()][-1]}", stacklevel=3)


def book_valuation(
    marked: MarkedBook,
    market: Market,
    risk: bool,
    scheduler: Any,
    progress: Callable[[int], None] | None,
) -> BookValuation:
    """`price_book`, with no warning."""
    if not (traced := is_tracing()):
        scheduler = chosen_scheduler(scheduler)
    elif scheduler is not None:
        raise InputError("a scheduler cannot serve under jit, vmap or grad: use `stress`")
    slopes = market_slopes(market) if flag("risk", risk) else None
    batches, faults, marking_at = list[Batch](), dict(marked.faults), marked.marking_at()
    for marking, places in zip(marked.markings, marked.places, strict=True):
        trades = {place: marked.book.trades[place] for place in places}
        own, rejected = batches_of(trades, marking.market, marking.model, marking.engine, slopes)
        batches, faults = batches + own, faults | rejected

    priced, done = list[Priced](), len(faults)
    here = scheduler is None
    outcomes = run_here(batches, traced=traced) if here else run_on_cluster(batches, scheduler)
    for places, figures in outcomes:
        if isinstance(figures, str):
            faults |= dict.fromkeys(places, figures)
        else:
            priced.append((places, figures))
            require_valid(marking_at[places[0]].model, figures.values.pv)
            faults |= _not_finite(places, figures)
        done += len(places)
        if progress is not None:
            progress(done)
    return _valuation_of(marked, market, priced, faults)


def _valuation_of(
    marked: MarkedBook, market: Market, priced: list[Priced], faults: dict[int, str]
) -> BookValuation:
    book, (kept, errors) = marked.book, kept_of(marked.book, faults)
    figures, engines = joined_figures(priced, kept)
    if not any(x.model and x.model.correlation_parameters() for x in marked.markings):
        figures = figures._replace(correlation=None)
    if not book.options:
        figures = figures._replace(vega=None)
    return BookValuation(
        *figures,
        ids=tuple(book.ids[place] for place in kept),
        engines=engines,
        _errors=tuple(errors.items()),
        _labels=(market.names, tuple(map(str, market.tenors))),
    )


def kept_of(book: Book, faults: dict[int, str]) -> tuple[list[int], dict[str, str]]:
    """The places of the trades that have no fault, and all the book's errors by id."""
    errors = book.errors | {book.ids[place]: faults[place] for place in sorted(faults)}
    if len(faults) == len(book.ids):
        raise InputError(error_list("no trade of the book can be priced", errors))
    return [place for place in range(len(book.ids)) if place not in faults], errors


def error_list(heading: str, errors: dict[str, str]) -> str:
    """A line for each trade, but for many that have one reason."""
    ids: dict[str, list[str]] = {}
    for id_, reason in errors.items():
        ids.setdefault(reason, []).append(id_)
    labels = ((x if len(x) <= 10 else [listing(x)], reason) for reason, x in ids.items())
    return "\n  ".join([f"{heading}:", *(f"{id_}: {why}" for x, why in labels for id_ in x)])


def _not_finite(places: list[int], figures: Figures) -> dict[int, str]:
    """An error for each trade whose value or CS01 is not finite.

    Its risk to correlation is allowed to be NaN, as it is at a singular matrix of factors.
    """
    arrays = jax.tree.leaves((figures.values, figures.cs01))
    if is_traced(arrays):
        return {}
    finite = np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in arrays], axis=0)
    return {place: NOT_FINITE for place, good in zip(places, finite, strict=True) if not good}


def joined_figures(priced: list[Priced], kept: list[int]) -> tuple[Figures, tuple[str, ...]]:
    """The figures of the trades at these places, and their engines."""
    engine_at = {place: x.values.engine for places, x in priced for place in places}
    engines, xp = tuple(engine_at[place] for place in kept), library_for(priced)
    label = ", ".join(dict.fromkeys(engines))
    simulated = any(x.values.standard_error is not None for _, x in priced)
    risk_simulated = any(x.cs01_standard_error is not None for _, x in priced)

    def alike(figures: Figures) -> Figures:
        values = dataclasses.replace(figures.values, standard_error=None, engine=label)
        if simulated:
            errors = figures.values.standard_error or jax.tree.map(xp.zeros_like, values)
            errors = dataclasses.replace(errors, engine=label)
            values = dataclasses.replace(values, standard_error=errors)
        if risk_simulated and figures.cs01_standard_error is None:
            figures = figures._replace(cs01_standard_error=xp.zeros(xp.shape(figures.cs01)[:2]))
        return figures._replace(values=values)

    row_of = {place: row for row, place in enumerate(engine_at)}
    order = np.array([row_of[place] for place in kept])
    chunks = (alike(figures) for _, figures in priced)
    return jax.tree.map(lambda *x: jax.device_put(xp.concatenate(x)[order]), *chunks), engines
