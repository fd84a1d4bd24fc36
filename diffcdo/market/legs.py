"""The two legs of a credit swap on one schedule, for single names and for pools."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.schedule import ACCRUAL_RATE, Schedule
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.special import decay_moment


class Legs(NamedTuple):
    """Values at settlement, for a notional of 1."""

    protection: Array
    annuity: Array  # the clean value of a coupon of 1


class Defaults(NamedTuple):
    """What each name's default within each segment of a schedule is worth today."""

    survival: Float[Array, "point name"]  # to each point of the schedule's grid
    probability: Float[Array, "segment name"]
    protection: Float[Array, "segment name"]  # of 1 paid on default
    premium: Float[Array, "segment name"]  # of the accrued part of a coupon of 1, paid on default


def _segment_defaults(curves: Curves, schedule: Schedule, conventions: Conventions) -> Defaults:
    hazard = curves.cumulative_hazard(schedule.grid).T
    survival = jnp.exp(-hazard)
    at_start, gained = survival[:-1], jnp.diff(hazard, axis=0)
    probability = -at_start * jnp.expm1(-gained)
    starts, ends = schedule.grid[:-1, None], schedule.grid[1:, None]
    if conventions == "market":
        # Hazard and forward rate are flat on a segment, so the ISDA model integrates exactly.
        interest = -curves.log_discount(schedule.grid)[:, None]
        density = at_start * jnp.exp(-interest[:-1]) * gained
        zeroth, first = (
            decay_moment(gained + jnp.diff(interest, axis=0), power) for power in (0, 1)
        )
        protection = density * zeroth
        premium = schedule.earned[:, None] * protection
        premium += ACCRUAL_RATE * (ends - starts) * density * first
    elif conventions == "mid-period":  # Peng and Kou (2008), equations 17 and 18
        protection = probability * curves.discount((starts + ends) / 2)
        premium = probability * curves.discount(ends) * (ends - starts) / 2
    else:
        protection = probability * curves.discount(ends)
        premium = jnp.zeros_like(probability)
    return Defaults(survival, probability, protection, premium)


def cds_legs(curves: Curves, schedule: Schedule, conventions: Conventions) -> Legs:
    """The legs of every name's CDS."""
    defaults = _segment_defaults(curves, schedule, conventions)
    # Not a plain sum, which XLA hands to other threads at a cost far above that of the work.
    whole = schedule.owners.sum(1)
    protection, premium = (einsum("sn,s->n", part, whole) for part in defaults[2:])
    coupons, settlement, _ = _discounted(curves, schedule)
    reached = schedule.grid[:, None] >= schedule.ends[None]  # each period ends on the grid
    by_point = jnp.diff(einsum("gp,p->g", reached.astype(coupons.dtype), coupons), prepend=0.0)
    dirty = einsum("gn,g->n", defaults.survival, by_point) + premium
    return Legs(
        (1 - curves.recoveries) * protection / settlement, dirty / settlement - schedule.accrued
    )


def _discounted(curves: Curves, schedule: Schedule) -> tuple[Array, Array, Array]:
    """What each coupon of 1 is worth today, and the discount factors to settlement and to each
    period's end."""
    times = jnp.concatenate([schedule.payments, schedule.ends, schedule.settlement[None]])
    factors = curves.discount(times)
    payments, ends = jnp.split(factors[:-1], 2)
    return schedule.accruals * payments, factors[-1], ends


def index_legs(
    curves: Curves, weights: Float[Array, " name"], schedule: Schedule, conventions: Conventions
) -> Legs:
    """The legs of an index: the weighted sum of its names' CDS."""
    return Legs(*(einsum("n,n", weights, leg) for leg in cds_legs(curves, schedule, conventions)))


class PeriodPrices(NamedTuple):
    """What a tranche's cash flows in each period are worth at settlement."""

    loss: Float[Array, "*trade period"]  # of 1 that is lost in the period
    accrual: Float[Array, "*trade period"]  # of the premium owed on 1 that is retired in it
    coupon: Float[Array, "*trade period"]  # of the premium on 1 that is outstanding at its end
    accrued: Float[Array, "*trade"]

    def legs(
        self, lost: Float[Array, "trade period"], retired: Float[Array, "trade period"]
    ) -> Legs:
        """From the expected loss and retired notional at each period's end."""
        protection, on_default, coupons = self.parts(lost, retired)
        return Legs(protection.sum(1), (on_default + coupons).sum(1) - self.accrued)

    def parts(self, lost: Array, retired: Array) -> tuple[Array, Array, Array]:
        """By trade and period: the losses paid, the premium accrued on default, and the coupon."""
        losses, retirements = (jnp.diff(x, prepend=0.0) for x in (lost, retired))
        return self.loss * losses, self.accrual * retirements, self.coupon * (1 - retired)


def period_prices(
    curves: Curves, schedule: Schedule, weights: Float[Array, " name"], conventions: Conventions
) -> PeriodPrices:
    """Within a period, a tranche's losses are taken to be timed as its pool's are. So tranches add
    up, and 0-100% is exactly the index, even where hazards are too high for a mid-point rule."""
    _, probability, protection, premium = _segment_defaults(curves, schedule, conventions)

    amounts = jnp.stack([weights * (1 - curves.recoveries), weights])
    by_segment = einsum("kn,csn->kcs", amounts, jnp.stack([probability, protection, premium]))
    (lost, paid, _), (retired, _, accrued) = einsum("kcs,sp->kcp", by_segment, schedule.owners)

    def per_default(value: Array, expected: Array, otherwise: Array | float) -> Array:
        some = expected > 1e-12
        return jnp.where(some, value / jnp.where(some, expected, 1), otherwise)

    coupons, settlement, at_ends = _discounted(curves, schedule)
    loss, accrual = per_default(paid, lost, at_ends), per_default(accrued, retired, 0.0)
    return PeriodPrices(
        loss / settlement, accrual / settlement, coupons / settlement, schedule.accrued
    )
