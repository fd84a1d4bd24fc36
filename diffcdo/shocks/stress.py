"""`stress`, and what it gives."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.books.markings import MarkedBook, Models, marked
from diffcdo.books.risk import Progress
from diffcdo.books.valuation import error_list, warn_of_left_out
from diffcdo.checks import InputError, require_type
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.io.files import PathLike
from diffcdo.io.scenarios import read_scenarios
from diffcdo.market.market import Market
from diffcdo.numerics.arrays import on_device
from diffcdo.products.base import Product
from diffcdo.products.book import Book, book_of
from diffcdo.shocks.grid import Grid, shown
from diffcdo.shocks.revaluation import require_untraced, revalued
from diffcdo.shocks.scenario import Adjustment, warn_of_adjustments


class Stress(Shown):
    """A book's P&L in each scenario of a grid. `tabulate` and `plot.heat_map` show it.

    Attributes:
        pnl: [*axis, trade], in money: the change in clean value, with the losses paid on defaults.
        axes: for each axis in turn, its entries. One that is not a number is given as text.
        ids: those of the trades.
        defaulted: the names that default on the axis `defaults`, in the order that they first do.
        adjusted: each name or model that could not take a shock: its `subject`, the `change` that
            was made, and the labels of its `scenarios`.
        errors: for each id that is left out, the reason.
        failures: for each id that has NaN in some scenario, the first of those, and the reason.

    Examples:
        >>> book = dc.read_book("book.toml")
        >>> found = dc.stress(book, market, model, bp=[25, 50], defaults=[0, 1])
        >>> print(found.axes, found.pnl.shape, found.defaulted)
        {'bp': (25, 50), 'defaults': (0, 1)} (2, 2, 2) ('F',)
    """

    pnl: Float[Array, "*axis trade"]
    ids: tuple[str, ...] = eqx.field(static=True)
    defaulted: tuple[str, ...] = eqx.field(static=True)
    adjusted: tuple[Adjustment, ...] = eqx.field(static=True, repr=False)
    _axes: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True, repr=False)
    _errors: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)
    _failures: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        return dict(self._axes)

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    @property
    def failures(self) -> dict[str, str]:
        return dict(self._failures)

    @property
    def total(self) -> Float[Array, "*axis"]:
        """`pnl`, summed over the trades."""
        return on_device(np.asarray(self.pnl).sum(-1))


def stress(
    book: Book | Product,
    market: Market,
    model: Models = None,
    *,
    bp: Any = None,
    proportion: Any = None,
    correlation: Any = None,
    defaults: Any = None,
    scenarios: Mapping[str, Mapping[str, Any]] | PathLike | None = None,
    engine: Engine | None = None,
    scheduler: Any = None,
    progress: Progress = None,
) -> Stress:
    """A book's P&L by full revaluation, for every combination of one entry from each list.

    Each list gives the result an axis, in the order of the arguments here. A shock that is not in a
    list applies to every scenario. There may be 100,000 scenarios, and 20 million cells.

    Args:
        book: a `Book`, or trades.
        market: the names' curves and recoveries, with discounting.
        model: one for all the trades, or a dict of them, as for `price_book`.
        bp, proportion: shocks to the spreads, each as for `Market.shocked`.
        correlation: added to every correlation, as a fraction.
        defaults: how many of the book's widest names default, at their recoveries. An entry may
            instead be a list of names, or a dict of what each recovers.
        scenarios: a TOML file, or a dict by name. Each scenario is a dict with any of those four
            keys, and "rates_bp" and "recovery".
        engine, scheduler: as for `price_book`.
        progress: is called now and then with the number of scenarios that are done.

    Returns:
        The `pnl` in money, with a last axis of trades. A warning tells of any shock that a name
        could not take, and of any trade that is left out or is NaN.

    Examples:
        >>> book = dc.read_book("book.toml")
        >>> found = dc.stress(book, market, model, bp=[-25, 50], correlation=[0, 0.1])
        >>> print(found.total.round(-3))
        [[ 59000. 230000.]
         [-75000. 171000.]]
    """
    require_untraced("stress", book, market, model)
    require_type("book", book, Book | Product, "a Book, or trades like a Tranche")
    if isinstance(book, Product):
        book, model = book.under(model)
    given = {"bp": bp, "proportion": proportion, "correlation": correlation, "defaults": defaults}
    own = marked(book_of(book), market, model, engine)
    result = stressed(own, market, given | {"scenarios": scenarios}, scheduler, progress)
    warn_of_left_out(result.errors)
    warn_of_adjustments(result.adjusted)
    if result.failures:
        warnings.warn(error_list("some trades' P&L is NaN", result.failures), stacklevel=2)
    return result


def stressed(
    marked: MarkedBook, market: Market, given: dict[str, Any], scheduler: Any, progress: Progress
) -> Stress:
    """`stress`, with no warning."""
    if not (given := {key: x for key, x in given.items() if x is not None}):
        raise InputError("give some shocks: bp, proportion, correlation, defaults or scenarios")
    if isinstance(given.get("scenarios"), str | os.PathLike):
        given["scenarios"] = read_scenarios(given["scenarios"])
    grid = Grid(marked, market, given)
    found = revalued(marked, market, grid.scenarios(), scheduler, progress)
    ladder = dict(zip(given, grid.entries, strict=True)).get("defaults", ())
    axes = {key: tuple(map(shown, entries)) for key, entries in grid.axes.items()}
    return Stress(
        on_device(found.pnl.reshape(*map(len, axes.values()), -1)),
        found.ids,
        tuple(dict.fromkeys(name for entry in ladder for name in entry.defaults)),
        found.adjusted,
        *(tuple(x.items()) for x in (axes, found.errors, found.failures)),  # type: ignore[arg-type]
    )
