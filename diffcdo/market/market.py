"""The market: every name's survival curve and recovery, and discounting."""

import dataclasses
import datetime as dt
import functools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, distinct_names, flag, listing, numbers, require_type
from diffcdo.choices import Currency
from diffcdo.display import Shown
from diffcdo.market import dates
from diffcdo.market.basis import IndexBasis, joined_basis
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, DateLike, Maturity, knot_times
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.hazards import MOST_HAZARD
from diffcdo.market.labels import aligned, labels_of, near_name
from diffcdo.market.quotes import QuotedAs, by_name
from diffcdo.market.schedule import Schedule, build_schedule


class RealisedDefaults(Shown):
    """The names that have defaulted and been settled, and what each recovered."""

    recoveries: Float[Array, " name"]
    names: tuple[str, ...] = eqx.field(static=True)


class Layout(NamedTuple):
    """The part of a market that is not traced. It is hashable, so work on it is cached."""

    date: dt.date
    conventions: Conventions
    names: tuple[str, ...]
    knots: tuple[float, ...]
    rate_knots: tuple[float, ...]
    basis_knots: tuple[float, ...]
    members: tuple[str, ...]
    currency: Currency | None

    def schedule(
        self, horizons: tuple[float, ...], conventions: Conventions, periods: int = 0
    ) -> Schedule:
        knots = self.knots[:-1] + self.rate_knots[:-1] + self.basis_knots[:-1]
        return _schedule(self.date, horizons, conventions, knots, periods, self.currency)

    def quote_schedule(self) -> Schedule:
        """The CDS that the names are quoted on."""
        return self.schedule(self.knots, self.conventions)

    def rows(self, names: tuple[str, ...]) -> np.ndarray:
        """Where the market keeps these names."""
        return _rows(self.names, names)

    def after(self, days: int) -> "Layout":
        """The layout some days later, with every CDS and index maturity on the same date."""
        shift = days / dates.DAYS_A_YEAR
        return self._replace(
            date=self.date + dt.timedelta(days=days),
            knots=tuple(max(knot - shift, 0.0) for knot in self.knots),
            basis_knots=tuple(max(knot - shift, 0.0) for knot in self.basis_knots),
        )


class Market(Shown):
    """Survival curves and recoveries by name, with a discount curve, on one date.

    Build one with `bootstrap`, `read_market` or `Market.from_hazards`.

    Attributes:
        hazards: [name, tenor]: a year. Each is flat up to its tenor's maturity, and the last goes
            on for ever. They are before any index basis.
        recoveries: [name], as fractions.
        quoted: [name, tenor]: 1 where there is a quote, and otherwise 0.
        discount: the discount curve.
        names: in the order of every array by name.
        tenors: tenors or dates, shortest first.
        date: the valuation date.
        conventions: those of the CDS quotes, and of any trade that states none.
        basis: the adjustment to an index, if one was made.
        defaults: the `names` that have defaulted, with their `recoveries`, if there are any.
        coupons, quoted_as: those of the quotes: "par-spread", "quoted-spread" or "upfront".
        misses: after a bootstrap with `best_fit`, the curve's value less each quote's: as a spread
            for par spreads, and otherwise as an upfront.

    Examples:
        >>> print(market.names, market.survival(5.0).round(3))
        ('A', 'B', 'C', 'D', 'E', 'F') [0.942 0.91  0.903 0.838 0.774 0.737]
    """

    hazards: Float[Array, "name tenor"]
    recoveries: Float[Array, " name"]
    quoted: Float[Array, "name tenor"]
    discount: DiscountCurve
    names: tuple[str, ...] = eqx.field(static=True)
    tenors: tuple[Maturity, ...] = eqx.field(static=True)
    date: dt.date = eqx.field(static=True)
    conventions: Conventions = eqx.field(static=True)
    basis: IndexBasis | None = None
    defaults: RealisedDefaults | None = None
    coupons: Float[Array, " name"] | None = None
    misses: Float[Array, "name tenor"] | None = None
    quoted_as: QuotedAs = eqx.field(static=True, default="par-spread")

    @classmethod
    def from_hazards(
        cls,
        names: Iterable[str],
        hazards: Numbers,
        recoveries: Numbers,
        discount: DiscountCurve,
        *,
        date: DateLike,
        conventions: Conventions = "market",
        tenors: Iterable[DateLike] | None = None,
    ) -> "Market":
        """Flat hazards, as fractions a year: one for all names, or one each.

        CS01 is then with respect to the 5Y par spread that each hazard implies. With `tenors`,
        hazards are by name and tenor, each flat up to its own, and CS01 is by tenor too.

        Args:
            names: one for each row.
            hazards: one for all, [name], or with `tenors`, [name, tenor].
            recoveries: [name], or one for all, as fractions.
            discount: the discount curve.
            date: the valuation date.
            conventions: "market", "mid-period" or "period-end".
            tenors: the tenors or dates up to which the hazards hold, shortest first.

        Returns:
            The market.

        Examples:
            >>> flat = dc.Market.from_hazards(
            ...     ["A", "B"], [0.01, 0.02], 0.4, discount, date="2025-11-19"
            ... )
            >>> print(flat.survival(5.0).round(4))
            [0.9512 0.9048]
        """
        names = distinct_names(names)
        ends = ("5Y",) if tenors is None else dates.to_tenors(tenors, "tenors")
        shape = (len(names),) if tenors is None else (len(names), len(ends))
        rule = f"a fraction a year, from 0 to {MOST_HAZARD:g}"
        labels = (names, list(map(str, ends)))
        hazards = aligned("hazards", hazards, labels[: len(shape)])
        flat = numbers("hazards", hazards, _is_hazard, rule, shape=shape, labels=labels)
        flat = flat.reshape(len(names), len(ends))
        today, conventions = dates.to_date(date), dates.to_conventions(conventions)
        check_discount(discount, today)
        for end in ends:
            dates.require_future(end, today, conventions)
        recovered = by_name("recoveries", recoveries, "recovery", names)
        return cls(flat, recovered, jnp.ones_like(flat), discount, names, ends, today, conventions)

    def survival(self, years: Numbers) -> Float[Array, "name *time"]:
        """Each name's probability of outliving so many ACT/365F years, after any index basis.

        Args:
            years: an array of any shape.

        Returns:
            Probabilities [name, *time].

        Examples:
            >>> print(market.survival([1, 5])[0].round(4))
            [0.9924 0.9419]
        """
        times = numbers("years", years, lambda t: t >= 0, "at least 0")
        hazard = curves_of(self, layout_of(self)).cumulative_hazard(times.ravel())
        return jnp.exp(-hazard).reshape(len(self.names), *times.shape)

    def _mention(self) -> str:
        return f"{len(self.names):,} names on {self.date}"

    def with_basis(self, basis: IndexBasis | Iterable[IndexBasis] | None) -> "Market":
        """The market with this index basis in place of its own, or those of several indices that
        share no name. Other names stay as quoted.

        Args:
            basis: an `IndexBasis`, a list of them, or None.

        Returns:
            The new market.

        Examples:
            >>> print(market.with_basis(fit.market.basis).basis.maturities)
            ('5Y',)
        """
        bases = [] if basis is None else dates.listed(basis)
        for each in bases:
            require_type("basis", each, IndexBasis, "an IndexBasis, such as `fit.market.basis`")
        if len(bases) > 1:
            bases = [joined_basis(bases, self.date, self.conventions)]
        return dataclasses.replace(self, basis=bases[0] if bases else None)

    def with_defaults(self, recoveries: Mapping[str, Numbers]) -> "Market":
        """The market after these names, too, have defaulted with these realised recoveries.

        They need no curve. Every pool that holds one has lost it, and the loss has been paid. A
        name that the market lacks, but that is like one of its own, gets a warning.

        Args:
            recoveries: a dict of each name's realised recovery, as a fraction.

        Returns:
            The new market.

        Examples:
            >>> print(
            ...     dc.price(tranches, market.with_defaults({"A": 0.125}), model).outstanding.round(
            ...         4
            ...     )
            ... )
            [0.     0.0417]
        """
        if (names := labels_of(recoveries)) is None:
            require_type(
                "recoveries", recoveries, Mapping, "a dict of each name's realised recovery"
            )
        known, held = set(self.names), [name for name in self.names if name not in recoveries]
        for name in (name for name in names or () if name not in known):
            if near := near_name(name, held):
                problem = f"the market has no name {name!r}, and {near!r} stays alive"
                warnings.warn(f"{problem}: if that one is meant, spell it so", stacklevel=2)
        return after_defaults(self, dict(recoveries.items()))

    def moved_to(self, date: DateLike, *, roll: bool = False) -> "Market":
        """The market on another date, with the same quotes, zero rates, recoveries and basis.

        Args:
            date: the new valuation date.
            roll: whether each quote stays with its tenor, as on a screen. By default it stays with
                its contract, as for `Greeks.theta`, and is dropped once that has matured.

        Returns:
            The new market.

        Examples:
            >>> print(
            ...     *market.moved_to("2026-04-01").tenors,
            ...     *market.moved_to("2026-04-01", roll=True).tenors,
            ... )
            2028-12-20 2030-12-20 3Y 5Y
        """
        from diffcdo.market.moves import moved  # which needs the bootstrap, and so this module

        return moved(self, dates.to_date(date), flag("roll", roll))

    def shocked(
        self,
        *,
        bp: Numbers | Mapping[str, Any] = 0.0,
        proportion: Numbers | Mapping[str, Any] = 0.0,
        rates_bp: Numbers = 0.0,
        recovery: Numbers | Mapping[str, Any] = 0.0,
    ) -> "Market":
        """The market bootstrapped again, with each spread s at s (1 + proportion) + bp / 10,000.

        The result is differentiable in the shocks. Quotes that are upfronts are shocked through
        their quoted spreads. The index basis is held.

        Args:
            bp, proportion: one number for all the quotes; a dict by name or by tenor, or of such
                dicts; or an array [name], [1, tenor] or [name, tenor].
            rates_bp: added to the zero rates: one number, or one for each knot.
            recovery: added to the recoveries, as a fraction: one number, or by name.

        Returns:
            The new market.

        Examples:
            >>> shocked = market.shocked(bp={"5Y": 10}, proportion={"A": 0.5})
            >>> print(dc.price(dc.Cds(["A", "B"], "5Y"), shocked).par_spread.round(6))
            [0.0115  0.01205]
        """
        from diffcdo.market.moves import shocked

        return shocked(self, bp, proportion, rates_bp, recovery)


def after_defaults(market: Market, recoveries: Mapping[str, Numbers]) -> Market:
    old = market.defaults
    merged = {**dict(zip(old.names, old.recoveries, strict=True) if old else ()), **recoveries}
    if not merged:
        return market
    names = distinct_names(merged)
    values = by_name("recoveries", list(merged.values()), "recovered", names)
    return dataclasses.replace(market, defaults=RealisedDefaults(values, names))


def _is_hazard(h: np.ndarray) -> np.ndarray:
    return (h >= 0) & (h <= MOST_HAZARD)


def check_discount(discount: DiscountCurve, date: dt.date) -> None:
    require_type("discount", discount, DiscountCurve, "a curve, like DiscountCurve.flat(0.03)")
    if discount.date not in (None, date):
        raise InputError(f"the discount curve is for {discount.date}, but the credits for {date}")


def layout_of(market: Market) -> Layout:
    require_type("market", market, Market, "a Market, such as `bootstrap` gives")
    basis, when = market.basis, (market.date, market.conventions)
    return Layout(
        *when,
        names=market.names,
        knots=knot_times(market.tenors, *when),
        rate_knots=market.discount.times,
        basis_knots=(0.0,) if basis is None else knot_times(basis.maturities, *when),
        members=() if basis is None else basis.names,
        currency=market.discount.currency,
    )


def curves_of(market: Market, layout: Layout) -> Curves:
    basis = np.ones(1) if market.basis is None else market.basis.factors
    if basis.ndim > 1:
        row = {name: k for k, name in enumerate(layout.members)}
        basis = basis[np.array([row.get(name, 0) for name in layout.names])]
    return Curves(
        knots=np.array(layout.knots),
        hazards=market.hazards,
        recoveries=market.recoveries,
        basis_knots=np.array(layout.basis_knots),
        basis=basis,
        members=_membership(layout.names, layout.members),
        rate_knots=np.array(layout.rate_knots),
        rates=market.discount.rates,
    )


_schedule = functools.lru_cache(maxsize=256)(build_schedule)


@functools.lru_cache(maxsize=64)
def _rows(known: tuple[str, ...], names: tuple[str, ...]) -> np.ndarray:
    row = {name: i for i, name in enumerate(known)}
    if missing := [name for name in names if name not in row]:
        raise InputError(f"the market has no curve for {listing(missing)}")
    return np.array([row[name] for name in names])


@functools.lru_cache(maxsize=64)
def _membership(names: tuple[str, ...], members: tuple[str, ...]) -> np.ndarray:
    index = set(members)
    return np.array([name in index for name in names], dtype=float)
