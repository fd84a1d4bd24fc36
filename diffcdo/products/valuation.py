"""What trades are worth, and their expected cash flows."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from diffcdo.display import Shown


class Valuation(Shown):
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

    Examples:
        >>> value = dc.price(tranches, market, model)
        >>> print(value.pv.round(), value.upfront.round(4), value.engine)
        [3218052. 1892642.] [0.3218 0.1893] exact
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


class Flow(NamedTuple):
    """Expected payments of one kind to the protection buyer, for an outstanding notional of 1.

    Times are in years from the valuation date.
    """

    start: Float[Array, "trade period"]
    end: Float[Array, "trade period"]
    paid: Float[Array, "trade period"]  # NaN for a payment that is made on default
    amount: Float[Array, "trade period"]
    value: Float[Array, "trade period"]  # the amount, discounted to settlement


Flows = dict[str, Flow]  # by kind
