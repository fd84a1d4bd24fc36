"""Discount curves."""

import datetime as dt
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers, require_type, whole_number
from diffcdo.choices import Currency, Instrument, choice
from diffcdo.display import Shown
from diffcdo.errors import require_at_most
from diffcdo.market.calendars import OVERNIGHT_STANDARDS, STANDARDS, DayCount, Standard, to_currency
from diffcdo.market.curves import log_discount
from diffcdo.market.dates import DateLike, listed, to_date, years_between
from diffcdo.market.labels import aligned
from diffcdo.market.rates import build_flows, end_date, solve_zero_rates

_RATE_RULE = (lambda r: abs(r) < 1, "a fraction between -1 and 1 (3.35% is 0.0335)")
_MOST_PAR_RATES = 500
_FACTOR_RULE = (lambda f: (f > 0) & (f < 2), "above 0 and below 2")


class DiscountCurve(Shown):
    """Discount factors that are log-linear in time, with the last forward rate carried on.

    Build one with `flat`, `from_discount_factors`, `from_zero_rates` or `from_par_rates`. Each is
    differentiable in the numbers that it is given, and rates may be negative.

    Attributes:
        rates: the continuously compounded zero rate at each knot.
        times: the knots, in ACT/365F years.
        date: the day on which the factor is 1. A flat curve has none, and suits any day.
        currency: "USD", "EUR", "GBP", "JPY" or "CHF". Every CDS and tranche that the curve
            discounts follows its holidays. By default, weekends are the only ones.

    Examples:
        >>> print(dc.DiscountCurve.flat(0.0335).discount_factor([1, 5]).round(4))
        [0.9671 0.8458]
    """

    rates: Float[Array, " knot"]
    times: tuple[float, ...] = eqx.field(static=True)
    date: dt.date | None = eqx.field(static=True, default=None)
    currency: Currency | None = eqx.field(static=True, default=None)

    @classmethod
    def flat(cls, rate: Numbers, *, currency: Currency | None = None) -> "DiscountCurve":
        """One continuously compounded rate, as a fraction: `DiscountCurve.flat(0.0335)`.

        Args:
            rate: a fraction a year.
            currency: "USD", "EUR", "GBP", "JPY" or "CHF", for its conventions and holidays.

        Returns:
            A curve that suits any date.

        Examples:
            >>> print(dc.DiscountCurve.flat(0.0335).rates)
            [0.0335]
        """
        rates = numbers("rate", rate, *_RATE_RULE, shape=())[None]
        return cls(rates, (1.0,), None, to_currency(currency))

    @classmethod
    def from_discount_factors(
        cls,
        dates: Sequence[DateLike],
        factors: Numbers,
        *,
        date: DateLike,
        currency: Currency | None = None,
    ) -> "DiscountCurve":
        """Factors on increasing dates, seen from `date`, which may itself come first with a 1.

        Args:
            dates: in rising order.
            factors: one for each date.
            date: the valuation date.
            currency: "USD", "EUR", "GBP", "JPY" or "CHF", for its conventions and holidays.

        Returns:
            The curve.

        Examples:
            >>> curve = dc.DiscountCurve.from_discount_factors(
            ...     ["2026-11-19"], [0.965], date="2025-11-19"
            ... )
            >>> print(curve.rates.round(4))
            [0.0356]
        """
        today, days = to_date(date), [to_date(day, "dates") for day in dates]
        values = _by_date("factors", factors, _FACTOR_RULE, days)
        if days and days[0] == today:
            first = concrete(values[0])
            if first is not None and abs(first - 1) > 1e-12:
                raise InputError(f"the discount factor on the valuation date is {first:g}, not 1")
            days, values = days[1:], values[1:]
        times = _rising([years_between(today, day) for day in days], days, today)
        return cls(-jnp.log(values) / np.array(times), times, today, to_currency(currency))

    @classmethod
    def from_zero_rates(
        cls,
        tenors: Iterable[DateLike],
        rates: Numbers,
        *,
        date: DateLike,
        compounding: int | None = None,
        currency: Currency | None = None,
    ) -> "DiscountCurve":
        """Zero rates in ACT/365F, to rising dates, or to tenors like 1W or 5Y counted from `date`.

        Args:
            tenors: tenors or dates, in rising order.
            rates: one for each, as fractions.
            date: the valuation date.
            compounding: the times a year that the rates compound. By default, continuously.
            currency: "USD", "EUR", "GBP", "JPY" or "CHF", for its conventions and holidays.

        Returns:
            The curve.

        Examples:
            >>> curve = dc.DiscountCurve.from_zero_rates(
            ...     ["1Y", "5Y"], [0.036, 0.033], date="2025-11-19"
            ... )
            >>> print(round(float(curve.discount_factor(1.0)), 4))
            0.9646
        """
        today, ends = to_date(date), listed(tenors)
        times = _rising([years_between(today, end_date(today, end)) for end in ends], ends, today)
        zeros = _by_date("rates", rates, _RATE_RULE, ends)
        if compounding is not None:
            periods = whole_number("compounding", compounding, least=1)
            zeros = periods * jnp.log1p(zeros / periods)
        return cls(zeros, times, today, to_currency(currency))

    @classmethod
    def from_par_rates(
        cls,
        tenors: Iterable[DateLike],
        rates: Numbers,
        instruments: Instrument | Iterable[Instrument],
        *,
        date: DateLike,
        spot_days: int = 2,
        swap_months: int = 6,
        day_count: DayCount = "ACT/360",
        currency: Currency | None = None,
    ) -> "DiscountCurve":
        """The curve that reprices deposits, swaps or overnight index swaps, shortest first.

        The defaults are the ISDA standard model's for US dollars. Dates are modified following.

        Args:
            tenors: tenors or dates, in rising order.
            rates: one for each, as fractions.
            instruments: "deposit", "swap" or "ois", for all the rates or for each. An OIS pays once
                a year.
            date: the valuation date.
            spot_days: business days from `date` to the instruments' start.
            swap_months: between a swap's fixed payments, which are in 30/360.
            day_count: of deposits and OIS, "ACT/360", "ACT/365F" or "ACT/ACT", which is ISDA's.
            currency: gives that model's conventions for it, in place of the three above.

        Returns:
            The curve.

        Examples:
            >>> terms = (["6M", "5Y"], [0.037, 0.033], "ois")
            >>> print(dc.DiscountCurve.from_par_rates(*terms, date="2025-11-19").rates.round(4))
            [0.0372 0.0329]
        """
        today, ends = to_date(date), listed(tenors)
        kinds = [choice("instrument", kind, Instrument) for kind in listed(instruments)]
        kinds *= len(ends) if isinstance(instruments, str) else 1
        if not ends or len(kinds) != len(ends):
            raise InputError(f"there are {len(kinds)} instruments for {len(ends)} tenors")
        spot_days = whole_number("spot_days", spot_days, least=0, most=10)
        swap_months = whole_number("swap_months", swap_months, least=1, most=12)
        day_count = choice("day_count", day_count, DayCount)
        require_at_most(len(ends), "par rates", _MOST_PAR_RATES)
        own = Standard(day_count, day_count, swap_months=swap_months, spot_days=spot_days)
        if currency is not None and own != Standard():
            raise InputError("a currency has its own spot_days, swap_months and day_count")
        standards = OVERNIGHT_STANDARDS if "ois" in kinds else STANDARDS
        standard = own if currency is None else standards[to_currency(currency)]
        flows = build_flows(today, ends, kinds, standard)
        times = _rising(flows.knots.tolist(), ends, today)
        zeros = solve_zero_rates(flows, _by_date("rates", rates, _RATE_RULE, ends))
        known = concrete(zeros)
        if known is not None and np.isnan(known).any():
            k = int(np.argmax(np.isnan(known)))
            raise InputError(
                f"no discount factor reprices the {kinds[k]} of {ends[k]} and those before it"
            )
        return cls(zeros, times, today, to_currency(currency))

    def discount_factor(self, years: Numbers) -> Float[Array, "*time"]:
        """The value now of 1 paid after so many ACT/365F years.

        Args:
            years: an array of any shape.

        Returns:
            Factors in that shape.

        Examples:
            >>> print(discount.discount_factor([1, 5]).round(4))
            [0.9671 0.8458]
        """
        times = numbers("years", years, lambda t: t >= 0, "at least 0")
        return jnp.exp(log_discount(jnp.array(self.times), self.rates, times))


def check_discount(discount: DiscountCurve, date: dt.date) -> None:
    require_type("discount", discount, DiscountCurve, "a curve, like DiscountCurve.flat(0.03)")
    if discount.date not in (None, date):
        raise InputError(f"the discount curve is for {discount.date}, but the credits for {date}")


def _by_date(argument: str, values: Numbers, rule: tuple, ends: Sequence[DateLike]) -> Array:
    """One checked number for each date or tenor."""
    axes = [list(map(str, ends))]
    ordered = aligned(argument, values, axes)
    return numbers(argument, ordered, *rule, shape=(len(ends),), labels=axes)


def _rising(times: list[float], ends: Sequence[DateLike], today: dt.date) -> tuple[float, ...]:
    if not times:
        raise InputError(f"a discount curve needs a point at some date after {today}")
    for k in np.flatnonzero(np.diff(times, prepend=0) <= 0)[:1]:
        raise InputError(
            f"a discount curve's dates must rise from the valuation date, {today}, "
            f"but {ends[k]} is not after {ends[k - 1] if k else today}"
        )
    return tuple(times)
