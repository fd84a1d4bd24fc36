"""Credit default swaps, on one name or on an index."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcdo.checks import InputError, Numbers, distinct_names, listing
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, DateLike, listed
from diffcdo.market.hazards import curve_legs
from diffcdo.market.labels import aligned
from diffcdo.market.legs import Legs
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, defaulted_names, holdings_of, require_plain
from diffcdo.market.series import in_series
from diffcdo.numerics.arrays import einsum
from diffcdo.products.base import Product
from diffcdo.products.contract import Contract
from diffcdo.products.valuation import Flows, Valuation


class Cds(Product):
    """Protection on one name: one trade, or a row of them. It needs no model.

    It is priced on the name's own curve, without any index basis. The terms are as for `Tranche`.

    Args:
        name: one, or one for each trade. It is kept as a tuple, with an entry for each trade.
        maturity: a tenor like "5Y", or a date.
        coupon: the running spread that the buyer pays, as a fraction.
        upfront: what the buyer pays at settlement, clean, as a fraction.
        upfront_amount: instead, the money that was paid. It is negative if it was received.
        notional: in money. It is negative for protection sold.
        conventions: as for `Tranche`. By default, the market's.

    Examples:
        >>> value = dc.price(dc.Cds("A", "5Y", coupon=0.01, notional=1e7), market)
        >>> print(value.cash_settlement.round())
        -154911.0
    """

    name: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        name: str | Iterable[str],
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        upfront_amount: Numbers | None = None,
        notional: Numbers = 1.0,
        conventions: Conventions | None = None,
    ) -> None:
        names = tuple(distinct_names([each])[0] for each in listed(name))
        shape = np.zeros(() if isinstance(name, str) else len(names))
        terms = {"maturity": maturity, "coupon": coupon, "upfront": upfront, "notional": notional}
        terms |= {} if upfront_amount is None else {"upfront_amount": upfront_amount}
        by_name = {key: aligned(key, term, [names]) for key, term in terms.items()}
        self.set_terms(**by_name, conventions=conventions, name=shape)
        self.name = names * (len(self.maturity) // len(names))

    def resolve(self, market: Market) -> Contract:
        place = {name: k for k, name in enumerate(dict.fromkeys(self.name))}
        if dead := [name for name in defaulted_names(market) if name in place]:
            raise InputError(f"a CDS needs a name that is alive, but {listing(dead)} has defaulted")
        names = holdings_of(tuple(place), np.ones(len(place)), market)
        picks = np.array([place[name] for name in self.name])
        return _SingleNames.of(self, market, names, Payoff, picks=picks)

    def labels(self) -> dict[str, Any]:
        return {"reference": self.name}

    def payout(self, market: Market) -> float | None:
        if market.defaults is None or self.name[0] not in market.defaults.names:
            return None
        place = market.defaults.names.index(self.name[0])
        return 1 - float(np.asarray(market.defaults.recoveries)[place])


class CdsIndex(Product):
    """Protection on every name of a pool, in proportion: one trade, or a row of them.

    It needs no model, and is priced with any index basis. The terms are as for `Tranche`.

    Args:
        pool: the names, and how much of each.
        maturity: a tenor like "5Y", or a date.
        coupon: the running spread that the buyer pays, as a fraction.
        upfront: what the buyer pays at settlement, clean, as a fraction.
        upfront_amount: instead, the money that was paid. It is negative if it was received.
        notional: in money. It is negative for protection sold.
        conventions: as for `Tranche`. By default, the market's.
        series: an index series like "CDX.NA.IG.45". A tenor then counts from its start.

    Examples:
        >>> print(round(float(dc.price(dc.CdsIndex(pool, "5Y", coupon=0.05), market).price), 4))
        1.1295
    """

    pool: Pool

    def __init__(
        self,
        pool: Pool,
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        upfront_amount: Numbers | None = None,
        notional: Numbers = 1.0,
        conventions: Conventions | None = None,
        series: str | None = None,
    ) -> None:
        require_plain(pool, "an index")
        self.pool = pool
        common = (maturity, coupon, upfront, notional, conventions)
        self.set_terms(*common, upfront_amount=upfront_amount)
        self.maturity, self.series = in_series(self.maturity, series), series

    def resolve(self, market: Market) -> Contract:
        names = holdings_of(self.pool.names, self.pool.notionals, market)
        return IndexContract.of(self, market, names, Payoff).resized(len(self.pool.names))

    def labels(self) -> dict[str, Any]:
        return {"reference": ["index"] * len(self.maturity)}


class IndexContract(Contract):
    def legs(self, expected: Expected, curves: Curves) -> Legs:
        return Legs(*map(self._held, curve_legs(curves, self.schedules, self.conventions)))

    def final_losses(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        defaults = curves.default_probabilities(self.payoff.dates.horizons).T
        return self._held(defaults * (1 - curves.recoveries[:, None]))

    def flows(self, expected: Expected, curves: Curves) -> Flows:
        """Those of a 0-100% tranche, whose expected loss follows from the curves."""
        defaults = curves.default_probabilities(self.payoff.dates.times)
        amounts = jnp.stack([self.shares * (1 - curves.recoveries), self.shares])
        return super().flows(einsum("kn,dn->kd", amounts, defaults)[:, None], curves)

    @property
    def shares(self) -> Float[Array, " name"]:
        """Each name's, of the notional that is outstanding."""
        weights = self.payoff.holdings.weights
        return weights / jnp.where(weights.any(), weights.sum(), 1)

    def _held(self, x: Float[Array, "name maturity"]) -> Float[Array, " trade"]:
        return einsum("n,nm->m", self.shares, x)[self.payoff.dates.maturities]


class _SingleNames(IndexContract):
    picks: Int[Array, " trade"]  # each one's name

    def value(self, expected: Expected, curves: Curves) -> Valuation:
        alive, loss = self.payoff.holdings.notionals[self.picks], 1 - curves.recoveries[self.picks]
        legs, final = self.legs(expected, curves.unadjusted()), self.final_losses(expected, curves)
        return self._valuation(legs, final, alive, (1 - alive) * loss)

    def final_losses(self, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
        return super().final_losses(expected, curves.unadjusted())

    def flows(self, expected: Expected, curves: Curves) -> Flows:
        return super().flows(expected, curves.unadjusted())

    def _held(self, x: Float[Array, "name maturity"]) -> Float[Array, " trade"]:
        return x[self.picks, self.payoff.dates.maturities]
