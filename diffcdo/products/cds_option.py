"""Options on one name's CDS, by Black's formula."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, distinct_names
from diffcdo.choices import Side
from diffcdo.core.payoff import Expected
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, DateLike
from diffcdo.market.legs import Legs
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, defaulted_names
from diffcdo.products.expiring import MarkedOption
from diffcdo.products.option_contract import OptionContract
from diffcdo.products.option_models import black_formula
from diffcdo.products.volatility import Volatility


class CdsOption(MarkedOption):
    """European options on one name's CDS, which knock out if it defaults before the expiry: one,
    or a row of them. Their model is the `Volatility` of the forward spread.

    A payer may buy protection at the strike, and a receiver sell it. In the `Valuation`, `upfront`
    is the premium, as a fraction of the notional, and `par_spread` is the forward spread.

    Args:
        name: one for all the trades.
        expiry, side, volatility, upfront, upfront_amount, notional: as for `IndexOption`.
        maturity, conventions: those of the CDS.
        strike_spread: its running spread, as a fraction. It has no upfront.

    Examples:
        >>> options = dc.CdsOption("D", "6M", "5Y", strike_spread=0.02, side=["payer", "receiver"])
        >>> print(dc.price(options, market, 0.6).upfront.round(5))
        [0.01521 0.01137]
    """

    name: str = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        expiry: DateLike | Iterable[DateLike],
        maturity: DateLike | Iterable[DateLike],
        *,
        strike_spread: Numbers,
        side: Side | Iterable[Side] = "payer",
        volatility: Volatility | Numbers | None = None,
        upfront: Numbers = 0.0,
        upfront_amount: Numbers | None = None,
        notional: Numbers = 1.0,
        conventions: Conventions | None = None,
    ) -> None:
        (self.name,) = distinct_names([name])
        self.pool = Pool([self.name])
        common, strike = (
            (maturity, 0.0, upfront, notional, conventions),
            {"strike_spread": strike_spread},
        )
        self.set_marked_terms(expiry, side, common, upfront_amount, strike, volatility, None)
        self.coupon = self.strike_spread  # type: ignore[assignment]

    def resolve(self, market: Market) -> OptionContract:
        if self.payout(market) is not None:
            raise InputError(f"the option has knocked out, since {self.name!r} has defaulted")
        if self.lognormal_in != "spread":
            raise InputError(
                "an option on one name takes a volatility of the spread, not the price"
            )
        return self.contract(_KnockOut, market, None)

    def payout(self, market: Market) -> float | None:
        return 0.0 if self.name in defaulted_names(market) else None

    def labels(self) -> dict[str, Any]:
        labels = super().labels()
        return labels | {"reference": [f"{self.name} {text}" for text in labels["reference"]]}


class _KnockOut(OptionContract):
    """It is on the name's own curve, without any index basis."""

    def legs(self, expected: Expected, curves: Curves) -> Legs:
        return self._forward_legs(curves.unadjusted(), front_end=False)

    def final_losses(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        return super().final_losses(expected, curves.unadjusted())

    def _payoffs(self, legs: Legs, curves: Curves) -> Float[Array, " trade"]:
        """A Black(S, K), for the forward spread S and the forward annuity A, which is lost on a
        default before the expiry."""
        alive = legs.annuity > 0
        spread = jnp.where(alive, legs.protection / jnp.where(alive, legs.annuity, 1), self.strike)
        return legs.annuity * black_formula(spread, self.strike, self._deviations(), self.side)
