"""Trades resolved against a market, and their value given the expectation of their payoff."""

import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcdo.checks import is_traced
from diffcdo.core.layers import TrancheLoss
from diffcdo.core.nested import NestedLoss
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.layout import Layout
from diffcdo.market.legs import PeriodPrices, period_prices
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool, holdings_of
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.arrays import on_host, replace, take
from diffcdo.numerics.sizes import filled
from diffcdo.products.nested import nested
from diffcdo.products.timeline import scheduled, timeline
from diffcdo.products.valuation import Flow, Flows, Valuation


class Contract(eqx.Module):
    """Trades as arrays alone, so that new names or dates compile nothing.

    It pays a tranche's two legs. For other cash flows on the same losses, subclass it with another
    `legs` method, and build it by `on_tranches`. Any field that you add has a first axis of trades.

    Attributes:
        payoff: what defaults take from each trade, by date.
        rows: [name]: each name's place in the market.
        schedules: the premium periods, for each distinct maturity.
        coupon: [trade], as fractions.
        upfront: [trade], as fractions.
        upfront_amount: [trade]: any upfront that is fixed in money, as paid by the holder.
        notional: [trade], in money.
        conventions: "market", "mid-period" or "period-end".

    Examples:
        >>> contract = tranches.resolve(market)
        >>> print(contract.coupon, contract.payoff.dates.times.shape)
        [0.05 0.05] (22,)
    """

    payoff: Payoff
    rows: Any  # [name]: each name's place in the market. A spare place repeats a real one
    schedules: Schedule  # one for each distinct maturity
    coupon: Float[Array, " trade"]
    upfront: Float[Array, " trade"]
    notional: Float[Array, " trade"]
    conventions: Conventions = eqx.field(static=True)
    upfront_amount: Float[Array, " trade"] | None = eqx.field(default=None, kw_only=True)
    # The fields that have no axis of trades.
    shared: ClassVar[tuple[str, ...]] = ("payoff", "rows", "schedules", "conventions")
    marks: ClassVar[tuple[str, ...]] = ()  # the fields that are market data, and so have Greeks
    replace = replace

    @classmethod
    def on_tranches(
        cls,
        trades: Any,
        market: Market,
        pool: Pool,
        attach: Array,
        detach: Array,
        fixed_recovery: Array | None = None,
        **fields: Any,
    ) -> Self:
        """The contract of a `Product` whose payoff is the loss of a pool between two strikes."""
        amortises = (trades.conventions or market.conventions) == "market"
        terms, fixed = (attach, detach, fixed_recovery), not is_traced((attach, detach))
        if pool.parts:
            held = nested([pool], market)
            payoff = functools.partial(NestedLoss, nest=held.nest, amortises=amortises)
            return cls.of(trades, market, (held.alive, held.holdings), payoff, terms, **fields)
        plain = functools.partial(TrancheLoss, amortises=amortises, fixed_strikes=fixed)
        names = holdings_of(pool.names, pool.notionals, market)
        return cls.of(trades, market, names, plain, terms, **fields).resized(len(pool.names))

    @classmethod
    def of(
        cls, trades: Any, market: Market, names: Any, payoff: Any, terms: Any = None, **fields: Any
    ) -> Self:
        """The contract of a product, given the result of `holdings_of`, and its payoff's class.

        The payoff's `terms` are its strikes and fixed recovery. By default it is the whole pool.
        """
        layout, conventions = layout_of(market), trades.conventions or market.conventions
        schedules, periods = timeline(layout, trades.maturity, conventions)
        ones = np.ones(len(trades.maturity))
        attach, detach, fixed = terms or (0 * ones, ones, None)
        by_trade: Any = on_host((attach, detach, trades.coupon, trades.upfront, trades.notional))
        attach, detach, coupon, upfront, notional = (x.ravel() for x in by_trade)
        # Zeros stand for no amount, so that trades with one and without share their programs.
        amount = (
            np.zeros(coupon.shape)
            if trades.upfront_amount is None
            else on_host(trades.upfront_amount)
        )
        fields = {"upfront_amount": amount.ravel().astype(notional.dtype)} | fields
        paid, rows = payoff(names[1], periods, attach, detach, fixed), layout.rows(names[0])
        return cls(paid, rows, schedules, coupon, upfront, notional, conventions, **fields)

    def legs(self, expected: Expected, curves: Curves) -> tuple[Array, Array]:
        """The protection leg and risky annuity of each trade, for an outstanding notional of 1.

        Args:
            expected: the fractions of each trade that are lost, and retired, by each date.
            curves: those of the pool's names, with the recoveries that the contract pays.
        """
        return self._period_prices(curves).legs(*self._by_period(expected))

    def flows(self, expected: Expected, curves: Curves) -> Flows:
        """The expected cash flows of a contract of one trade, which add up to its dirty upfront.

        A subclass with other `legs`, but no `flows` of its own, gets one flow for its whole life.
        """
        if type(self).legs is not Contract.legs and type(self).flows is Contract.flows:
            amount, value = (self.value(expected, x).dirty_upfront for x in _and_at_0(curves))
            end = self.schedules.ends[self.maturities, -1:]
            return {"all": Flow(0 * end, end, jnp.nan * end, amount[:, None], value[:, None])}
        (lost, retired), paid = self._by_period(expected), self.payoff.paid(curves)
        schedules = take(self.schedules, self.payoff.dates.maturities)
        starts = jnp.pad(schedules.ends[:, :-1], ((0, 0), (1, 0)))
        amounts, values = (self._period_prices(x).parts(lost, retired) for x in _and_at_0(paid))
        kinds = ("protection", "accrued on default", "premium")
        signs, days = jnp.append(1, -self.coupon.repeat(2)), (jnp.nan, jnp.nan, 1)
        return {
            kind: Flow(starts, schedules.ends, day * schedules.payments, sign * x, sign * value)
            for kind, sign, day, x, value in zip(kinds, signs, days, amounts, values, strict=True)
        }

    def _by_period(self, expected: Expected) -> Float[Array, "2 trade period"]:
        dates = self.payoff.dates
        ends = dates.slots[dates.maturities][..., None] == np.arange(len(dates.times))[None, None]
        return jnp.where(ends[None], expected[:, :, None], 0).sum(3)

    def _period_prices(self, curves: Curves) -> PeriodPrices:
        weights = self.payoff.holdings.weights
        by_maturity = jax.vmap(lambda s: period_prices(curves, s, weights, self.conventions))
        return take(by_maturity(self.schedules), self.payoff.dates.maturities)

    def worth(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        """The fair upfront plus the losses paid so far, whose change is a jump to default."""
        values = self.value(expected, curves)
        return values.realised_loss + values.outstanding * values.upfront

    def value(self, expected: Expected, curves: Curves) -> Valuation:
        paid = self.payoff.paid(curves)
        legs, final = self.legs(expected, paid), self.final_losses(expected, paid)
        seasoning = take(self.payoff.seasoning(paid.recoveries), slice(len(self.coupon)))
        return self._valuation(legs, final, *seasoning)

    def upfront_paid(self, outstanding: Float[Array, " trade"]) -> Float[Array, " trade"]:
        """The trade's own upfront, in money. Only the part that is a fraction has shrunk."""
        fixed = 0.0 if self.upfront_amount is None else self.upfront_amount
        return self.notional * outstanding * self.upfront + fixed

    def final_losses(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        return self.payoff.dates.at_maturity(expected[0])

    def after_default(self, name: Array, recovery: Array) -> Self:
        return replace(self, payoff=self.payoff.after_default(name, recovery))

    def select(self, trades: Any) -> Self:
        """Some of the trades, by an array of their places."""
        own = {name: x for name, x in vars(self).items() if name not in self.shared}
        return replace(self, payoff=self.payoff.select(trades), **take(own, trades))

    def resized(self, names: int) -> Self:
        """With spare names added or taken away, on the host. They have no notional."""
        if names == len(self.rows):
            return self
        payoff = self.payoff.resized(names)
        places = filled(self.alive, len(payoff.holdings.present))
        return replace(self, payoff=payoff, rows=self.rows[places])

    @property
    def modelled(self) -> Payoff:
        """What a model takes the expectation of: the payoff, with any terms that decide it."""
        return self.payoff

    @property
    def alive(self) -> int:
        return int(self.payoff.holdings.present.sum())

    @property
    def maturities(self) -> Int[Array, " trade"]:
        """Each trade's place among the `schedules`."""
        return self.payoff.dates.maturities[: len(self.coupon)]

    @property
    def starts(self) -> Float[Array, " trade"]:
        """The years until each trade's protection starts."""
        return np.zeros(len(self.coupon))  # type: ignore[return-value]

    @property
    def accrued(self) -> Float[Array, " trade"]:
        """The premium that a coupon of 1 has earned since the last coupon date."""
        return self.schedules.accrued[self.maturities]

    def rescheduled(self, layout: Layout, years_later: float = 0.0, periods: int = 0) -> Self:
        """Seen from a later date, or padded to at least so many periods, on the host."""
        horizons = tuple((self.schedules.ends[:, -1] - years_later).tolist())
        schedules, times, slots = scheduled(layout, horizons, self.conventions, periods)
        dates = self.payoff.dates._replace(times=times, slots=slots)
        return replace(self, schedules=schedules, payoff=replace(self.payoff, dates=dates))

    def _option_valuation(self, premium: Array, forward: Valuation) -> Valuation:
        """No default is settled before an option is exercised."""
        zeros, amount = jnp.zeros_like(premium), self.notional * premium
        own = {"pv": amount - self.upfront_paid(zeros + 1), "cash_settlement": amount}
        own |= {"upfront": premium, "dirty_upfront": premium, "price": 1 - premium}
        return replace(forward, **own, accrued=zeros, outstanding=zeros + 1, realised_loss=zeros)

    def _valuation(
        self, legs: Any, expected_loss: Array, outstanding: Array, realised_loss: Array
    ) -> Valuation:
        (protection, annuity), alive, size = legs, outstanding > 0, self.notional * outstanding
        upfront = alive * (protection - self.coupon * annuity)
        accrued = alive * self.coupon * self.accrued
        return Valuation(
            pv=size * upfront - self.upfront_paid(outstanding),
            par_spread=protection / jnp.where(alive & (annuity != 0), annuity, jnp.inf),
            upfront=upfront,
            dirty_upfront=upfront - accrued,
            price=1 - upfront,
            accrued=size * accrued,
            cash_settlement=size * (upfront - accrued),
            protection_leg=protection,
            annuity=alive * annuity,
            expected_loss=expected_loss,
            outstanding=outstanding,
            realised_loss=realised_loss,
        )


def _and_at_0(curves: Curves) -> tuple[Curves, Curves]:
    """First with interest rates of 0, at which a value is an expected amount."""
    return curves._replace(rates=0 * curves.rates), curves
