"""What every product provides."""

import abc
import datetime as dt
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import Numbers
from diffcdo.display import Shown
from diffcdo.market.dates import Conventions, DateLike, Maturity, end_of, to_conventions, years_to
from diffcdo.market.market import Market
from diffcdo.numerics.arrays import on_device, replace, take
from diffcdo.products.contract import Contract
from diffcdo.products.terms import check_upfront_amount, row_of_terms

A_PRODUCT = "a Tranche, NthToDefault, Cds, CdsIndex, IndexOption or other Product"


class Product(Shown):
    """One trade, or a row of them, as a user states it: with names, tenors and dates.

    To write one, call `set_terms` in the constructor, and give `resolve` a `Contract` to return.
    The product then has prices and Greeks under every model and engine, and can join a `Book`.

    Attributes:
        maturity, coupon, upfront, upfront_amount, notional, conventions, series: as for `Tranche`.

    Examples:
        >>> print(isinstance(tranches, dc.Product), [trade.title() for trade in tranches.split()])
        True ['5Y 0-5%', '5Y 5-15%']
    """

    coupon: Float[Array, "*trade"]
    upfront: Float[Array, "*trade"]
    notional: Float[Array, "*trade"]
    maturity: tuple[Maturity, ...] = eqx.field(static=True)
    conventions: Conventions | None = eqx.field(static=True)
    series: str | None = eqx.field(static=True, default=None, kw_only=True)
    upfront_amount: Float[Array, "*trade"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def resolve(self, market: Market) -> Contract:
        """The trades as arrays alone. It runs on the host, so may check its input."""

    def labels(self) -> dict[str, Any]:
        """The columns, besides the maturity, that tell the trades apart in a table."""
        return {"reference": [type(self).__name__] * len(self.maturity)}

    def title(self) -> str:
        """A few words for one trade."""
        terms = {key: np.ravel(x)[0] for key, x in self.labels().items()}
        if "attach_pct" in terms:
            terms["reference"] = f"{terms['attach_pct']:g}-{terms['detach_pct']:g}%"
        what = terms.get("reference", f"default {terms['n']}" if "n" in terms else "")
        return f"{self.maturity[0]} {what}" + (
            f" from {terms['start']}" if "start" in terms else ""
        )

    def under(self, model: Any) -> tuple[Self, Any]:
        """The trades with whatever terms a model gives them, and the model of their defaults."""
        return self, model

    def at_volatility(self, volatility: Any) -> Self:
        """The trades marked at one volatility, or at one each, if they take any."""
        return self

    def marked_on(self, date: dt.date) -> Self:
        """With any table of volatilities read off, as it stands on that date."""
        return self

    def on_dates(self, market: Market) -> Self:
        """With each tenor as the date that it comes to in this market, so that it does not roll."""
        return replace(self, maturity=self._ends(self.maturity, market))

    def accrual(self, market: Market, until: dt.date) -> np.ndarray:
        """The premium that a coupon of 1 earns from the market's date until a later one."""
        days = [(min(end, until) - market.date).days for end in self._ends(self.maturity, market)]
        return np.maximum(days, 0) / (360 if self._conventions(market) == "market" else 365)

    def has_matured(self, market: Market) -> bool:
        """Whether one trade has ended by the market's date, with nothing more to pay."""
        return years_to(self.maturity[0], market.date, "market") <= 0

    def payout(self, market: Market) -> float | None:
        """What one trade has paid for a notional of 1, if a default has left nothing to price."""
        return None

    def _conventions(self, market: Market) -> Conventions:
        return self.conventions or market.conventions

    def _ends(self, maturities: Iterable[Maturity], market: Market) -> tuple[dt.date, ...]:
        conventions = self._conventions(market)
        return tuple(end_of(each, market.date, conventions) for each in maturities)

    def set_terms(
        self,
        maturity: DateLike | Iterable[DateLike],
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        notional: Numbers = 1.0,
        conventions: Conventions | None = None,
        *,
        upfront_amount: Numbers | None = None,
        **others: Numbers,
    ) -> list[Array]:
        """Checks and sets the common terms, and gives back any `others` in the same shape."""
        self.conventions = None if conventions is None else to_conventions(conventions)
        common = {"coupon": coupon, "upfront": upfront, "notional": notional}
        paid = {} if upfront_amount is None else {"upfront_amount": upfront_amount}
        self.maturity, terms = row_of_terms(maturity, **others, **common, **paid)
        self.upfront_amount = terms.pop() if paid else None
        *own, self.coupon, self.upfront, self.notional = terms
        if self.upfront_amount is not None:
            check_upfront_amount(self.upfront_amount, self.upfront, self.notional)
        return own

    def split(self) -> list[Self]:
        """Each trade of the row. A term is taken to be by trade if it has the row's length."""
        count = len(self.maturity)

        def of_trade(k: int, term: Any) -> Any:
            if isinstance(term, tuple) and len(term) == count:
                return term[k : k + 1]
            return on_device(take(term, k)) if getattr(term, "shape", ()) == (count,) else term

        terms = ({name: of_trade(k, x) for name, x in vars(self).items()} for k in range(count))
        return [replace(self, **each) for each in terms]


def as_typed(terms: Any, factor: float) -> np.ndarray:
    """Terms as they were typed: 7, not 7.000000000000001."""
    return np.round(factor * np.asarray(terms), 10)
