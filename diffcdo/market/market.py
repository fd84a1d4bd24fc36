"""The market: every name's survival curve and recovery, and discounting."""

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
    is_traced,
    listing,
    numbers,
    require_type,
)
from diffcdo.display import Shown
from diffcdo.market import dates
from diffcdo.market.basis import IndexBasis, joined_basis
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, DateLike, Maturity, end_of, knot_times
from diffcdo.market.defaults import RealisedDefaults, check_defaults, joined_defaults
from diffcdo.market.discount import DiscountCurve, check_discount
from diffcdo.market.hazards import MOST_HAZARD
from diffcdo.market.labels import Shock, aligned, checked_tags
from diffcdo.market.layout import Layout
from diffcdo.market.quotes import CdsQuotes, QuotedAs, by_name
from diffcdo.market.quoting import Levels, Quoting, checked_hazards, padded_levels
from diffcdo.market.shocks import AT_A_LIMIT, Shocks, within_limits
from diffcdo.numerics.arrays import on_device, on_host, replace

_HAZARD_RULE = (
    lambda h: (h >= 0) & (h <= MOST_HAZARD),
    f"a fraction a year, from 0 to {MOST_HAZARD:g}",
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
    _tags: tuple[tuple[str, tuple[tuple[str, str], ...]], ...] = eqx.field(
        static=True, repr=False, init=False, default_factory=tuple
    )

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
        labels = (names, list(map(str, ends)))
        hazards = aligned("hazards", hazards, labels[: len(shape)])
        flat = numbers("hazards", hazards, *_HAZARD_RULE, shape=shape, labels=labels)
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
        return replace(self, basis=bases[0] if bases else None)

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
        check_defaults(recoveries, self.names)
        return after_defaults(self, dict(recoveries.items()))

    @property
    def tags(self) -> dict[str, dict[str, str]]:
        """For each tag, like "Sector", the value of each name that has one."""
        return {tag: dict(values) for tag, values in self._tags}

    def with_tags(self, tags: Mapping[str, Mapping[str, Any]]) -> "Market":
        """The market with these tags too, by which shocks may go. `read_market` takes them from a
        pool's columns of text.

        Args:
            tags: for each tag, a dict of names' values. A data frame indexed by name will do.

        Returns:
            The new market.

        Examples:
            >>> tagged = market.with_tags({"sector": {"A": "banks", "B": "banks", "C": "energy"}})
            >>> shocked = tagged.shocked(bp={"sector": {"banks": 10}})
            >>> print(dc.price(dc.Cds(["A", "C"], "5Y"), shocked).par_spread.round(6))
            [0.008 0.015]
        """
        merged = self.tags | checked_tags(tags, self.names)
        return replace(self, _tags=tuple((tag, tuple(x.items())) for tag, x in merged.items()))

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
        bp: Shock = 0.0,
        proportion: Shock = 0.0,
        rates_bp: Numbers = 0.0,
        recovery: Shock = 0.0,
        best_fit: bool = False,
    ) -> "Market":
        """The market bootstrapped again, with each spread s at s (1 + proportion) + bp / 10,000.

        The result is differentiable in the shocks. Quotes that are upfronts are shocked through
        their quoted spreads. The index basis is held.

        Args:
            bp, proportion: one number for all the quotes; a dict by name or by tenor, or of such
                dicts; or an array [name], [1, tenor] or [name, tenor]. A dict may also have "all",
                and tags, as in {"sector": {"energy": 50}}. Its entries add up.
            rates_bp: added to the zero rates: one number, or one for each knot.
            recovery: added to the recoveries, as a fraction: one number, or by name or tag.
            best_fit: whether a shock that a name cannot take gets a warning, and not an error. A
                spread then stops at 0.01 bp, and a quote out of reach takes the nearest curve.

        Returns:
            The new market.

        Examples:
            >>> shocked = market.shocked(bp={"5Y": 10}, proportion={"A": 0.5})
            >>> print(dc.price(dc.Cds(["A", "B"], "5Y"), shocked).par_spread.round(6))
            [0.0115  0.01205]
        """
        shocks = Shocks.of(self, bp, proportion, rates_bp, recovery)
        rates, recoveries = on_host((self.discount.rates, self.recoveries))
        discount = replace(self.discount, rates=on_device(rates + shocks.rates))
        changed = replace(self, discount=discount, recoveries=recoveries + shocks.recoveries)
        spreads = shocks.on(before := spreads_of(self))
        if flag("best_fit", best_fit):
            spreads, held = within_limits(spreads, before)
            changed = replace(changed, misses=self.quoted)
            if not is_traced(held) and held.any():
                names = listing([self.names[k] for k in np.flatnonzero(held)])
                warnings.warn(f"the spreads of {names} {AT_A_LIMIT}", stacklevel=2)
        try:
            return requoted(changed, spreads)
        except InputError as error:
            advice = "" if best_fit else "\nWith best_fit=True, such a name comes as near as it can"
            raise InputError(f"after the shock, {error}{advice}") from None


def after_defaults(market: Market, recoveries: Mapping[str, Numbers]) -> Market:
    return replace(market, defaults=joined_defaults(market.defaults, recoveries))


def layout_of(market: Market) -> Layout:
    require_type("market", market, Market, "a Market, such as `bootstrap` gives")
    basis, when = market.basis, (market.date, market.conventions)
    knots, discount = knot_times(market.tenors, *when), market.discount
    layout = Layout(*when, market.names, knots, discount.times, discount.currency)
    if basis is None:
        return layout
    return layout._replace(basis_knots=knot_times(basis.maturities, *when), members=basis.names)


def curves_of(market: Market, layout: Layout) -> Curves:
    basis = None if market.basis is None else market.basis.factors
    return layout.curves(market.hazards, market.recoveries, market.discount.rates, basis)


def quoting_of(market: Market, layout: Layout) -> Quoting:
    terms = (market.quoted, market.coupons, market.misses, market.quoted_as, market.conventions)
    return Quoting(layout.quote_schedule(), *terms)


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
    solved = checked_hazards(quotes, market.discount, market.conventions, best_fit)
    return replace(market, recoveries=quotes.recoveries, coupons=quotes.coupons, **solved._asdict())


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
