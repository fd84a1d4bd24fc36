"""`greeks`, of some trades or of a whole book."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from diffcdo.books.kernel import Figures
from diffcdo.books.markings import MarkedBook, Marking, Models, marked
from diffcdo.books.valuation import (
    NOT_FINITE,
    BookValuation,
    joined_figures,
    kept_of,
    warn_of_left_out,
)
from diffcdo.books.workers import on_threads
from diffcdo.checks import InputError, is_traced, listing
from diffcdo.display import on_request
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.models.parameters import found_at
from diffcdo.numerics.arrays import alike, library_for, on_device, on_host, stacked
from diffcdo.numerics.programs import is_tracing
from diffcdo.products.base import Product
from diffcdo.products.book import Book, groups_of
from diffcdo.products.valuation import Valuation
from diffcdo.risk.fits import NamedFit, distinct, fits_of, quote01_of
from diffcdo.risk.measures import Greeks, trade_greeks
from diffcdo.risk.parameters import GreekErrors

Progress = Callable[[int], None] | None


def _by_trade(measure: str) -> property:
    def of_book(self: "BookGreeks") -> Array:
        return self._stacked(measure)

    of_book.__name__, of_book.__doc__ = measure, getattr(Greeks, measure).__doc__
    return on_request(of_book)


class BookGreeks(Greeks):
    """The `Greeks` of a book's trades, each under its own model, in the book's order.

    A measure that one trade lacks, as a simulated one lacks gamma, is NaN there, with a warning.
    `model` is None unless there is just one. `correlation` is a dict by model, if there are
    several. `quote01` has the quotes of each index in turn, as `quotes` lists them.

    Attributes:
        ids: those of the trades that could be priced.
        errors: for each id that is left out, the reason.

    Examples:
        >>> risk = dc.greeks(dc.read_book("book.toml"), market, model)
        >>> print(risk.ids, risk.net("cs01").sum().round())
        ('mezzanine', 'hedge') -2064.0
    """

    _each: tuple[Greeks, ...] = eqx.field(repr=False)
    _marked: tuple[tuple[Any, Any], ...] = eqx.field(repr=False)  # each marking's model and fit
    _keys: tuple[str | None, ...] = eqx.field(static=True, repr=False)
    ids: tuple[str, ...] = eqx.field(static=True)
    _errors: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)

    hedge_notional = _by_trade("hedge_notional")
    index_delta = _by_trade("index_delta")
    traded_index_delta = _by_trade("traded_index_delta")
    proportional_index_delta = _by_trade("proportional_index_delta")
    hedge_ratio = _by_trade("hedge_ratio")
    expected_loss_delta = _by_trade("expected_loss_delta")
    index_gamma = _by_trade("index_gamma")
    vega = _by_trade("vega")
    recovery = _by_trade("recovery")
    ir01 = _by_trade("ir01")
    jump_to_default = _by_trade("jump_to_default")
    theta = _by_trade("theta")

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    @property
    def values(self) -> Valuation:
        """As `BookValuation.values`, by the programs that the Greeks have compiled."""
        return self._valuation.values

    @on_request
    def _valuation(self) -> BookValuation:
        each = enumerate(_for_each(lambda risk: on_host(risk._values()), self._each))
        priced = [([k], Figures(jax.tree.map(lambda x: x[None], values))) for k, values in each]
        figures, engines = joined_figures(priced, list(range(len(priced))))
        slopes = [x.slopes.reshape(len(priced), -1).sum(1) for x in self._by_correlations]
        errors, market, book = self.standard_error, self._market, cast(Book, self._trades)
        return BookValuation(
            figures.values,
            self.cs01,
            on_device(sum(slopes[1:], slopes[0])) if slopes else None,
            None if errors is None else errors.cs01_by_name,
            self.vega if book.options else None,
            *(self.ids, engines, self._errors, (market.names, tuple(map(str, market.tenors)))),
        )

    def of(self, id: str) -> Greeks:
        """One trade's Greeks, which have the risk to each parameter of its own model.

        Args:
            id: one of the `ids`.

        Returns:
            Greeks with no axis of trades.

        Examples:
            >>> risk = dc.greeks(dc.read_book("book.toml"), market, model)
            >>> print(risk.of("mezzanine").cs01.sum().round())
            -14735.0
        """
        if id not in self.ids:
            raise InputError(self.errors.get(id, f"the book has no trade {id!r}"))
        return self._each[self.ids.index(id)]

    def net(self, measure: str, by: str | None = None) -> Any:
        """A measure, summed over the trades.

        Args:
            measure: its name, like "cs01" or "quote01".
            by: a tag. Trades that lack it are grouped under "".

        Returns:
            The sum; or with a tag, a dict of the sum for each of its values.

        Examples:
            >>> risk = dc.greeks(dc.read_book("book.toml"), market, model)
            >>> print(risk.net("cs01").sum().round())
            -2064.0
        """
        if measure not in ADDITIVE:
            raise InputError(f"measure is {measure!r}, but must be one of {', '.join(ADDITIVE)}")
        groups, found = by and groups_of(self._trades, self.ids, by), getattr(self, measure)

        def summed(rows: Any) -> Any:
            return on_device(jax.tree.map(lambda x: x[rows].sum(0), on_host(found)))

        return {k: summed(rows) for k, rows in groups.items()} if groups else summed(slice(None))

    @property
    def correlation(self) -> Any:
        """As for one trade. A surface has the risk of the trades that are mapped from it too."""
        found = self._by_correlations
        if not found:
            raise InputError("no trade of this book has a model with correlations")
        return on_device(found[0].slopes if len(found) == 1 else {x.name: x.slopes for x in found})

    @on_request
    def quote01(self) -> Array:
        return on_device(quote01_of([risk._exposure() for risk in self._each], self._fits()))

    def _fits(self) -> list[NamedFit]:
        markings = zip(self._marked, self._keys, strict=True)
        return distinct([fit for terms, key in markings for fit in fits_of(*terms, key)])

    @on_request
    def _by_correlations(self) -> list["CorrelationRisk"]:
        """For each surface or copula, named after the model that is it, or else that holds it."""
        held = [
            (bool(each.place[:-1]), key or "model", k, each, each.owner(model))
            for (model, _), key in zip(self._marked, self._keys, strict=True)
            for k, each in enumerate(model.correlation_parameters() if model else ())
        ]
        found: list[CorrelationRisk] = []
        for _, key, k, each, owner in sorted(held, key=lambda x: x[0]):
            if not any(alike(owner, x.owner) for x in found):
                zero = np.zeros(np.shape(found_at(owner, each.place[-1:])))
                slopes = stacked([_slopes_in(owner, risk, zero) for risk in self._each])
                found.append(CorrelationRisk(key + f" {k + 1}" * bool(k), owner, each.role, slopes))
        return found

    def _stacked(self, measure: str) -> Array:
        found = list(_for_each(lambda risk: on_host(getattr(risk, measure)), self._each))
        lacking = {id_: x for id_, x in zip(self.ids, found, strict=True) if isinstance(x, str)}
        if len(lacking) == len(found):
            raise InputError(found[0])
        if lacking:
            why = next(iter(lacking.values()))
            warnings.warn(f"{measure} is NaN for {listing(list(lacking), 4)}: {why}", stacklevel=4)
            blank = np.full(next(x.shape for x in found if not isinstance(x, str)), np.nan)
            found = [blank if isinstance(x, str) else x for x in found]
        return on_device(stacked(found))


ADDITIVE = (
    *("cs01", "correlation", "quote01", "hedge_notional", "index_delta", "traded_index_delta"),
    *("proportional_index_delta", "index_gamma", "vega", "recovery", "ir01", "jump_to_default"),
    "theta",
)


class CorrelationRisk(NamedTuple):
    name: str
    owner: Any  # the surface or the copula
    role: str
    slopes: Array  # [trade, ...]


def _slopes_in(owner: Any, risk: Greeks, zero: np.ndarray) -> Any:
    if risk.model is None:
        return zero
    own = (x for x in risk._model.correlation_parameters() if alike(x.owner(risk._model), owner))
    return sum((on_host(each.of(risk.model)) for each in own), zero)


@overload
def greeks(
    trades: Book, market: Market, model: Models = None, *, engine: Engine | None = None
) -> BookGreeks: ...
@overload
def greeks(
    trades: Product, market: Market, model: Any = None, *, engine: Engine | None = None
) -> Greeks: ...


def greeks(
    trades: Product | Book, market: Market, model: Models = None, *, engine: Engine | None = None
) -> Greeks:
    """The sensitivities of `price(trades, market, model).pv`, by autodiff.

    Args:
        trades: any trades, as for `price`; or a `Book`, from which a trade that cannot be priced is
            left out, with a warning.
        market: the names' curves and recoveries, with discounting.
        model: a model, or the `Fit` that holds one, which makes `quote01` available. For index
            options, a `Volatility` or its bare value. A book takes models as `price_book` does.
        engine: as for `price`. For plain tranches it is by default a fit's own.

    Returns:
        The `Greeks`, in money. Each has a first axis of trades if the trades have one.

    Examples:
        >>> print(dc.greeks(tranches, market, model).cs01.sum(-1).round())  # by tranche and name
        [[2240. 2520. 2058. 2946. 3249. 2900.]
         [2199. 2345. 2456. 2473. 2509. 2753.]]
    """
    if not isinstance(trades, Book):
        return trade_greeks(trades, market, model, engine)
    result = book_greeks(marked(trades, market, model, engine), market)
    warn_of_left_out(result.errors)
    return result


def book_greeks(marked: MarkedBook, market: Market, progress: Progress = None) -> BookGreeks:
    """`greeks`, with no warning."""
    book, markings, faults = marked.book, marked.marking_at(), dict(marked.faults)

    def of_trade(place: int) -> Greeks:
        return position_greeks(book.trades[place], markings[place])

    risks: dict[int, Any] = {}
    for place, risk in zip(markings, _for_each(of_trade, list(markings)), strict=True):
        (faults if isinstance(risk, str) else risks)[place] = risk
        if progress is not None:
            progress(len(faults) + len(risks))
    kept, errors = kept_of(book, faults)
    return joined({book.ids[place]: risks[place] for place in kept}, marked, market, errors)


def position_greeks(trade: Product, marking: Marking) -> Greeks:
    """Of one trade, with no axis of trades."""
    market, model, engine, fit, *_ = marking
    given = fit if fit is not None and fit.model is model else model
    trade = trade.split()[0] if np.ndim(trade.coupon) else trade
    risk = trade_greeks(trade, market, given, engine, coarse=True)
    if not is_traced(risk.cs01) and not np.isfinite(risk.cs01).all():
        raise InputError(NOT_FINITE)
    return risk


def joined(
    risks: dict[str, Greeks], marked: MarkedBook, market: Market, errors: dict[str, str]
) -> BookGreeks:
    each = tuple(risks.values())
    return BookGreeks(
        cs01=on_device(stacked(on_host([risk.cs01 for risk in each]))),
        model=_by_model(each),
        standard_error=_standard_errors(each),
        _trades=marked.book,  # type: ignore[arg-type]
        _market=market,
        _each=each,
        _marked=tuple((x.model, x.fit) for x in marked.markings),
        _keys=tuple(x.key for x in marked.markings),
        ids=tuple(risks),
        _errors=tuple(errors.items()),
        **_NO_ROW,
    )


_NO_ROW: Any = dict.fromkeys(("_partials", "_slopes", "_model", "_fit", "_engine")) | {
    "_correlations": (),
    "_has_gamma": True,
    "_coarse": True,
}


def _by_model(each: Sequence[Greeks]) -> Any:
    """The slopes in the model, if there is just one."""
    modelled = [risk for risk in each if risk.model is not None]
    if not modelled or not all(alike(x._model, modelled[0]._model) for x in modelled):
        return None
    zero = jax.tree.map(lambda x: library_for(x).zeros_like(x), on_host(modelled[0].model))
    return on_device(stacked([zero if x.model is None else on_host(x.model) for x in each]))


def _standard_errors(each: Sequence[Greeks]) -> GreekErrors | None:
    """Those of the CS01s, with 0 for a trade that was not simulated."""
    if not any(risk.standard_error for risk in each):
        return None

    def of(risk: Greeks) -> Any:
        if (errors := risk.standard_error) is None:
            return tuple(np.zeros(risk.cs01.shape[:k]) for k in (2, 1, 0))
        return on_host((errors.cs01, errors.cs01_by_name, errors.total_cs01))

    cs01, by_name, total = on_device(stacked(list(map(of, each))))
    return GreekErrors(cs01, None, (), by_name, total)


def _for_each(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Each item's result, or the text of its `InputError`."""

    def tried(item: Any) -> Any:
        try:
            return work(item)
        except InputError as error:
            return str(error)

    return map(tried, items) if is_tracing() else on_threads(tried, items)
