"""Single-name CDS quotes."""

import datetime as dt
from collections.abc import Iterable
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, distinct_names, listing, numbers
from diffcdo.display import Shown
from diffcdo.market.dates import DateLike, Maturity, to_date, to_tenors
from diffcdo.market.labels import aligned
from diffcdo.numerics.arrays import replace

MOST_SPREAD = 20.0
QuotedAs = Literal["par-spread", "quoted-spread", "upfront"]
RULES = {
    "spread": (
        lambda s: (s >= 0) & (s < MOST_SPREAD),
        f"a fraction from 0 to below {MOST_SPREAD:g} (120 bp is 0.012)",
    ),
    "upfront": (lambda u: abs(u) < 2, "a fraction of the notional (30% is 0.3)"),
    "coupon": (lambda c: (c >= 0) & (c < 1), "a fraction from 0 to below 1 (100 bp is 0.01)"),
    "recovery": (lambda r: (r >= 0) & (r < 1), "a fraction from 0 to below 1 (40% is 0.4)"),
    "recovered": (lambda r: (r >= 0) & (r <= 1), "a fraction from 0 to 1 (40% is 0.4)"),
    "weight": (lambda w: np.isfinite(w) & (w >= 0), "finite and not negative"),
}


class CdsQuotes(Shown):
    """Quotes of single-name CDS, as fractions, with NaN where a name lacks a tenor.

    The constructor takes par spreads. `from_quoted_spreads` and `from_upfronts` take the quotes of
    contracts with fixed coupons.

    Args:
        names: one for each row.
        tenors: tenors or dates, shortest first.
        spreads: [name, tenor]: par or quoted spreads, as fractions. None if the quotes are
            upfronts.
        recoveries: [name], or one for all, as fractions.
        date: the valuation date.

    Attributes:
        coupons: by name, unless the quotes are par spreads.
        upfronts: [name, tenor]: clean upfronts, if the quotes are these.

    Examples:
        >>> spreads = [[0.004, 0.006], [0.01, 0.012]]
        >>> print(
        ...     dc.CdsQuotes(["A", "B"], ["3Y", "5Y"], spreads, 0.4, date="2025-11-19").recoveries
        ... )
        [0.4 0.4]
    """

    spreads: Float[Array, "name tenor"] | None
    upfronts: Float[Array, "name tenor"] | None
    coupons: Float[Array, " name"] | None
    recoveries: Float[Array, " name"]
    names: tuple[str, ...] = eqx.field(static=True)
    tenors: tuple[Maturity, ...] = eqx.field(static=True)
    date: dt.date = eqx.field(static=True)

    def __init__(
        self,
        names: Iterable[str],
        tenors: Iterable[DateLike],
        spreads: Numbers,
        recoveries: Numbers,
        *,
        date: DateLike,
    ) -> None:
        self.names = distinct_names(names)
        self.tenors = to_tenors(tenors, "tenor")
        self.date = to_date(date)
        self.recoveries = by_name("recoveries", recoveries, "recovery", self.names)
        self.spreads = _by_name_and_tenor("spread", spreads, self.names, self.tenors)
        self.upfronts, self.coupons = None, None

    @classmethod
    def from_quoted_spreads(
        cls,
        names: Iterable[str],
        tenors: Iterable[DateLike],
        spreads: Numbers,
        recoveries: Numbers,
        *,
        coupons: Numbers,
        date: DateLike,
    ) -> "CdsQuotes":
        """Each spread stands for the upfront that a flat hazard with that par spread would give.

        Args:
            names: one for each row.
            tenors: tenors or dates, shortest first.
            spreads: [name, tenor], as fractions.
            recoveries: [name], or one for all, as fractions.
            coupons: [name], or one for all, as fractions.
            date: the valuation date.

        Returns:
            The quotes.

        Examples:
            >>> terms = {"coupons": 0.01, "date": "2025-11-19"}
            >>> print(dc.CdsQuotes.from_quoted_spreads(["A"], ["5Y"], 0.025, 0.4, **terms).spreads)
            [[0.025]]
        """
        par = cls(names, tenors, spreads, recoveries, date=date)
        fixed = by_name("coupons", coupons, "coupon", par.names)
        return replace(par, coupons=fixed)

    @classmethod
    def from_upfronts(
        cls,
        names: Iterable[str],
        tenors: Iterable[DateLike],
        upfronts: Numbers,
        recoveries: Numbers,
        *,
        coupons: Numbers,
        date: DateLike,
    ) -> "CdsQuotes":
        """Clean upfronts that the buyer pays. A price quote of 96.5 is an upfront of 1 - 0.965.

        Args:
            names: one for each row.
            tenors: tenors or dates, shortest first.
            upfronts: [name, tenor], as fractions of the notional.
            recoveries: [name], or one for all, as fractions.
            coupons: [name], or one for all, as fractions.
            date: the valuation date.

        Returns:
            The quotes.

        Examples:
            >>> terms = {"coupons": 0.05, "date": "2025-11-19"}
            >>> print(dc.CdsQuotes.from_upfronts(["A"], ["5Y"], 0.035, 0.3, **terms).upfronts)
            [[0.035]]
        """
        blank = cls.from_quoted_spreads(names, tenors, 0.0, recoveries, coupons=coupons, date=date)
        levels = _by_name_and_tenor("upfront", upfronts, blank.names, blank.tenors)
        return replace(blank, spreads=None, upfronts=levels)


def levels_of(quotes: CdsQuotes) -> tuple[Float[Array, "name tenor"], QuotedAs]:
    """The quotes' numbers, and what they are."""
    if quotes.spreads is None:
        return jnp.asarray(quotes.upfronts), "upfront"
    return quotes.spreads, "par-spread" if quotes.coupons is None else "quoted-spread"


def by_name(argument: str, values: Numbers, rule: str, names: tuple[str, ...]) -> Array:
    values = aligned(argument, values, [names])
    return numbers(argument, values, *RULES[rule], shape=(len(names),), labels=(names,))


def _by_name_and_tenor(
    kind: str, values: Numbers, names: tuple[str, ...], tenors: tuple[Maturity, ...]
) -> Float[Array, "name tenor"]:
    valid, rule = RULES[kind]
    shape, labels = (len(names), len(tenors)), (names, list(map(str, tenors)))
    or_missing = (lambda x: np.isnan(x) | valid(x), rule)
    values = aligned(f"{kind}s", values, labels)
    levels = numbers(f"{kind}s", values, *or_missing, shape=shape, labels=labels)
    known = concrete(levels)
    if known is not None and (empty := np.flatnonzero(np.isnan(known).all(1))).size:
        raise InputError(f"no {kind} at any tenor for {listing([names[i] for i in empty])}")
    return levels
