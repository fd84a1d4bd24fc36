"""The market: every name's survival curve and recovery, and discounting."""

import dataclasses
import datetime as dt
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import (
    InputError,
    Numbers,
    distinct_names,
    flag,
    numbers,
    require_type,
    warn_of_float32,
)
from diffcdo.display import Shown
from diffcdo.market import dates
from diffcdo.market.basis import IndexBasis, joined_basis
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, DateLike, Maturity, end_of, knot_times
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.hazards import MOST_HAZARD
from diffcdo.market.labels import aligned, labels_of, near_name, spelt_out
from diffcdo.market.layout import Layout
from diffcdo.market.quotes import CdsQuotes, QuotedAs, by_name, levels_of
from diffcdo.market.quoting import Levels, Quoting, checked_hazards, padded_levels
from diffcdo.numerics.arrays import BASIS_POINT, library_for, on_device, on_host, replace


class RealisedDefaults(Shown):
    """The names that have defaulted and been settled, and what each recovered."""

    recoveries: Float[Array, " name"]
    names: tuple[str, ...] = eqx.field(static=True)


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
            >>> seasoned = market.with_defaults({"A": 0.125})
            >>> print(dc.price(tranches, seasoned, model).outstanding.round(4))
            [0.     0.0417]
        """
        if (names := labels_of(recoveries)) is None:
            meant = "a dict of each name's realised recovery"
            require_type("recoveries", recoveries, Mapping, meant)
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
        date, roll = dates.to_date(date), flag("roll", roll)
        redated = with_date(self, date, roll)
        live = [k for k, x in enumerate(redated.tenors) if end_of(x, date, self.conventions) > date]
        if not live:
            raise InputError(f"every CDS that the market is quoted on has matured by {date}")
        tenors = tuple(redated.tenors[k] for k in live)
        return requoted(replace(redated, tenors=tenors), spreads_of(self)[:, np.array(live)])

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
        axes = (self.names, tuple(map(str, self.tenors)))
        added, scaled = spelt_out("bp", bp, axes), spelt_out("proportion", proportion, axes)
        rates, recoveries = on_host((self.discount.rates, self.recoveries))
        rise = on_host(numbers("rates_bp", rates_bp, np.isfinite, "finite", shape=rates.shape))
        discount = replace(self.discount, rates=on_device(rates + BASIS_POINT * rise))
        recoveries = recoveries + spelt_out("recovery", recovery, axes[:1])
        spreads = spreads_of(self)
        xp = library_for((spreads, added, scaled))
        new = xp.nan_to_num(spreads) * (1 + scaled) + BASIS_POINT * added
        try:
            changed = replace(self, discount=discount, recoveries=recoveries)
            return requoted(changed, xp.where(xp.isnan(spreads), np.nan, new))
        except InputError as error:
            raise InputError(f"after the shock, {error}") from None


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
        members=layout.membership(),
        rate_knots=np.array(layout.rate_knots),
        rates=market.discount.rates,
    )


def quoting_of(market: Market, layout: Layout) -> Quoting:
    terms = (market.quoted, market.coupons, market.misses, market.quoted_as, market.conventions)
    return Quoting(layout.quote_schedule(), *terms)


def unsolved_market(quotes: CdsQuotes, discount: DiscountCurve, conventions: Conventions) -> Market:
    """The checked inputs of a bootstrap, with hazards of 0."""
    require_type("quotes", quotes, CdsQuotes, "CdsQuotes, such as `read_cds_quotes` gives")
    check_discount(discount, quotes.date)
    conventions = dates.to_conventions(conventions)
    for tenor in quotes.tenors:
        dates.require_future(tenor, quotes.date, conventions)
    warn_of_float32()
    levels, quoted_as = levels_of(quotes)
    zeros: Any = np.zeros(levels.shape)
    labels = (quotes.names, quotes.tenors, quotes.date, conventions)
    terms = (zeros, quotes.recoveries, zeros, discount, *labels)
    return Market(*terms, coupons=quotes.coupons, quoted_as=quoted_as)


def bootstrapped(
    quotes: CdsQuotes, discount: DiscountCurve, conventions: Conventions, best_fit: bool
) -> Market:
    start = unsolved_market(quotes, discount, conventions)
    if best_fit:
        start = replace(start, misses=start.hazards)
    layout, (levels, _) = layout_of(start), levels_of(quotes)
    hazards, misses = checked_hazards(quotes, quoting_of(start, layout), curves_of(start, layout))
    quoted = on_device((~library_for(levels).isnan(levels)).astype(float))
    return replace(start, hazards=hazards, quoted=quoted, misses=misses)


def spreads_of(market: Market, like: Market | None = None) -> Levels:
    """The par or quoted spreads that its curves imply, with NaN where it has no quote.

    Args:
        like: a market of the same names, whose tenors and way of quoting to use instead.
    """
    layout, like = layout_of(market), market if like is None else like
    quoting = quoting_of(like, layout).in_spreads()
    if like is not market:
        schedules = layout.schedule(layout_of(like).knots, market.conventions)
        quoting = replace(quoting, schedules=schedules, misses=None)
    return padded_levels(quoting, curves_of(market, layout))


def requoted(market: Market, spreads: Levels) -> Market:
    """The market with its hazards bootstrapped from these spreads, and all else as it is."""
    terms: Any = (market.names, market.tenors, spreads, market.recoveries)
    if market.coupons is None:
        quotes = CdsQuotes(*terms, date=market.date)
    else:
        quotes = CdsQuotes.from_quoted_spreads(*terms, coupons=market.coupons, date=market.date)
    best_fit = market.misses is not None
    solved = bootstrapped(quotes, market.discount, market.conventions, best_fit)
    kept = {"basis": market.basis, "defaults": market.defaults, "quoted_as": market.quoted_as}
    return replace(solved, **kept)


def with_date(market: Market, date: dt.date, roll: bool = False) -> Market:
    """Only the dates are changed, so the hazards no longer match the quotes."""

    def held(maturities: tuple[Maturity, ...]) -> tuple[Maturity, ...]:
        """A tenor that would come to another day is replaced by its date."""
        ends = [[end_of(x, day, market.conventions) for day in days] for x in maturities]
        pairs = zip(maturities, ends, strict=True)
        return tuple(x if roll or old == new else old for x, (old, new) in pairs)

    days, basis, discount = (market.date, date), market.basis, market.discount
    return replace(
        market,
        date=date,
        tenors=held(market.tenors),
        basis=basis and replace(basis, maturities=held(basis.maturities)),
        discount=discount if discount.date is None else replace(discount, date=date),
    )
