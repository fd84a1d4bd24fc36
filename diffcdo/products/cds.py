"""Credit default swaps, on one name or on an index."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import Numbers, distinct_names
from diffcdo.market.dates import Conventions, DateLike, Maturity, listed, to_conventions
from diffcdo.products.pool import Pool, require_plain
from diffcdo.products.terms import row_of_terms


class Cds(eqx.Module):
    """Protection on one name: one trade, or a row of them. It needs no model.

    It is priced on the name's own curve, without any index basis. The terms are as for `Tranche`.

    Example:
        price(Cds("A", "5Y", coupon=0.01, notional=1e7), market).cash_settlement

    Attributes:
        name: one, or one for each trade. It is kept as a tuple, with an entry for each trade.
    """

    coupon: Float[Array, "*trade"]
    upfront: Float[Array, "*trade"]
    notional: Float[Array, "*trade"]
    name: tuple[str, ...] = eqx.field(static=True)
    maturity: tuple[Maturity, ...] = eqx.field(static=True)
    conventions: Conventions | None = eqx.field(static=True)

    def __init__(
        self,
        name: str | Iterable[str],
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        notional: Numbers = 1.0,
        conventions: Conventions | None = None,
    ) -> None:
        names = tuple(distinct_names([each])[0] for each in listed(name))
        self.conventions = None if conventions is None else to_conventions(conventions)
        self.maturity, (self.coupon, self.upfront, self.notional, _) = row_of_terms(
            maturity,
            coupon=(coupon, "spread"),
            upfront=(upfront, "upfront"),
            notional=(notional, "any"),
            name=(np.zeros(() if isinstance(name, str) else len(names)), "any"),
        )
        self.name = names * (len(self.maturity) // len(names))


class CdsIndex(eqx.Module):
    """Protection on every name of a pool, in proportion: one trade, or a row of them.

    It needs no model, and is priced with any index basis. The terms are as for `Tranche`.

    Example:
        price(CdsIndex(pool, "5Y", coupon=0.05), market).price
    """

    pool: Pool
    coupon: Float[Array, "*trade"]
    upfront: Float[Array, "*trade"]
    notional: Float[Array, "*trade"]
    maturity: tuple[Maturity, ...] = eqx.field(static=True)
    conventions: Conventions | None = eqx.field(static=True)

    def __init__(
        self,
        pool: Pool,
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        notional: Numbers = 1.0,
        conventions: Conventions | None = None,
    ) -> None:
        require_plain(pool, "an index")
        self.pool = pool
        self.conventions = None if conventions is None else to_conventions(conventions)
        terms = {"coupon": (coupon, "spread"), "upfront": (upfront, "upfront")}
        self.maturity, (self.coupon, self.upfront, self.notional) = row_of_terms(
            maturity, **terms, notional=(notional, "any")
        )
