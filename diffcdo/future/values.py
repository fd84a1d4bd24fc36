"""`future_values`, and what it gives."""

import datetime as dt
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.analytics.distribution import checked_levels
from diffcdo.books.markings import Marking, marking_of
from diffcdo.books.risk import Progress
from diffcdo.books.valuation import kept_of, warn_of_left_out
from diffcdo.books.workers import chunk_size, map_here, own_mesh
from diffcdo.checks import InputError, checked_key, is_traced, require_type, whole_number
from diffcdo.core.dynamics import NO_DYNAMICS, USUAL_SCENARIOS
from diffcdo.core.payoff import OfSums
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import engine_on_paths, require_engine
from diffcdo.engines.quadrature import ScenarioEngine
from diffcdo.future.kernel import OnPaths, row_on_paths
from diffcdo.future.later import market_and_model
from diffcdo.future.layers import WholePool, as_layers
from diffcdo.future.paths import Source, dynamics_of
from diffcdo.market.dates import DateLike, Maturity, end_of, longest, to_maturities, years_to
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool
from diffcdo.models.base import Model
from diffcdo.models.conditional_survival.model import ConditionalSurvival
from diffcdo.numerics.arrays import on_device, on_host, replace, take
from diffcdo.numerics.limits import affordable_paths
from diffcdo.numerics.programs import is_tracing
from diffcdo.numerics.sizes import padded_dates
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.problem import Problem
from diffcdo.products.base import Product
from diffcdo.products.book import Book, book_of, names_in
from diffcdo.shocks.rows import groups_in, row_of

_ON_A_CPU, _ON_AN_ACCELERATOR = 128, 1024  # paths in a chunk, for each device


class FutureValues(Shown):
    """Trades along simulated paths. `tabulate` and `plot.exposure` show their exposure.

    Attributes:
        values: [path, date, *trade]: the clean value of the rest, in money, discounted to today.
        paid: likewise, what has been received so far: the losses, less the premium that has accrued
            and the trade's own upfront. `values + paid` averages to today's `pv`.
        factors: [path, date, factor]: each factor's value M(t).
        losses: [path, date]: that of the largest pool among the trades, as a fraction of it.
        index_spreads: [path, date]: the par spread of that pool, to the longest maturity.
        discount_factors: [date].
        trades: those that were given, with each tenor as its date, to price on a path.
        dates: those that were asked for.
        ids: those of the trades.
        errors: for each id that is left out, the reason.

    Examples:
        >>> dynamic = dc.ConditionalSurvival([dc.PolyaProcess(2.6, 0.006)])
        >>> found = dc.future_values(tranches, market, dynamic, "2Y", key=jax.random.key(0))
        >>> print(found.values.shape, found.expected_exposure.round(-4))
        (4096, 1, 2) [2820000.]
    """

    values: Float[Array, "path date *trade"]
    paid: Float[Array, "path date *trade"]
    factors: Float[Array, "path date factor"]
    losses: Float[Array, "path date"]
    index_spreads: Float[Array, "path date"]
    discount_factors: Float[Array, " date"]
    trades: Book | Product = eqx.field(repr=False)
    dates: tuple[dt.date, ...] = eqx.field(static=True)
    ids: tuple[str, ...] = eqx.field(static=True)
    _errors: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)
    _setting: Any = eqx.field(repr=False)

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    @property
    def expected_exposure(self) -> Float[Array, " date"]:
        """E[max(V, 0)], for the trades' net value V in the money of each date."""
        return on_device(self._exposures().mean(0))

    def potential_exposure(self, level: float = 0.95) -> Float[Array, " date"]:
        """The quantile of max(V, 0).

        Args:
            level: between 0 and 1.

        Returns:
            An amount for each date, in the money of that date.
        """
        share = float(checked_levels(level, shape=()))
        amounts: Any = np.quantile(self._exposures(), share, 0, method="inverted_cdf")
        return on_device(amounts)

    def on_path(self, path: int, date: int) -> tuple[Market, ConditionalSurvival]:
        """The market and the model there, in which `price` and `greeks` take the `trades`.

        Args:
            path, date: places along the first two axes of `values`.

        Returns:
            A market of the trades' names, with its defaults; and the model, with its factors
            started again and its loadings held.

        Examples:
            >>> dynamic = dc.ConditionalSurvival([dc.PolyaProcess(2.6, 0.006)])
            >>> found = dc.future_values(tranches, market, dynamic, "2Y", key=jax.random.key(0))
            >>> print(found.on_path(0, 0)[0].date)
            2027-12-20
        """
        sizes = zip(("path", "date"), (path, date), self.values.shape, strict=False)
        path, date = (whole_number(k, x, least=-n, most=n - 1) % n for k, x, n in sizes)
        market, model, source, wanted = self._setting
        if self.dates[date] >= end_of(model.horizon, market.date, market.conventions):
            raise InputError(f"{self.dates[date]} is the model's horizon, so nothing is left of it")
        chunk = chunk_size(_ON_A_CPU, _ON_AN_ACCELERATOR)
        drawn = take(source.paths(path - path % chunk + np.arange(chunk)), path % chunk)
        names = names_in(book_of(self.trades))
        names = [name for name in names if name in market.names]
        return market_and_model(market, model, names, source, drawn, wanted[date])

    def _exposures(self) -> Any:
        values, factors = on_host((self.values, self.discount_factors))
        return values.reshape(*values.shape[:2], -1).sum(2).clip(0) / factors[None]


class _Row(NamedTuple):
    places: list[int]  # in the book
    problem: Problem
    whole: bool  # whether it takes the whole pool's loss, at fixed recoveries


def future_values(
    trades: Book | Product,
    market: Market,
    model: Any,
    dates: DateLike | Iterable[DateLike],
    *,
    key: PRNGKeyArray,
    paths: int = 4096,
    engine: Engine | None = None,
    scenarios: int = USUAL_SCENARIOS,
    progress: Progress = None,
) -> FutureValues:
    """Each trade's value at later dates, along paths of the factors and the defaults.

    A name's own hazard is taken to be deterministic, so spreads move only with the factors.

    Args:
        trades: a `Book`, or trades: tranches with fixed strikes, CDS, indices, and baskets whose
            recoveries are equal. A book's other trades are left out, with a warning.
        market: the names' curves and recoveries, with discounting.
        model: a `ConditionalSurvival`, or a `Fit` of one. If it has no horizon, it takes the
            longest maturity.
        dates: dates up to that horizon, or tenors, which end when a maturity would.
        key: a JAX random key. The same key gives the same paths.
        paths: how many to simulate.
        engine: that which values the trades on each path. It cannot be a simulation. Under a
            stochastic recovery it is by default `Saddlepoint()`.
        scenarios: about the most values of the factors that it sums over at each date. If the
            model has more, each factor takes fewer nodes.
        progress: is called now and then with the number of paths that are done.

    Returns:
        `values` and `paid` [path, date, *trade], with the paths themselves and the exposure.

    Examples:
        >>> dynamic = dc.ConditionalSurvival([dc.PolyaProcess(2.6, 0.006)])
        >>> found = dc.future_values(tranches, market, dynamic, ["1Y", "3Y"], key=jax.random.key(0))
        >>> print((found.values + found.paid).mean(0).round(-5))
        [[2700000. 1200000.]
         [2700000. 1200000.]]
    """
    require_type("trades", trades, Book | Product, "a Book, or trades like a Tranche")
    require_engine(engine)
    if is_tracing() or is_traced((trades, market, model)):
        raise InputError("future_values runs on the host, so not under jit, vmap or grad")
    book, when = book_of(trades), layout_of(market)[:2]
    last = longest((x.maturity[0] for x in book.trades), *when) if book.ids else "1Y"
    marking = _dynamic(marking_of(model, market, engine), last)
    market, model, asked = *marking[:2], to_maturities(dates, "dates")
    times = _checked_times(asked, model.horizon, when)
    paths = affordable_paths(paths, len(times) * (2 * len(book.ids) + len(model.factors) + 2))
    most = whole_number("scenarios", scenarios, least=1)

    rows, faults = _rows(book, marking)
    if faults and isinstance(trades, Product):
        raise InputError(next(iter(faults.values())))
    kept, errors = kept_of(book, faults)
    rows.append(_index_row([book.trades[k] for k in kept], marking))
    stops, wanted = _stops(times, rows)
    source = Source(checked_key(key), model.factors, model.clock, stops, len(market.names))
    factors, (*found, index) = _simulated(source, wanted, rows, paths, most, progress)

    columns = {p: (k, n) for k, row in enumerate(rows) for n, p in enumerate(row.places)}
    values, paid = (
        np.stack([found[k][field][..., n] for k, n in map(columns.__getitem__, kept)], -1)
        for field in (0, 1)
    )
    if not np.isfinite(values).all():
        raise InputError("the trades' values are not finite on some paths, under this model")
    if isinstance(trades, Product):
        values, paid = (x.reshape(paths, len(times), *trades.coupon.shape) for x in (values, paid))
        dated: Any = trades.on_dates(market)
    else:
        dated = replace(trades, trades=tuple(x.on_dates(market) for x in trades.trades))
    warn_of_left_out(errors)
    arrays: Any = on_device((values, paid, factors, index.losses[..., 0], index.spreads[..., 0]))
    labels = (tuple(end_of(x, *when) for x in asked), tuple(book.ids[k] for k in kept))
    setting, factors_to_dates = (
        (market, model, source, wanted),
        market.discount.discount_factor(times),
    )
    fields: Any = (*arrays, factors_to_dates, dated, *labels, tuple(errors.items()), setting)
    return FutureValues(*fields)


def _dynamic(marking: Marking, longest: Maturity) -> Marking:
    """With a horizon, so that every trade has the same loadings."""
    require_type("model", model := marking.model, Model, "a ConditionalSurvival, or a Fit of one")
    if not isinstance(model, ConditionalSurvival):
        raise InputError(NO_DYNAMICS.format("a future value", type(model).__name__))
    return marking._replace(model=replace(model, horizon=model.horizon or longest))


def _checked_times(dates: tuple[Maturity, ...], horizon: Maturity, when: Any) -> np.ndarray:
    for date in dates:
        if years_to(date, *when) < 0:
            raise InputError(f"dates has {date}, which is before the valuation date, {when[0]}")
        if years_to(date, *when) > years_to(horizon, *when):
            raise InputError(
                f"dates has {date}, which is after the model's horizon, {horizon}, beyond which "
                "its loadings may not hold"
            )
    return np.array([years_to(date, *when) for date in dates])


def _rows(book: Book, marking: Marking) -> tuple[list[_Row], dict[int, str]]:
    rows, faults = [], dict[int, str]()
    for places in groups_in(dict(enumerate(book.trades))):
        try:
            rows.append(_row(places, row_of([book.trades[k] for k in places]), marking))
        except InputError as error:
            faults |= dict.fromkeys(places, str(error))
    return rows, faults


def _row(places: list[int], trades: Product, marking: Marking) -> _Row:
    stochastic = marking.model is not None and marking.model.outline().stochastic_recovery
    layers, market = as_layers(trades, marking.market, stochastic)
    payoff = layers.resolve(market).payoff if hasattr(layers, "attach") else None
    if payoff and (payoff.of_two_dates or payoff.of_states):
        raise InputError(f"{payoff.title} has no future values")
    problem = prepare(layers, market, marking.model, engine_on_paths(marking.engine, stochastic))
    if not isinstance(problem.payoff, OfSums):
        raise InputError(f"this {type(trades).__name__} has no future values")
    if not isinstance(problem.engine, ScenarioEngine):
        raise InputError("the trades are valued on each path by a sum, so not by a simulation")
    return _Row(places, problem, isinstance(layers, WholePool) and not stochastic)


def _index_row(trades: list[Any], marking: Marking) -> _Row:
    pools = (x.pool if hasattr(x, "pool") else Pool(x.name) for x in trades)
    pool = max((Pool(x.names) if x.parts else x for x in pools), key=lambda x: len(x.names))
    maturity = longest((x.maturity[0] for x in trades), *layout_of(marking.market)[:2])
    return _row([], WholePool(pool, maturity), marking)


def _stops(times: np.ndarray, rows: list[_Row]) -> tuple[np.ndarray, np.ndarray]:
    """The dates asked for, with every period's end before the last; and the places of the first."""
    every = np.concatenate([times, *(row.problem.payoff.dates.times for row in rows)])
    every = np.unique(every[every <= times.max()])
    stops = every[np.diff(every, prepend=-1) > 1e-6]
    stops = np.pad(stops, (0, padded_dates(len(stops)) - len(stops)), "edge")
    return stops, np.searchsorted(stops, times - 1e-6)


def _simulated(
    source: Source, wanted: Any, rows: list[_Row], paths: int, most: int, progress: Progress
) -> tuple[np.ndarray, list[OnPaths]]:
    """The factors, and each row's figures."""
    size = chunk_size(_ON_A_CPU, _ON_AN_ACCELERATOR)
    flags = np.isin(np.arange(len(source.stops)), wanted)

    def law(row: _Row) -> Any:
        dates = row.problem.payoff.dates.times
        return dynamics_of(row.problem, dates, source.stops, flags, 0 if row.whole else most)

    laws = list(map_here(law, rows))

    def chunk(start: int) -> Any:
        numbers, found = start + np.arange(size), []
        drawn, live = source.paths(numbers), numbers < paths
        for row, dynamics in zip(rows, laws, strict=True):
            settings = {"whole": row.whole, "mesh": own_mesh()}
            found.append(row_on_paths(row.problem, dynamics, wanted, drawn, live, **settings))
        return take((np.asarray(drawn.states.values)[:, wanted], found), live)

    chunks = []
    for part in map_here(chunk, range(0, paths, size)):
        chunks.append(part)
        if progress is not None:
            progress(min(size * len(chunks), paths))
    return jax.tree.map(lambda *x: np.concatenate(x), *chunks)
