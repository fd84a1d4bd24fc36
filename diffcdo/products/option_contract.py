"""Index options as arrays alone, and their value."""

import functools
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcdo.checks import InputError
from diffcdo.choices import Underlying
from diffcdo.core.payoff import Expected
from diffcdo.market import dates
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.hazards import curve_legs
from diffcdo.market.layout import Layout
from diffcdo.market.legs import Legs
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.arrays import einsum, nan_unless, on_host, replace, take
from diffcdo.numerics.programs import program
from diffcdo.products.cds import IndexContract
from diffcdo.products.option_models import Converter, Exercise, black, pedersen, upfront_at
from diffcdo.products.valuation import Flow, Flows, Valuation


class OptionContract(IndexContract):
    """Its `schedules` are those of the index from today, by which it is hedged."""

    forwards: Schedule  # of the index from expiry, for each distinct expiry and maturity
    places: Int[Array, " trade"]  # among those
    strike: Float[Array, " trade"]
    side: Float[Array, " trade"]  # 1 for a payer, and -1 for a receiver
    volatility: Float[Array, " trade"]
    recovery: Float[Array, ""] | None
    struck_on: Underlying = eqx.field(static=True)
    volatility_of: Underlying = eqx.field(static=True)
    shared: ClassVar[tuple[str, ...]] = (
        *IndexContract.shared,
        *("forwards", "recovery", "struck_on", "volatility_of"),
    )
    marks: ClassVar[tuple[str, ...]] = ("volatility",)

    def value(self, expected: Expected, curves: Curves) -> Valuation:
        legs, discount = self.legs(expected, curves), self._discount(curves)
        ones, final = jnp.ones_like(discount), self.final_losses(expected, curves)
        forward = self._valuation([discount * leg for leg in legs], final, ones, 0 * ones)
        return self._option_valuation(discount * self._payoffs(legs, curves), forward)

    def legs(self, expected: Expected, curves: Curves) -> Legs:
        return self._forward_legs(curves, front_end=True)

    def _forward_legs(self, curves: Curves, *, front_end: bool) -> Legs:
        """Those of today's survivors from expiry, seen at exercise. Front-end protection pays for
        their defaults before it too."""
        forwards = self.forwards
        protection, annuity = curve_legs(curves, forwards, self.conventions)
        defaults = curves.default_probabilities(forwards.grid[:, 0]).T
        protection += front_end * (1 - curves.recoveries[:, None]) * defaults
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
        forwards = forward_schedules(layout, later, self.conventions, periods)
        return replace(super().rescheduled(layout, years_later, periods), forwards=forwards)

    def _discount(self, curves: Curves) -> Float[Array, " trade"]:
        """From the settlement of an exercise to that of the premium."""
        exercise = curves.discount(self.forwards.settlement)[self.places]
        return exercise / curves.discount(self.schedules.settlement)[self.maturities]

    def _deviations(self) -> Float[Array, " trade"]:
        """Volatility times the root of the years to expiry, and never quite 0."""
        volatility = nan_unless(self.volatility >= 0, self.volatility)
        return volatility * jnp.sqrt(self.forwards.grid[self.places, 0]) + 1e-12

    def _payoffs(self, legs: Legs, curves: Curves) -> Float[Array, " trade"]:
        forward = legs.protection - self.coupon * legs.annuity
        forwards, ones = take(self.forwards, self.places), jnp.ones_like(forward)
        past = (self.payoff.holdings.weights.sum() * ones, self.payoff.realised[0] * ones)
        options = Exercise(forward, *past, 1 - self.strike, self.side, self._deviations())
        mean = einsum("n,n", self.shares, curves.recoveries)
        recovery = mean if self.recovery is None else self.recovery

        def one(option: Exercise, strike: Array, schedule: Schedule, coupon: Array) -> Array:
            converter = Converter(schedule, curves.rate_knots, curves.rates, coupon, recovery)
            if self.struck_on == "spread":
                paid = upfront_at(strike, converter, self.conventions)
                option = option._replace(exercise_price=paid)
            if self.volatility_of == "price":
                return black(option)
            return pedersen(option, converter, self.conventions)

        return jax.vmap(one)(options, self.strike, forwards, self.coupon)


@functools.lru_cache(maxsize=256)
def forward_schedules(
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


def require_convertible(contract: OptionContract, curves: Curves) -> None:
    """Under Pedersen's model V is below 1 - R, for the converter's recovery R. So E[V] must be too,
    which may fail for distressed names that recover less than R.

    E[V] is at most the expected loss. So the option is priced to find out only if a bound on that
    loss, from each name's highest hazard, is over half of 1 - R. The margin is for high
    volatilities, which reach less far.
    """
    weights, known = on_host((contract.payoff.holdings.weights, curves))
    shares, years = weights / weights.sum(), contract.forwards.ends.max()
    recovery = shares @ known.recoveries if contract.recovery is None else float(contract.recovery)
    highest = known.hazards.max(1) * known.basis.max(initial=1)
    if shares @ ((1 - known.recoveries) * -np.expm1(-highest * years)) < (1 - recovery) / 2:
        return
    value = on_host(_value(contract, curves))
    for k in np.flatnonzero(np.isnan(value.upfront))[:1]:
        forward = (value.protection_leg - contract.coupon * value.annuity)[k]
        raise InputError(
            f"at the converter's recovery of {recovery:.4g}, no lognormal spread gives the index's "
            f"forward upfront of {forward:.1%}. Give the option a lower recovery (its names' mean "
            f"is {shares @ known.recoveries:.4g}), or a volatility of the price"
        )


@program
def _value(contract: OptionContract, curves: Curves) -> Valuation:
    return contract.value(jnp.zeros(()), curves)
