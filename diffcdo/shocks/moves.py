"""The move from one day to the next, made again from today's market and models."""

import warnings
from typing import Any

import numpy as np

from diffcdo.books.markings import Marking
from diffcdo.checks import InputError
from diffcdo.market.curves import log_discount
from diffcdo.market.market import Market, layout_of, spreads_of
from diffcdo.market.pool import defaulted_names
from diffcdo.market.shocks import Shocks
from diffcdo.models.base_correlation.mapping import MappedBaseCorrelation
from diffcdo.models.parameters import with_values
from diffcdo.numerics.arrays import on_host, replace
from diffcdo.shocks.correlations import correlations_of, with_added
from diffcdo.shocks.scenario import Marks


def market_move(today: Market, before: Market, after: Market) -> tuple[Shocks, list[str]]:
    """Spreads move in proportion, by name and tenor, and zero rates by their change.

    A gap takes the median of the name's other tenors. A name that lacks either day takes that of
    all the quotes, and is listed.
    """
    old, new = _spreads_as(today, before), _spreads_as(today, after)
    ratios = np.ma.masked_invalid(new / np.where(old > 0, old, np.nan))
    if not ratios.count():
        raise InputError("the two days have none of the last day's quotes in common")
    own = np.ma.median(ratios, 1)
    usual = own.filled(np.ma.median(ratios))[:, None]
    lacking = [today.names[k] for k in np.flatnonzero(np.ma.getmaskarray(own))]
    times = np.array(today.discount.times)
    rates = _zero_rates(after, times) - _zero_rates(before, times)
    return Shocks(
        scaled=np.where(np.ma.getmaskarray(ratios), usual, ratios) - 1, rates=rates
    ), lacking


def _spreads_as(today: Market, market: Market) -> np.ndarray:
    """On today's names and tenors, with NaN for any that the market lacks."""
    dead = set(defaulted_names(market))
    rows = {name: k for k, name in enumerate(market.names) if name not in dead}
    columns = {tenor: k for k, tenor in enumerate(market.tenors)}
    spreads = np.pad(on_host(spreads_of(market)), (0, 1), constant_values=np.nan)
    places = ([rows.get(x, -1) for x in today.names], [columns.get(x, -1) for x in today.tenors])
    return spreads[np.ix_(*places)]


def _zero_rates(market: Market, times: np.ndarray) -> np.ndarray:
    curve = market.discount
    return -np.asarray(log_discount(np.array(curve.times), curve.rates, times)) / times  # type: ignore[arg-type]


def marks_moved(today: Marking, before: Marking, after: Marking) -> tuple[Marks, bool]:
    """And whether a correlation met a limit."""
    market = _basis_moved(today.market, before.market, after.market)
    if today.model is None:
        return Marks.of(market, None), False
    model, clipped = _model_moved(today.model, before.model, after.model, layout_of(market))
    return Marks.of(market, model), clipped


def _basis_moved(today: Market, before: Market, after: Market) -> Market:
    if today.basis is None:
        return today
    now, old, new = (np.asarray(x.basis.factors if x.basis else ()) for x in (today, before, after))
    if not now.shape == old.shape == new.shape:
        raise InputError("its index basis has other maturities than the last day's")
    return replace(today, basis=replace(today.basis, factors=now * new / old))


def _model_moved(today: Any, before: Any, after: Any, layout: Any) -> tuple[Any, bool]:
    """A correlation moves by its change. Any other parameter that a fit moves does so in the
    variable of `unconstrain`. A mapping's indices move as markets do."""
    if not _form(today) == _form(before) == _form(after):
        raise InputError(
            "its model has other strikes, maturities or parameters than the last day's"
        )
    correlations = today.correlation_parameters()
    changes = [
        correlations_of(x, after, layout) - correlations_of(x, before, layout) for x in correlations
    ]
    model, clipped = with_added(today, changes, layout)
    places = [x.place for x in correlations]
    if others := [x for x in today.free_parameters() if x.place not in places]:
        values = [_free_move(x.domain, *(x.of(m) for m in (today, before, after))) for x in others]
        model = with_values(model, others, values).made_valid(today)
    if isinstance(today, MappedBaseCorrelation):
        each = zip(model.indices, before.indices, after.indices, strict=True)  # type: ignore[attr-defined]
        indices = [
            replace(x, market=_index_moved(x.market, a.market, b.market)) for x, a, b in each
        ]
        model = replace(model, indices=tuple(indices))
    return model, clipped


def _form(model: Any) -> Any:
    specs = [] if model is None else model.parameter_specs()
    own = ((x.place, np.shape(x.of(model)), getattr(x.owner(model), "strikes", ())) for x in specs)
    return type(model), list(own)


def _free_move(domain: Any, *values: Any) -> np.ndarray:
    domain, (now, old, new) = on_host(domain), on_host(values)
    for value in (now, old, new):
        domain = domain.including(value)
    return domain.value(domain.free(now) + domain.free(new) - domain.free(old))


def _index_moved(today: Market, before: Market, after: Market) -> Market:
    """A mapping matches expected losses, so does not depend on its index's rates."""
    shocks, _ = market_move(today, before, after)
    with warnings.catch_warnings(action="ignore"):  # the book's own market lists those names
        shocked = today.shocked(proportion=shocks.scaled, best_fit=True)
    return _basis_moved(shocked, before, after)
