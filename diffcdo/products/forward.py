"""Forward-starting tranches: protection to the maturity, less protection to the start.

If the strikes reset, both count only the defaults after the start.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, listing
from diffcdo.core.payoff import Expected
from diffcdo.core.windows import ResetLoss
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Maturity, years_to
from diffcdo.market.legs import Legs
from diffcdo.market.market import Market
from diffcdo.market.pool import defaulted_names
from diffcdo.numerics.arrays import library_for, on_host, replace, take
from diffcdo.products.contract import Contract
from diffcdo.products.valuation import Flow, Flows

_STUB = 5 / 365  # a coupon date may have moved by a few days from the start, to a business day


def forward_contract(trades: Any, market: Market) -> Contract:
    """That of tranches with a `start`. Once they have all started, it is the plain one."""
    when, pairs = (market.date, market.conventions), zip(trades.start, trades.maturity, strict=True)
    for start, maturity in pairs:
        if years_to(start, *when) >= years_to(maturity, *when):
            raise InputError(f"the start, {start}, is not before the maturity, {maturity}")
    if any(years_to(start, *when) > 0 for start in trades.start):
        contract = Forward.starting(trades, trades.start, market)
        return (
            replace(contract, payoff=ResetLoss(**vars(contract.payoff)))
            if trades.reset
            else contract
        )
    if trades.reset and (dead := [x for x in defaulted_names(market) if x in trades.pool.names]):
        raise InputError(
            f"the strikes have reset, on {trades.start[0]}, but the market does not say whether "
            f"{listing(dead)} defaulted before that: give a plain tranche at the new strikes"
        )
    strikes = on_host((trades.attach, trades.detach))
    return Contract.on_tranches(trades, market, trades.pool, *strikes, trades.fixed_recovery)


class Forward(Contract):
    """Its payoff has every trade twice: first to the maturities, and then to the starts."""

    pending: Float[Array, " trade"]  # 1 if the trade has yet to start, and otherwise 0

    @classmethod
    def starting(
        cls, trades: Any, starts: Sequence[Maturity], market: Market, **fields: Any
    ) -> Self:
        pending = np.array([years_to(x, market.date, market.conventions) > 0 for x in starts])
        shorter = (
            x if p else end for x, end, p in zip(starts, trades.maturity, pending, strict=True)
        )
        both = replace(trades, maturity=(*trades.maturity, *shorter))
        strikes = (
            library_for(k).tile(k.ravel(), 2) for k in on_host((trades.attach, trades.detach))
        )
        terms: Any = (trades.pool, *strikes, trades.fixed_recovery)
        return cls.on_tranches(both, market, *terms, pending=1.0 * pending, **fields)

    def legs(self, expected: Expected, curves: Curves) -> Legs:
        return Legs(*map(self._netted, super().legs(expected, curves)))

    def final_losses(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        return self._netted(super().final_losses(expected, curves))

    def worth(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        """Losses before the start are never paid."""
        values = self.value(expected, curves)
        return (1 - self.pending) * values.realised_loss + values.outstanding * values.upfront

    def flows(self, expected: Expected, curves: Curves) -> Flows:
        """Whatever is left of the periods before the start goes into the first one after it."""

        def netted(flow: Flow) -> Flow:
            longer, start = take(flow, slice(1)), self.starts[:, None]
            begun = longer.end > (start + _STUB).clip(max=longer.end[:, -1:] - 1e-9)
            first = begun & (begun.cumsum(1) == 1)

            def later(x: Array) -> Array:
                net = x[:1] - self.pending[:, None] * x[1:]
                return begun * net + first * (~begun * net).sum(1, keepdims=True)

            opening = longer.start + first * (start - longer.start)
            amounts = {"amount": later(flow.amount), "value": later(flow.value)}
            return longer._replace(start=opening, **amounts)

        return {kind: netted(flow) for kind, flow in super().flows(expected, curves).items()}

    @property
    def accrued(self) -> Float[Array, " trade"]:
        return (1 - self.pending) * super().accrued

    @property
    def starts(self) -> Float[Array, " trade"]:
        dates = self.payoff.dates
        return self.pending * take(dates.horizons, dates.maturities[len(self.pending) :])

    def select(self, trades: Any) -> Self:
        both = library_for(trades).concatenate([trades, trades + len(self.pending)])
        return replace(super().select(trades), payoff=self.payoff.select(both))

    def _netted(self, x: Float[Array, " 2*trade"]) -> Float[Array, " trade"]:
        return x[: len(self.pending)] - self.pending * x[len(self.pending) :]
