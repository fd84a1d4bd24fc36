"""Nth-to-default baskets."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import Numbers
from diffcdo.market.dates import Conventions, DateLike, Maturity, to_conventions
from diffcdo.products.parts import checked_ranks
from diffcdo.products.pool import Pool
from diffcdo.products.terms import checked_fixed_recovery, row_of_terms


class NthToDefault(eqx.Module):
    """Protection on the nth of a pool's names to default: one trade, or a row of them.

    It pays the notional times the loss of the name that triggers it, and then ends. Past defaults
    count, in the order in which the market lists them.

    Example:
        NthToDefault(pool, n=[1, 2, 3], maturity="5Y", coupon=0.01)

    Attributes:
        pool: names or triggers, with equal notionals.
        n: 1 for the first default. It is kept as a tuple, with an entry for each trade.
        maturity, coupon, upfront, notional, fixed_recovery, conventions: as for `Tranche`.
    """

    pool: Pool
    coupon: Float[Array, "*trade"]
    upfront: Float[Array, "*trade"]
    notional: Float[Array, "*trade"]
    fixed_recovery: Float[Array, ""] | None
    n: tuple[int, ...] = eqx.field(static=True)
    maturity: tuple[Maturity, ...] = eqx.field(static=True)
    conventions: Conventions | None = eqx.field(static=True)

    def __init__(
        self,
        pool: Pool,
        n: int | Iterable[int],
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers = 0.0,
        upfront: Numbers = 0.0,
        notional: Numbers = 1.0,
        fixed_recovery: Numbers | None = None,
        conventions: Conventions | None = None,
    ) -> None:
        self.pool, self.fixed_recovery = pool, checked_fixed_recovery(fixed_recovery)
        self.conventions = None if conventions is None else to_conventions(conventions)
        ranks = checked_ranks(n, pool)
        self.maturity, (_, self.coupon, self.upfront, self.notional) = row_of_terms(
            maturity,
            n=(ranks, "any"),
            coupon=(coupon, "spread"),
            upfront=(upfront, "upfront"),
            notional=(notional, "any"),
        )
        self.n = tuple(np.broadcast_to(ranks, len(self.maturity)).tolist())
