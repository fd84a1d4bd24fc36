"""What trades are worth, from their legs."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.market.legs import Legs, period_defaults, tranche_legs
from diffcdo.numerics.arrays import take
from diffcdo.problem import Problem


class Valuation(eqx.Module):
    """What trades are worth to the protection buyer, at settlement.

    `pv`, `accrued` and `cash_settlement` are amounts of money. The legs, upfronts and expected loss
    are fractions of the notional that is outstanding, as the market quotes them.

    Attributes:
        pv: the clean value, after the trade's own upfront.
        par_spread: the running spread that would be fair with no upfront.
        upfront: the clean upfront that would be fair with the trade's coupon.
        dirty_upfront: that, less the accrued premium.
        price: 1 less the clean upfront, which is how high yield is quoted.
        accrued: the premium since the last coupon date, which the buyer is paid back.
        cash_settlement: what the buyer pays to enter at the fair upfront, net of `accrued`.
        protection_leg: the value of the losses paid.
        annuity: the clean value of a running spread of 1.
        expected_loss: the fraction lost from now to maturity.
        outstanding: the fraction of the notional that past defaults have left. If it is 0, so are
            the legs and the par spread.
        realised_loss: the fraction of the notional that past defaults have lost.
        standard_error: that of each of these, if they were simulated.
        engine: the one that was used, such as "exact" or "monte-carlo".
    """

    pv: Float[Array, "*trade"]
    par_spread: Float[Array, "*trade"]
    upfront: Float[Array, "*trade"]
    dirty_upfront: Float[Array, "*trade"]
    price: Float[Array, "*trade"]
    accrued: Float[Array, "*trade"]
    cash_settlement: Float[Array, "*trade"]
    protection_leg: Float[Array, "*trade"]
    annuity: Float[Array, "*trade"]
    expected_loss: Float[Array, "*trade"]
    outstanding: Float[Array, "*trade"]
    realised_loss: Float[Array, "*trade"]
    standard_error: "Valuation | None" = None
    engine: str = eqx.field(static=True, default="exact")


def valuation(
    problem: Problem, legs: Legs, expected_loss: Array, outstanding: Array, realised_loss: Array
) -> Valuation:
    terms, plan, alive = problem.terms, problem.plan, outstanding > 0
    size, upfront = terms.notional * outstanding, legs.protection - terms.coupon * legs.annuity
    upfront, accrued = (
        alive * upfront,
        alive * terms.coupon * plan.schedules.accrued[plan.contracts],
    )
    return Valuation(
        pv=size * (upfront - terms.upfront),
        par_spread=legs.protection / jnp.where(alive, legs.annuity, 1),
        upfront=upfront,
        dirty_upfront=upfront - accrued,
        price=1 - upfront,
        accrued=size * accrued,
        cash_settlement=size * (upfront - accrued),
        protection_leg=legs.protection,
        annuity=alive * legs.annuity,
        expected_loss=expected_loss,
        outstanding=outstanding,
        realised_loss=realised_loss,
        engine=problem.engine.label,
    )


def legs_of(
    problem: Problem,
    weights: Float[Array, " name"],
    lost: Float[Array, "trade date"],
    retired: Float[Array, "trade date"],
) -> Legs:
    curves, plan = problem.paid_curves, problem.plan
    defaults = jax.vmap(lambda s: period_defaults(curves, s, problem.conventions))(plan.schedules)

    def one(contract: Array, lost: Array, retired: Array) -> Legs:
        schedule, timing, slots = take((plan.schedules, defaults, plan.slots), contract)
        return tranche_legs(curves, schedule, timing, weights, lost[slots], retired[slots])

    return jax.vmap(one)(plan.contracts, lost, retired)
