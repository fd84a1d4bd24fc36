"""Options on a CDS index."""

import datetime as dt
import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcdo.checks import InputError, Numbers, distinct_names, listing, numbers
from diffcdo.choices import Side, choice
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.market import dates
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, DateLike, Maturity
from diffcdo.market.hazards import curve_legs
from diffcdo.market.layout import Layout
from diffcdo.market.legs import Legs
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool, holdings_of, require_plain
from diffcdo.market.quotes import RULES as QUOTE_RULES
from diffcdo.market.schedule import Schedule
from diffcdo.market.series import in_series, to_series
from diffcdo.numerics.arrays import einsum, nan_unless, on_host, replace, take
from diffcdo.products.base import Product, as_typed
from diffcdo.products.cds import IndexContract
from diffcdo.products.option_models import Converter, Exercise, black, pedersen
from diffcdo.products.terms import RULES, as_listed
from diffcdo.products.valuation import Flow, Flows, Valuation
from diffcdo.products.volatility import Volatility, is_volatility
from diffcdo.wording import worded


class IndexOption(Product):
    """European options on a CDS index: one, or a row of them. Their model is a `Volatility`.

    A payer may buy protection at expiry, and a receiver sell it. Either then settles every default
    since the trade date. In the `Valuation`, `upfront` is the premium, as a fraction of the
    notional, and `par_spread` is the forward spread with front-end protection.

    Args:
        pool: the index on the trade date. Each default among its names counts as since then.
        expiry: a date; or a tenor like "3M", which is the third Wednesday of that month.
        maturity, coupon, series, conventions: those of the index.
        strike_spread: a quoted spread, as a fraction. Pedersen's model then prices the option, with
            a lognormal spread.
        strike_price: a clean price instead, with 1 for par. Black's model then prices it, with a
            lognormal price.
        side: "payer" or "receiver".
        volatility: the option's own, as a fraction a year, for use beside another model in a book.
        upfront: the premium paid, as a fraction of the notional.
        notional: that of the trade date. It is negative for an option that is sold.
        recovery: that which goes with the index's quoted spread. By default the series', or else
            the mean of the names'.
        earlier_defaults: any of the pool's names that defaulted before the trade date.

    Examples:
        >>> options = dc.IndexOption(
        ...     pool, "3M", "5Y", strike_spread=0.02, side=["payer", "receiver"], coupon=0.01
        ... )
        >>> print(dc.price(options, market, 0.5).upfront.round(5))
        [0.01226 0.00518]
    """

    pool: Pool
    strike_spread: Float[Array, "*trade"] | None
    strike_price: Float[Array, "*trade"] | None
    volatility: Float[Array, "*trade"] | None
    recovery: Float[Array, ""] | None
    expiry: tuple[Maturity, ...] = eqx.field(static=True)
    side: tuple[Side, ...] = eqx.field(static=True)

    def __init__(
        self,
        pool: Pool,
        expiry: DateLike | Iterable[DateLike],
        maturity: DateLike | Iterable[DateLike],
        *,
        coupon: Numbers,
        strike_spread: Numbers | None = None,
        strike_price: Numbers | None = None,
        side: Side | Iterable[Side] = "payer",
        volatility: Numbers | None = None,
        upfront: Numbers = 0.0,
        notional: Numbers = 1.0,
        recovery: Numbers | None = None,
        earlier_defaults: Iterable[str] = (),
        conventions: Conventions | None = None,
        series: str | None = None,
    ) -> None:
        require_plain(pool, "an index option")
        if (strike_spread is None) == (strike_price is None):
            raise InputError("give an index option exactly one of strike_spread and strike_price")
        self.pool = _without(pool, earlier_defaults)
        expiries, by_expiry = as_listed(expiry, lambda x: dates.to_maturity(x, "expiry"))
        sides, by_side = as_listed(side, lambda x: choice("side", x, Side))
        given: Any = {"strike_spread": strike_spread, "strike_price": strike_price}
        given = {k: x for k, x in (given | {"volatility": volatility}).items() if x is not None}
        common = (maturity, coupon, upfront, notional, conventions)
        arrays = self.set_terms(*common, **given, expiry=by_expiry, side=by_side)
        own, count = dict(zip(given, arrays, strict=False)), len(self.maturity)
        self.strike_spread, self.strike_price = own.get("strike_spread"), own.get("strike_price")
        self.volatility, self.maturity = own.get("volatility"), in_series(self.maturity, series)
        self.series = series
        self.expiry, self.side = (x * (count // len(x)) for x in (expiries, sides))
        recovery = to_series(series).recovery if recovery is None and series else recovery
        rule = QUOTE_RULES["recovery"]
        self.recovery = None if recovery is None else numbers("recovery", recovery, *rule, shape=())
        for first, last in zip(self.expiry, self.maturity, strict=True):
            if isinstance(first, dt.date) and isinstance(last, dt.date):
                _require_before(first, last)

    def resolve(self, market: Market) -> "OptionContract":
        if self.volatility is None:
            own = worded(
                "give one as its model, like 0.5, or its own",
                "give --volatility, or its volatility_pct",
            )
            raise InputError(f"an index option needs a volatility: {own}")
        dated, layout = self.on_dates(market), layout_of(market)
        spans = []
        for expiry, maturity in zip(dated.expiry, self.maturity, strict=True):
            assert isinstance(expiry, dt.date)
            conventions = self.conventions or market.conventions
            if expiry < market.date:
                raise InputError(f"the option expired on {expiry}, before {market.date}")
            _require_before(expiry, dates.end_of(maturity, market.date, conventions))
            years = dates.years_to(maturity, market.date, conventions)
            spans.append((dates.years_between(market.date, expiry), years))
        distinct, places = np.unique(spans, axis=0, return_inverse=True)
        by_price = self.strike_spread is None
        strike = self.strike_price if by_price else self.strike_spread
        contract = OptionContract.of(
            self,
            market,
            holdings_of(self.pool.names, self.pool.notionals, market),
            Payoff,
            forwards=_forwards(layout, tuple(map(tuple, distinct.tolist())), conventions, 0),
            places=places.ravel(),
            strike=on_host(strike).ravel(),  # type: ignore[union-attr]
            side=np.where(np.array(self.side) == "payer", 1.0, -1.0),
            volatility=on_host(self.volatility).ravel(),
            recovery=self.recovery,
            by_price=by_price,
        )
        return contract.resized(len(self.pool.names))

    def under(self, model: Any) -> tuple[Self, Any]:
        return (self.at_volatility(model), None) if is_volatility(model) else (self, model)

    def at_volatility(self, volatility: Volatility | Numbers) -> Self:
        given = volatility if isinstance(volatility, Volatility) else Volatility(volatility)
        struck = "price" if self.strike_spread is None else "spread"
        if given.of not in (None, struck):
            raise InputError(
                f"a {struck} strike needs a volatility of the {struck}, not {given.of}"
            )
        rule, shape = RULES["volatility"], self.coupon.shape
        return replace(self, volatility=numbers("volatility", given.value, *rule, shape=shape))

    def on_dates(self, market: Market) -> Self:
        expiry = tuple(_expiry_date(each, market.date) for each in self.expiry)
        return replace(super().on_dates(market), expiry=expiry)

    def accrual(self, market: Market, until: dt.date) -> np.ndarray:
        return np.zeros(len(self.maturity))

    def has_matured(self, market: Market) -> bool:
        """Never, since what an option came to at its expiry is not known."""
        return False

    def labels(self) -> dict[str, Any]:
        if self.strike_spread is None:
            key, strikes, unit = "strike_price_pct", as_typed(self.strike_price, 100), ""
        else:
            key, strikes, unit = "strike_bp", as_typed(self.strike_spread, 1e4), " bp"
        terms = zip(self.expiry, self.side, np.ravel(strikes), strict=True)
        reference = [f"{expiry} {side} at {strike:g}{unit}" for expiry, side, strike in terms]
        expiry = list(map(str, self.expiry))
        return {"reference": reference, "expiry": expiry, "side": self.side, key: strikes}


class OptionContract(IndexContract):
    """Its `schedules` are those of the index from today, by which it is hedged."""

    forwards: Schedule  # of the index from expiry, for each distinct expiry and maturity
    places: Int[Array, " trade"]  # among those
    strike: Float[Array, " trade"]
    side: Float[Array, " trade"]  # 1 for a payer, and -1 for a receiver
    volatility: Float[Array, " trade"]
    recovery: Float[Array, ""] | None
    by_price: bool = eqx.field(static=True)
    shared: ClassVar[tuple[str, ...]] = (*IndexContract.shared, "forwards", "recovery", "by_price")
    marks: ClassVar[tuple[str, ...]] = ("volatility",)

    def value(self, expected: Expected, curves: Curves) -> Valuation:
        legs, zeros = self.legs(expected, curves), jnp.zeros_like(self.strike)
        discount = self._discount(curves)
        premium = discount * self._payoffs(legs.protection - self.coupon * legs.annuity, curves)
        return Valuation(
            pv=self.notional * (premium - self.upfront),
            par_spread=legs.protection / legs.annuity,
            upfront=premium,
            dirty_upfront=premium,
            price=1 - premium,
            accrued=zeros,
            cash_settlement=self.notional * premium,
            protection_leg=discount * legs.protection,
            annuity=discount * legs.annuity,
            expected_loss=self.final_losses(expected, curves),
            outstanding=zeros + 1,  # no default is settled before the option is exercised
            realised_loss=zeros,
        )

    def legs(self, expected: Expected, curves: Curves) -> Legs:
        """Those of today's survivors from expiry, with front-end protection, seen at exercise."""
        forwards = self.forwards
        protection, annuity = curve_legs(curves, forwards, self.conventions)
        defaults = curves.default_probabilities(forwards.grid[:, 0]).T
        protection += (1 - curves.recoveries[:, None]) * defaults
        annuity += forwards.accrued[None] * defaults  # only survivors' accrued is paid back
        legs = (einsum("n,nf->f", self.shares, leg) for leg in (protection, annuity))
        return Legs(*(leg[self.places] for leg in legs))

    def flows(self, expected: Expected, curves: Curves) -> Flows:
        value, forwards = self.value(expected, curves).upfront, take(self.forwards, self.places)
        expiry, amount = forwards.grid[:, 0], value / self._discount(curves)
        flow = Flow(0 * expiry, expiry, forwards.settlement, amount, value)
        return {"exercise": jax.tree.map(lambda x: x[:, None], flow)}

    def rescheduled(self, layout: Layout, years_later: float = 0.0, periods: int = 0) -> Self:
        spans = np.c_[self.forwards.grid[:, 0], self.forwards.ends[:, -1]] - years_later
        later = tuple(map(tuple, spans.clip(0).tolist()))
        forwards = _forwards(layout, later, self.conventions, periods)
        return replace(super().rescheduled(layout, years_later, periods), forwards=forwards)

    def _discount(self, curves: Curves) -> Float[Array, " trade"]:
        """From the settlement of an exercise to that of the premium."""
        exercise = curves.discount(self.forwards.settlement)[self.places]
        return exercise / curves.discount(self.schedules.settlement)[self.maturities]

    def _payoffs(self, forward: Float[Array, " trade"], curves: Curves) -> Float[Array, " trade"]:
        forwards, ones = take(self.forwards, self.places), jnp.ones_like(forward)
        volatility = nan_unless(self.volatility >= 0, self.volatility)
        deviation = volatility * jnp.sqrt(forwards.grid[:, 0])
        past = (self.payoff.holdings.weights.sum() * ones, self.payoff.realised[0] * ones)
        options = Exercise(forward, *past, self.strike, self.side, deviation + 1e-12)
        if self.by_price:
            return jax.vmap(black)(options)
        mean = einsum("n,n", self.shares, curves.recoveries)
        recovery = mean if self.recovery is None else self.recovery

        def one(option: Exercise, schedule: Schedule, coupon: Array) -> Array:
            converter = Converter(schedule, curves.rate_knots, curves.rates, coupon, recovery)
            return pedersen(option, converter, self.conventions)

        return jax.vmap(one)(options, forwards, self.coupon)


@functools.lru_cache(maxsize=256)
def _forwards(
    layout: Layout, spans: tuple[tuple[float, float], ...], conventions: Conventions, periods: int
) -> Schedule:
    """For each expiry and maturity, in years, the schedule of the index as traded at expiry."""
    longest = max(maturity for _, maturity in spans)
    periods = layout.schedule((longest,), conventions, periods).ends.shape[1]
    rows = []
    for expiry, maturity in spans:
        then = layout.after(round(expiry * dates.DAYS_A_YEAR))
        then = then._replace(rate_knots=tuple(knot - expiry for knot in layout.rate_knots))
        found = then.schedule((maturity - expiry,), conventions, periods)
        times = ("ends", "payments", "grid", "settlement")
        rows.append(found._replace(**{key: getattr(found, key) + expiry for key in times}))
    return Schedule(*map(np.concatenate, zip(*rows, strict=True)))


def _expiry_date(expiry: Maturity, today: dt.date) -> dt.date:
    if isinstance(expiry, dt.date):
        return expiry
    fifteenth = dates.twentieth(today, dates.tenor_months(expiry) or 0).replace(day=15)
    return fifteenth + dt.timedelta((2 - fifteenth.weekday()) % 7)


def _require_before(expiry: dt.date, maturity: dt.date) -> None:
    if expiry >= maturity:
        raise InputError(f"the expiry, {expiry}, is not before the index's maturity, {maturity}")


def _without(pool: Pool, names: Iterable[str]) -> Pool:
    if not (names := dates.listed(names)):
        return pool
    if unknown := [name for name in distinct_names(names) if name not in pool.names]:
        raise InputError(f"earlier_defaults has {listing(unknown)}, which the pool lacks")
    kept = np.flatnonzero(~np.isin(pool.names, names))
    return Pool([pool.names[k] for k in kept], take(pool.notionals, kept))
