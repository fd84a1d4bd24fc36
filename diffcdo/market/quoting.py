"""From CDS quotes to curves and back, whichever way the names are quoted."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.hazards import Contracts, curve_legs, flat_hazards, flat_legs, piecewise_hazards
from diffcdo.market.market import Layout, Market
from diffcdo.market.quotes import QuotedAs
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.arrays import nan_unless, take
from diffcdo.numerics.modules import replace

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

    def levels(self, curves: Curves) -> Levels:
        """The quotes that the curves were built from."""
        matched = self.matched(curves) - (0 if self.misses is None else self.misses)
        matched = jnp.where(self.quoted > 0, matched, jnp.nan)
        return self.to_spreads(curves, matched) if self.quoted_as == "quoted-spread" else matched

    def matched(self, curves: Curves) -> Levels:
        """What the bootstrap matches: par spreads, or for contracts with coupons, upfronts."""
        legs = curve_legs(curves.unadjusted(), self.schedules, self.conventions)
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

    def implied(self, curves: Curves, levels: Levels) -> Curves:
        """The curves as functions of their own `levels`, recoveries and rates, for derivatives
        through the bootstrap. There is no search, since the hazards are known."""
        missed = jnp.zeros(levels.shape, bool) if self.misses is None else self.misses != 0
        contracts = self._contracts(self.targets(curves, levels))
        problem = (curves.unadjusted(), self.schedules, contracts)
        return curves._replace(hazards=piecewise_hazards(*problem, self.conventions, missed)[0])

    def solve(self, curves: Curves, levels: Levels) -> tuple[Curves, Levels | None]:
        """The curves with new hazards, and their misses. If none are allowed, a miss gives NaN."""
        targets = self.targets(curves, levels)
        curves, missed = self.nearest(curves, targets)
        failed = jnp.isnan(targets) & ~jnp.isnan(levels) | missed & (self.misses is None)
        curves = curves._replace(hazards=nan_unless(~failed.any(1)[:, None], curves.hazards))
        if self.misses is None:
            return curves, None
        return curves, jnp.where(missed, self.matched(curves) - jnp.nan_to_num(targets), 0)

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


def quoting_of(market: Market, layout: Layout) -> Quoting:
    terms = (market.quoted, market.coupons, market.misses, market.quoted_as, market.conventions)
    return Quoting(layout.quote_schedule(), *terms)
