"""From CDS quotes to curves and back, whichever way the names are quoted."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.checks import InputError, concrete, require_type, warn_of_float32
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, knot_times, require_future, to_conventions
from diffcdo.market.discount import DiscountCurve, check_discount
from diffcdo.market.hazards import (
    MOST_HAZARD,
    Contracts,
    curve_legs,
    flat_hazards,
    flat_legs,
    piecewise_hazards,
)
from diffcdo.market.layout import Layout
from diffcdo.market.legs import Legs
from diffcdo.market.quotes import CdsQuotes, QuotedAs, levels_of
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.arrays import library_for, nan_unless, on_device, replace, take
from diffcdo.numerics.programs import program
from diffcdo.numerics.sizes import filled, padded_names

Levels = Float[Array, "name tenor"]  # spreads or upfronts, with NaN where there is no quote


class Quoting(eqx.Module):
    """How a market's names are quoted. Quotes are implied from the hazards, so cannot be stale."""

    schedules: Schedule
    quoted: Float[Array, "name tenor"]
    coupons: Float[Array, " name"] | None
    misses: Float[Array, "name tenor"] | None
    quoted_as: QuotedAs = eqx.field(static=True)
    conventions: Conventions = eqx.field(static=True)

    def select(self, rows: np.ndarray) -> "Quoting":
        """The quoting of some of the names."""
        quoted, coupons, misses = take((self.quoted, self.coupons, self.misses), rows)
        return replace(self, quoted=quoted, coupons=coupons, misses=misses)

    def in_spreads(self) -> "Quoting":
        """With quoted spreads in place of any upfronts, which is what CS01 refers to."""
        upfront = self.quoted_as == "upfront"
        return replace(self, quoted_as="quoted-spread") if upfront else self

    @program
    def levels(self, curves: Curves, matched: Levels | None = None) -> Levels:
        """The quotes that the curves were built from. Give what they have `matched`, if known."""
        matched = self.matched(curves) if matched is None else matched
        targets = matched if self.misses is None else matched - self.misses
        targets = jnp.where(self.quoted > 0, targets, jnp.nan)
        return self.to_spreads(curves, targets) if self.quoted_as == "quoted-spread" else targets

    def matched(self, curves: Curves) -> Levels:
        """What the bootstrap matches: par spreads, or for contracts with coupons, upfronts."""
        return self.matched_by(curve_legs(curves.unadjusted(), self.schedules, self.conventions))

    def matched_by(self, legs: Legs) -> Levels:
        if self.coupons is None:
            return legs.protection / legs.annuity
        return legs.protection - self.coupons[:, None] * legs.annuity

    def targets(self, curves: Curves, levels: Levels) -> Levels:
        """The quotes, in the terms of `matched`."""
        return self.to_upfronts(curves, levels) if self.quoted_as == "quoted-spread" else levels

    def nearest(self, curves: Curves, targets: Levels) -> tuple[Curves, Bool[Array, "name tenor"]]:
        """Curves that match each target or come nearest to it, and the targets that they miss."""
        problem = (curves.unadjusted(), self.schedules, self._contracts(targets))
        hazards, missed = piecewise_hazards(*problem, self.conventions)
        return curves._replace(hazards=hazards), missed

    def to_upfronts(self, curves: Curves, spreads: Levels) -> Levels:
        protection, annuity, found = self._flat(curves, Contracts(spreads, 0 * spreads))
        running = self._contracts(spreads).running
        return jnp.where(found, protection - running * annuity, jnp.nan)

    def to_spreads(self, curves: Curves, upfronts: Levels) -> Levels:
        protection, annuity, found = self._flat(curves, self._contracts(upfronts))
        return jnp.where(found, protection / annuity, jnp.nan)

    def _flat(self, curves: Curves, contracts: Contracts) -> tuple[Array, Array, Array]:
        """The legs at the flat hazards that make the contracts fair, and where there are any."""
        problem = (curves.unadjusted(), self.schedules)
        hazards = flat_hazards(*problem, contracts, self.conventions)
        found = ~jnp.isnan(hazards)
        return *flat_legs(jnp.where(found, hazards, 0), *problem, self.conventions), found

    def _contracts(self, targets: Levels) -> Contracts:
        if self.coupons is None:
            return Contracts(targets, jnp.zeros_like(targets))
        return Contracts(jnp.broadcast_to(self.coupons[:, None], targets.shape), targets)


class Bootstrapped(NamedTuple):
    """The fields of a market that a bootstrap finds."""

    hazards: Float[Array, "name tenor"]
    quoted: Float[Array, "name tenor"]
    misses: Float[Array, "name tenor"] | None


def unsolved(
    quotes: CdsQuotes, discount: DiscountCurve, conventions: Conventions, best_fit: bool = False
) -> tuple[Quoting, Curves]:
    """The checked inputs of a bootstrap, with hazards of 0."""
    require_type("quotes", quotes, CdsQuotes, "CdsQuotes, such as `read_cds_quotes` gives")
    check_discount(discount, quotes.date)
    when = (quotes.date, to_conventions(conventions))
    for tenor in quotes.tenors:
        require_future(tenor, *when)
    warn_of_float32()
    levels, quoted_as = levels_of(quotes)
    knots = knot_times(quotes.tenors, *when)
    layout = Layout(*when, quotes.names, knots, discount.times, discount.currency)
    zeros: Any = np.zeros(levels.shape)
    terms = (zeros, quotes.coupons, zeros if best_fit else None, quoted_as, layout.conventions)
    curves = layout.curves(zeros, quotes.recoveries, discount.rates)
    return Quoting(layout.quote_schedule(), *terms), curves


def checked_hazards(
    quotes: CdsQuotes, discount: DiscountCurve, conventions: Conventions, best_fit: bool
) -> Bootstrapped:
    """The bootstrap's hazards and misses, with an error or a warning for quotes out of reach."""
    quoting, curves = unsolved(quotes, discount, conventions, best_fit)
    levels, _ = levels_of(quotes)
    names = len(levels)
    rows = filled(names, padded_names(names))
    solution = solve_hazards(quoting.select(rows), curves.select(rows), take(levels, rows))
    hazards, misses = on_device(take(solution, slice(names)))
    known = concrete(hazards)
    if known is not None and np.isnan(known).any():
        lines = _unreachable(quotes, quoting, curves, levels, first_only=True)
        causes = lines or ["a recovery is out of range, or a name has no quote"]
        raise InputError("\n  ".join(["these quotes cannot be bootstrapped:", *causes]))
    if known is not None and misses is not None and np.asarray(misses).any():
        lines = _unreachable(quotes, quoting, curves, levels, first_only=False)
        warnings.warn("\n  ".join(["the best fit misses these quotes:", *lines]), stacklevel=3)
    quoted = on_device((~library_for(levels).isnan(levels)).astype(float))
    return Bootstrapped(hazards, quoted, misses)


@program
def solve_hazards(quoting: Quoting, curves: Curves, levels: Levels) -> tuple[Array, Array | None]:
    """New hazards for the curves, and their misses. If none are allowed, a miss gives NaN."""
    targets = quoting.targets(curves, levels)
    curves, missed = quoting.nearest(curves, targets)
    failed = jnp.isnan(targets) & ~jnp.isnan(levels) | missed & (quoting.misses is None)
    hazards = nan_unless(~failed.any(1)[:, None], curves.hazards)
    if quoting.misses is None:
        return hazards, None
    matched = quoting.matched(curves._replace(hazards=hazards))
    return hazards, jnp.where(missed, matched - jnp.nan_to_num(targets), 0)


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


def padded_levels(quoting: Quoting, curves: Curves) -> Levels:
    """`Quoting.levels`, from a program that serves markets of many sizes."""
    names = len(curves.recoveries)
    rows = filled(names, padded_names(names))
    return take(quoting.select(rows).levels(curves.select(rows)), slice(names))
