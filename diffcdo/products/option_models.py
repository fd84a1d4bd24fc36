"""The expected payoff of one index option at its exercise, for a notional of 1.

A payer gets N V + L - G, if that is above 0. N is the fraction of the index that has survived
until today, and L the fraction that has been lost. V is the upfront of those survivors at expiry,
with any of their losses before it: the front-end protection. G is the exercise price.

The strike gives G, and the volatility gives the law of V, so either kind goes with either.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.legs import Legs, cds_legs
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.arrays import einsum, epsilon
from diffcdo.numerics.quantiles import normal_panels
from diffcdo.numerics.roots import implicit_root
from diffcdo.numerics.special import normal_cdf

_POINTS = 28  # on each side of the kink
_REACH = 7.0  # in standard deviations
_LOG_HAZARDS = (-30.0, 6.0)


class Exercise(NamedTuple):
    forward: Float[Array, ""]  # E[V]
    survived: Float[Array, ""]  # N
    lost: Float[Array, ""]  # L
    exercise_price: Float[Array, ""]  # G
    side: Float[Array, ""]  # 1 for a payer, and -1 for a receiver
    deviation: Float[Array, ""]  # volatility * sqrt(years to expiry)

    @property
    def break_even(self) -> Float[Array, ""]:
        """The V at which the option pays 0."""
        return (self.exercise_price - self.lost) / self.survived


class Converter(NamedTuple):
    """What the ISDA standard converter needs, to turn a spread into an upfront at expiry."""

    schedule: Schedule  # of the index from expiry
    rate_knots: Float[Array, " knot"]
    rates: Float[Array, " knot"]
    coupon: Float[Array, ""]
    recovery: Float[Array, ""]

    def legs(self, log_hazards: Float[Array, " node"], conventions: Conventions) -> Legs:
        """Under hazards that are 0 until expiry, and flat from then on."""
        zeros, knots = jnp.zeros_like(log_hazards), self.schedule.grid[0] + jnp.arange(2)
        names = (knots, jnp.stack([zeros, jnp.exp(log_hazards)], 1), zeros + self.recovery)
        curves = Curves(*names, jnp.zeros(1), jnp.ones(1), zeros, self.rate_knots, self.rates)
        return cds_legs(curves, self.schedule, conventions)

    def upfronts(self, log_hazards: Float[Array, " node"], conventions: Conventions) -> Array:
        legs = self.legs(log_hazards, conventions)
        return legs.protection - self.coupon * legs.annuity


def upfront_at(spread: Array, converter: Converter, conventions: Conventions) -> Float[Array, ""]:
    """G for a spread strike: the upfront of the flat hazard that has this par spread."""

    def off_strike(x: Array, given: Any) -> Array:
        legs = given[1].legs(x, conventions)
        return jnp.log(legs.protection / legs.annuity / given[0])

    triangle = jnp.log(spread / (1 - converter.recovery))[None]
    return converter.upfronts(_root(off_strike, (spread, converter), triangle, 1.0), conventions)[0]


def black(option: Exercise) -> Float[Array, ""]:
    """Black's formula, for a price 1 - V that is lognormal. A payer is a put on it."""
    price, strike = 1 - option.forward, 1 - option.break_even
    return option.survived * black_formula(price, strike, option.deviation, -option.side)


def black_formula(forward: Array, strike: Array, deviation: Array, sign: Array) -> Array:
    """s (F N(s d1) - K N(s d2)), with s = 1 for a call and -1 for a put."""
    d1 = jnp.log(forward / jnp.maximum(strike, epsilon())) / deviation + deviation / 2
    return sign * (forward * normal_cdf(sign * d1) - strike * normal_cdf(sign * (d1 - deviation)))


def pedersen(option: Exercise, converter: Converter, conventions: Conventions) -> Float[Array, ""]:
    """Pedersen (2003): V is the upfront of a lognormal spread, whose mean gives the right E[V].

    The spread is represented by its flat hazard h, with log h = median + deviation * Z.
    """

    def off_boundary(x: Array, given: Any) -> Array:
        return given[1].upfronts(x, conventions) - given[0]

    guess, slope = _first_guess(option.break_even, converter)
    boundary = _root(off_boundary, (option.break_even, converter), guess[None], slope)[0]

    def outcomes(median: Array, given: Any) -> tuple[Array, Array]:
        option, converter, boundary = given
        scores, weights = _split_rule((boundary - median[0]) / option.deviation)
        return converter.upfronts(median[0] + option.deviation * scores, conventions), weights

    def off_forward(median: Array, given: Any) -> Array:
        return (einsum("k,k", *outcomes(median, given)) - given[0].forward)[None]

    given, (guess, slope) = (option, converter, boundary), _first_guess(option.forward, converter)
    guess -= option.deviation**2 / 2
    median = _root(off_forward, given, guess[None], slope, most_residual=epsilon() ** 0.5)
    upfronts, weights = outcomes(median, given)
    payoffs = jnp.maximum(option.side * (upfronts - option.break_even), 0)
    return option.survived * einsum("k,k", payoffs, weights)


def _root(equation: Callable, given: Any, guess: Array, slope: Any, **more: Any) -> Array:
    return implicit_root(equation, given, guess, *_LOG_HAZARDS, first_slope=slope, **more)


def _split_rule(kink: Array) -> tuple[Array, Array]:
    """Normal scores and weights: a Gauss-Legendre rule on each side of the payoff's kink."""
    return normal_panels(jnp.stack([-_REACH, jnp.clip(kink, -_REACH, _REACH), _REACH]), _POINTS)


def _first_guess(upfront: Array, converter: Converter) -> tuple[Array, Array]:
    """The log hazard with this V, and V's slope in it, from V = (spread - coupon) * 0.9 * years."""
    annuity = 0.9 * (converter.schedule.ends[-1] - converter.schedule.grid[0])
    spread = jnp.maximum(converter.coupon + upfront / annuity, 1e-4)
    return jnp.log(spread / (1 - converter.recovery)), spread * annuity
