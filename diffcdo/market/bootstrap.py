"""A market from CDS quotes."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcdo.checks import InputError, concrete, require_type, warn_of_float32
from diffcdo.market import dates
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.hazards import MOST_HAZARD
from diffcdo.market.market import Market, check_discount, curves_of, layout_of
from diffcdo.market.quotes import CdsQuotes, levels_of
from diffcdo.market.quoting import Levels, Quoting, quoting_of
from diffcdo.numerics.arrays import library_for, on_device, take
from diffcdo.numerics.modules import replace
from diffcdo.numerics.programs import program
from diffcdo.numerics.sizes import filled, padded_names


def bootstrap(
    quotes: CdsQuotes,
    discount: DiscountCurve,
    *,
    conventions: Conventions = "market",
    best_fit: bool = False,
) -> Market:
    """The market in which every quoted CDS is worth zero.

    Each name's hazard is flat between the maturities of its own quotes, and beyond the last. The
    result is differentiable in quotes, recoveries and rates. Recoveries are never changed.

    Args:
        quotes: single-name CDS quotes.
        discount: the discount curve.
        conventions: "market", "mid-period" or "period-end".
        best_fit: come as near as can be to a quote that is out of reach, and go on to the next. A
            warning then lists what was missed, and the market's `misses` say by how much.

    Returns:
        The market, with hazards [name, tenor].

    Raises:
        InputError: listing every name with a quote that no hazard can reach. Under `jit`, `vmap` or
            `grad`, such a name's hazards are NaN instead.

    Examples:
        >>> print(dc.bootstrap(cds, discount).hazards[0].round(5))
        [0.00766 0.01893]
    """
    start = unsolved_market(quotes, discount, conventions)
    if best_fit:
        start = replace(start, misses=start.hazards)
    layout, (levels, _) = layout_of(start), levels_of(quotes)
    problem = (quoting_of(start, layout), curves_of(start, layout), levels)
    names = len(levels)
    rows = filled(names, padded_names(names))
    solution = solve_hazards(problem[0].select(rows), problem[1].select(rows), take(levels, rows))
    quoted = on_device((~library_for(levels).isnan(levels)).astype(float))
    hazards, misses = on_device(take(solution, slice(names)))
    known = concrete(hazards)
    if known is not None and np.isnan(known).any():
        lines = _unreachable(quotes, *problem, first_only=True)
        causes = lines or ["a recovery is out of range, or a name has no quote"]
        raise InputError("\n  ".join(["these quotes cannot be bootstrapped:", *causes]))
    if known is not None and misses is not None and np.asarray(misses).any():
        lines = _unreachable(quotes, *problem, first_only=False)
        warnings.warn("\n  ".join(["the best fit misses these quotes:", *lines]), stacklevel=2)
    return replace(start, hazards=hazards, quoted=quoted, misses=misses)


def unsolved_market(quotes: CdsQuotes, discount: DiscountCurve, conventions: Conventions) -> Market:
    """The checked inputs of a bootstrap, with hazards of 0."""
    require_type("quotes", quotes, CdsQuotes, "CdsQuotes, such as `read_cds_quotes` gives")
    check_discount(discount, quotes.date)
    conventions = dates.to_conventions(conventions)
    for tenor in quotes.tenors:
        dates.require_future(tenor, quotes.date, conventions)
    warn_of_float32()
    levels, quoted_as = levels_of(quotes)
    zeros: Any = np.zeros(levels.shape)
    labels = (quotes.names, quotes.tenors, quotes.date, conventions)
    terms = (zeros, quotes.recoveries, zeros, discount, *labels)
    return Market(*terms, coupons=quotes.coupons, quoted_as=quoted_as)


@program
def solve_hazards(quoting: Quoting, curves: Curves, levels: Levels) -> tuple[Array, Array | None]:
    curves, misses = quoting.solve(curves, levels)
    return curves.hazards, misses


@program
def _ranges(quoting: Quoting, curves: Curves, levels: Levels) -> tuple[Array, Array, Array]:
    """The quotes that are missed, and the least and most that each could be, given those before."""
    targets = quoting.targets(curves, levels)
    curves, missed = quoting.nearest(curves, targets)
    order, quoted = jnp.arange(levels.shape[1]), ~jnp.isnan(levels)

    def reach(hazard: Array, tenor: Array) -> Array:
        before = jnp.where(quoted & (order < tenor)[None], order[None], -1).max(1, keepdims=True)
        hazards = jnp.where(order[None] <= before, curves.hazards, hazard)
        return quoting.matched(curves._replace(hazards=hazards))[:, tenor]

    def end(hazard: Array) -> Levels:
        matched = jax.lax.map(lambda tenor: reach(hazard, tenor), order).T
        in_spreads = quoting.quoted_as == "quoted-spread"
        return quoting.to_spreads(curves, matched) if in_spreads else matched

    lowest, highest = jax.lax.map(end, jnp.array([0, MOST_HAZARD]))
    return missed | quoted & jnp.isnan(targets), lowest, highest


def _unreachable(
    quotes: CdsQuotes, quoting: Quoting, curves: Curves, levels: Levels, *, first_only: bool
) -> list[str]:
    missed, *ends = map(np.asarray, _ranges(quoting, curves, levels))
    if first_only:
        missed = missed & (missed.cumsum(1) == 1)
    scale, unit = (100, "% upfront") if quoting.quoted_as == "upfront" else (1e4, " bp")
    lines = []
    for name, tenor in np.argwhere(missed):
        quote, low, high = (scale * float(np.asarray(x)[name, tenor]) for x in (levels, *ends))
        cause = "implies a negative hazard" if quote < low else "is more than any hazard can reach"
        lines.append(
            f"{quotes.names[name]!r} at {quotes.tenors[tenor]}: {quote:.2f}{unit} {cause}; "
            f"the reachable range is {low:.2f} to {np.nan_to_num(high, nan=np.inf):.2f}{unit}"
        )
    return lines
