"""European options on tranches."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, require_type
from diffcdo.choices import Side
from diffcdo.core.dynamics import OptionLoss
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DateLike, years_to
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, require_plain
from diffcdo.numerics.arrays import on_host, replace
from diffcdo.products.base import as_typed
from diffcdo.products.contract import Contract
from diffcdo.products.expiring import Option
from diffcdo.products.forward import Forward
from diffcdo.products.tranche import Tranche, require_spot
from diffcdo.products.valuation import Valuation


class TrancheOption(Option):
    """European options to enter a tranche at its own coupon and upfront: one, or a row of them.
    Their model is `ConditionalSurvival`, and they are simulated, by default with a fixed key.

    A payer may buy protection at expiry, and a receiver sell it. Earlier losses are not paid, and
    count against the subordination. So a payer less a receiver is the forward tranche. In the
    `Valuation`, `upfront` is the premium, and `par_spread` is the forward spread.

    Args:
        tranche: it gives the strike and the notional, which is negative for an option that is sold.
            Its upfront is a fixed amount, as a forward tranche's is.
        expiry: one date for all the trades, or a tenor, which ends when a maturity would.
        side: "payer" or "receiver".
        upfront: the premium paid, as a fraction of the notional.
        upfront_amount: instead, the money that was paid. It is negative if it was received.

    Examples:
        >>> dynamic = dc.ConditionalSurvival([dc.PolyaProcess(2.6, 0.006)])
        >>> mezzanine = dc.Tranche(pool, 0.05, 0.15, "5Y", coupon=0.088)
        >>> options = dc.TrancheOption(mezzanine, "1Y", ["payer", "receiver"])
        >>> value = dc.price(options, market, dynamic)
        >>> print(value.upfront.round(4), value.standard_error.upfront.round(5))
        [0.0013 0.0063] [3.e-05 3.e-05]
    """

    pool: Pool
    attach: Float[Array, "*trade"]
    detach: Float[Array, "*trade"]
    strike_upfront: Float[Array, "*trade"]
    fixed_recovery: Float[Array, ""] | None

    def __init__(
        self,
        tranche: Tranche,
        expiry: DateLike,
        side: Side | Iterable[Side] = "payer",
        *,
        upfront: Numbers = 0.0,
        upfront_amount: Numbers | None = None,
    ) -> None:
        require_type("tranche", tranche, Tranche, "a Tranche")
        require_spot(tranche, "an option")
        require_plain(tranche.pool, OptionLoss.title)
        if tranche.upfront_amount is not None:
            raise InputError("an option's strike is its tranche's upfront, not an upfront_amount")
        maturity = tranche.maturity if tranche.coupon.ndim else tranche.maturity[0]
        common = (maturity, tranche.coupon, upfront, tranche.notional, tranche.conventions)
        own = {"attach": tranche.attach, "detach": tranche.detach, "strike": tranche.upfront}
        terms = self.set_option_terms(expiry, side, common, upfront_amount, own)
        if len(set(self.expiry)) > 1:
            raise InputError("a row of tranche options has one expiry: put several in a Book")
        self.attach, self.detach, self.strike_upfront = terms.values()
        self.pool, self.fixed_recovery = tranche.pool, tranche.fixed_recovery
        self.series = tranche.series

    def resolve(self, market: Market) -> Contract:
        expiry, when = self.expiry[0], (market.date, self._conventions(market))
        if years_to(expiry, *when) < 0:
            raise InputError(f"the option expired on {expiry}, before {market.date}")
        for end in (x for x in self.maturity if years_to(x, *when) <= years_to(expiry, *when)):
            raise InputError(f"the expiry, {expiry}, is not before the tranche's maturity, {end}")
        own = {"side": self.signs, "strike": on_host(self.strike_upfront).ravel()}
        contract = _TrancheOptions.starting(self, self.expiry, market, **own)
        return replace(contract, payoff=OptionLoss(**vars(contract.payoff)))

    def on_dates(self, market: Market) -> Self:
        return replace(super().on_dates(market), expiry=self._ends(self.expiry, market))

    def labels(self) -> dict[str, Any]:
        strikes = (np.ravel(as_typed(x, 100)) for x in (self.attach, self.detach))
        terms = zip(self.expiry, self.side, *strikes, strict=True)
        reference = [f"{expiry} {side} on {a:g}-{d:g}%" for expiry, side, a, d in terms]
        return {"reference": reference, "expiry": list(map(str, self.expiry)), "side": self.side}


class _TrancheOptions(Forward):
    side: Float[Array, " trade"]  # 1 for a payer, and -1 for a receiver
    strike: Float[Array, " trade"]  # the tranche's upfront
    flows, worth = Contract.flows, Contract.worth

    @property
    def modelled(self) -> Payoff:
        return replace(self.payoff, contract=self)

    @property
    def expiry(self) -> Float[Array, ""]:
        return self.starts[0]

    def exercised(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        """The forward tranche's value, for each 1 of it that is outstanding today."""
        protection, annuity = self.legs(expected, self.payoff.paid(curves))
        return protection - self.coupon * annuity - self.strike

    def value(self, expected: Expected, curves: Curves) -> Valuation:
        layers = 2 * len(self.side)
        forward = super().value(expected[:, :layers], curves)
        return self._option_valuation(forward.outstanding * expected[0, layers:, 0], forward)

    def final_losses(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        return super().final_losses(expected[:, : 2 * len(self.side)], curves)
