"""The adjustment of an index's names to the index's own quotes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, concrete, require_type
from diffcdo.market import dates
from diffcdo.market.basis import IndexBasis
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.legs import Legs, index_legs
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import holdings_of
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.arrays import epsilon, nan_unless, promote, take
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import find_root
from diffcdo.numerics.sizes import filled, padded_names
from diffcdo.products.quotes import TrancheQuotes, index_rows, quote_label

_MOST_FACTOR = 10.0  # beyond this, the quote is not for these names, or not in these units
ByMaturity = Float[Array, " maturity"]
Index = tuple[Curves, Array, Schedule]  # its names' curves and weights, and a schedule by maturity


def adjust_to_index(market: Market, quotes: TrancheQuotes) -> Market:
    """The market with the hazards of the index's names scaled to match the 0-100% quotes.

    One factor serves all the names between one quoted maturity and the next. The result replaces
    any basis that the market had, and is differentiable in the quotes and the market.

    Args:
        market: the names' curves and recoveries, with discounting.
        quotes: they must have a row for 0-100% at one maturity or more.

    Returns:
        The market, with an `IndexBasis`.

    Examples:
        >>> print(dc.adjust_to_index(market, quotes).basis.factors.round(4))
        [0.9741]
    """
    require_type("quotes", quotes, TrancheQuotes, "TrancheQuotes")
    layout = layout_of(market)
    rows = np.flatnonzero(index_rows(quotes))
    if not rows.size:
        raise InputError("the quotes have no row for the index, from 0 to 100%")
    when = (market.date, market.conventions)
    for row in rows:
        dates.require_future(quotes.maturity[row], *when)
    rows = rows[np.argsort([dates.years_to(quotes.maturity[row], *when) for row in rows])]
    maturities, names = tuple(quotes.maturity[row] for row in rows), quotes.pool.names
    alive, holdings = holdings_of(names, quotes.pool.notionals, market)
    members = layout.rows(alive)
    start = market.with_basis(IndexBasis(jnp.asarray(np.ones(len(rows))), maturities, names))
    layout = layout_of(start)
    size = padded_names(len(names))
    notionals = holdings.resized(size).notionals
    curves = curves_of(start, layout).select(members[filled(len(members), size)])
    schedules = layout.schedule(layout.basis_knots, market.conventions)
    index = (curves, notionals / notionals.sum(), schedules)
    running, upfront = take((quotes.running, quotes.upfront), rows)
    factors = _solve(index, running, upfront, conventions=market.conventions)
    known = concrete(factors)
    if known is not None and np.isnan(known).any():
        step = int(np.argmax(np.isnan(known)))
        raise InputError(_unreachable(quotes, rows[step], step, factors, index, market.conventions))
    return market.with_basis(IndexBasis(factors, maturities, names))


def _legs(factor: Array, step: Array | int, index: Index, conventions: Conventions) -> Legs:
    """The index of one maturity, with a trial factor from the maturity before it onwards."""
    curves, weights, schedules = index
    basis = jnp.where(jnp.arange(len(curves.basis)) < step, curves.basis, factor)
    return index_legs(curves._replace(basis=basis), weights, take(schedules, step), conventions)


@program
def _solve(index: Index, running: Array, upfront: Array, *, conventions: Conventions) -> ByMaturity:
    """Bootstraps a hazard factor for each maturity, or NaN where none matches the quote."""
    problem = (*index, running, upfront)
    curves, weights, schedules, running, upfront = jax.lax.stop_gradient(problem)

    def add_maturity(basis: Array, step: Array) -> tuple[Array, None]:
        def value(factor: Array) -> tuple[Array, None]:
            so_far = (curves._replace(basis=basis), weights, schedules)
            legs = _legs(factor, step, so_far, conventions)
            return legs.protection - running[step] * legs.annuity - upfront[step], None

        root = find_root(value, jnp.ones(()), 0.0, _MOST_FACTOR, tolerance=epsilon())
        found = jnp.abs(root.residual) < 256 * epsilon()
        return basis.at[step].set(nan_unless(found, root.value)), None

    factors = jax.lax.scan(add_maturity, curves.basis, jnp.arange(len(curves.basis)))[0]
    return implicit(functools.partial(_values, conventions=conventions), factors, problem)


def _values(factors: Array, problem: Any, conventions: Conventions) -> ByMaturity:
    """The pv of each index quote under these factors. It is 0 at the solution."""
    curves, weights, schedules, running, upfront = problem
    adjusted = curves._replace(basis=factors)
    legs = jax.vmap(lambda s: index_legs(adjusted, weights, s, conventions))(schedules)
    return legs.protection - running * legs.annuity - upfront


def _unreachable(
    quotes: TrancheQuotes, row: int, step: int, factors: Array, index: Any, conventions: Conventions
) -> str:
    curves, *rest = promote(index)
    index = (curves._replace(basis=factors), *rest)
    ends = [_legs(jnp.array(factor), step, index, conventions) for factor in (0.0, _MOST_FACTOR)]
    running, upfront = float(quotes.running[row]), float(quotes.upfront[row])
    if upfront:
        low, high = (100 * float(legs.protection - running * legs.annuity) for legs in ends)
        quote, unit = 100 * upfront, "% upfront"
    else:
        low, high = (1e4 * float(legs.protection / legs.annuity) for legs in ends)
        quote, unit = 1e4 * running, " bp"
    return (
        f"the names cannot be adjusted to the index quote {quote_label(quotes, row)}, which is "
        f"{quote:.2f}{unit}: hazards from 0 to {_MOST_FACTOR:g} times their own give "
        f"{low:.2f} to {high:.2f}{unit}"
    )
