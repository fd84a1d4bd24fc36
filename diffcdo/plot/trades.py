"""Plots of trades: their losses, spreads, risk and structure."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from diffcdo.checks import InputError, Numbers, numbers, require_type, whole_number
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool
from diffcdo.models.base import Model
from diffcdo.models.copulas.gaussian import GaussianCopula
from diffcdo.models.recovery import Recovery
from diffcdo.plot.axes import Axes, as_text, labelled, log_scale, trade_labels, with_legend
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import expected_payoffs, price
from diffcdo.products.basket import NthToDefault
from diffcdo.products.tranche import Tranche
from diffcdo.risk.measures import Greeks
from diffcdo.wording import printable

_CORRELATIONS = (0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


def expected_loss(
    trades: Tranche | NthToDefault,
    market: Market,
    model: Model,
    *,
    engine: Engine | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Each trade's expected loss at the end of each of its premium periods.

    Args:
        trades: tranches or baskets.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        engine: as for `price`. By default, the one that suits the pool and the model.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.expected_loss(tranches, market, model)
        >>> print(ax.get_title())
        Expected loss over time
    """
    require_type("trades", trades, Tranche | NthToDefault, "a Tranche or NthToDefault")
    problem = prepare(trades, market, model, engine)
    dates, losses = problem.payoff.dates, 100 * np.asarray(expected_payoffs(problem))[0]
    x_label = f"years from {market.date}"
    ax = labelled(ax, "Expected loss over time", x_label, "expected loss, % of the trade")
    lines = [
        ax.plot(np.r_[0, dates.times[slots]], np.r_[0, row[slots]])[0]
        for row, slots in zip(losses, dates.slots[dates.maturities], strict=False)
    ]
    return with_legend(ax, list(zip(lines, trade_labels(trades), strict=True)))


def spread_against_correlation(
    trades: Tranche | NthToDefault,
    market: Market,
    correlations: Numbers = _CORRELATIONS,
    *,
    recovery: Recovery | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Par spreads under the one-factor Gaussian copula. Those below 0.1 bp are out of sight.

    Args:
        trades: tranches or baskets.
        market: the names' curves and recoveries, with discounting.
        correlations: those to price at.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.spread_against_correlation(tranches, market)
        >>> print(ax.get_title())
        Spread against correlation
    """
    require_type("trades", trades, Tranche | NthToDefault, "a Tranche or NthToDefault")
    grid = np.ravel(numbers("correlations", correlations, np.isfinite, "finite"))
    models = (GaussianCopula(correlation, recovery=recovery) for correlation in grid)
    spreads = 1e4 * np.array([np.ravel(price(trades, market, m).par_spread) for m in models])
    ax = labelled(ax, "Spread against correlation", "Gaussian correlation, %", "par spread, bp")
    lines = ax.plot(100 * grid, np.maximum(spreads, 1e-3), ".-")
    ax.set_ylim(max(spreads.min() / 1.3, 0.1), max(1.3 * spreads.max(), 1))
    log_scale(ax)
    return with_legend(ax, list(zip(lines, trade_labels(trades), strict=True)))


def deltas(risk: Greeks, trade: int = 0, *, top: int = 20, ax: "Axes | None" = None) -> Axes:
    """One trade's CS01 to each of the `top` names that matter most to it.

    Args:
        risk: what `greeks` gave.
        trade: its place in the row, or among a book's `ids`, from 0.
        top: how many names to show.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.deltas(dc.greeks(tranches, market, model), trade=1)
        >>> print(ax.get_title())
        5Y 5-15%: the largest 6 of 6 deltas
    """
    require_type("risk", risk, Greeks, "the Greeks that `greeks` gives")
    names = risk._market.names
    labels = getattr(risk, "ids", None) or trade_labels(risk._trades, maturities=True)
    trade = whole_number("trade", trade, least=0, most=len(labels) - 1)
    cs01 = np.reshape(risk.cs01.sum(-1), (len(labels), -1))[trade]
    errors = None
    if risk.standard_error is not None:
        errors = np.reshape(risk.standard_error.cs01_by_name, (len(labels), -1))[trade]
    bars = (names, cs01, errors)
    return largest_deltas(labels[trade], *bars, top=whole_number("top", top, least=1), ax=ax)


def largest_deltas(
    whose: str, names: tuple[str, ...], cs01: Any, errors: Any, *, top: int, ax: "Axes | None"
) -> Axes:
    rows = np.argsort(-np.abs(cs01), kind="stable")[:top][::-1]
    title = f"{whose}: the largest {len(rows)} of {len(names)} deltas"
    ax = labelled(ax, title, "CS01: change in pv for +1 bp on the name", "")
    ax.barh(np.arange(len(rows)), cs01[rows], xerr=None if errors is None else errors[rows])
    largest = [names[row] for row in rows]
    shown = [printable(name if len(name) <= 32 else name[:31] + "…") for name in largest]
    ax.set_yticks(np.arange(len(rows)), shown, fontsize="small", **as_text("".join(shown)))
    ax.locator_params("x", nbins=5)
    return ax


def overlap(pool: Pool, *, ax: "Axes | None" = None) -> Axes:
    """How many names each pair of a structure's pools share. They are numbered as they come.

    Args:
        pool: one that holds layers or triggers.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.overlap(dc.read_trade("squared.toml").pool)
        >>> print(ax.get_title())
        Overlap of the pools
    """
    require_type("pool", pool, Pool, "a Pool")
    if not pool.parts:
        raise InputError("overlap needs a pool that holds layers or triggers of others")
    held = list(_own_names(pool))
    shared = np.array([[len(one & other) for other in held] for one in held])
    ax = labelled(ax, "Overlap of the pools", "pool", "pool")
    places = np.arange(len(held) + 1) + 0.5
    image = ax.pcolormesh(places, places, shared, cmap="Blues", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="names in common").ax.locator_params("y", integer=True)
    for (i, j), count in np.ndenumerate(shared) if len(held) <= 12 else ():
        colour = "white" if count > shared.max() / 2 else "black"
        ax.text(j + 1, i + 1, str(count), ha="center", va="center", color=colour)
    ax.set(aspect="equal", ylim=(places[-1], places[0]))
    ax.locator_params(integer=True)
    ax.grid(visible=False)
    return ax


def _own_names(pool: Pool) -> Iterator[set[str]]:
    sizes = zip(pool.members, np.asarray(pool.notionals), strict=True)
    for part in pool.parts:
        yield from _own_names(part.pool)
    if own := {member for member, size in sizes if isinstance(member, str) and size}:
        yield own
