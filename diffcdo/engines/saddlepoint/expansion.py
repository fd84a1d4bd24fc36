"""E[(L - K)+] for a sum L of independent losses, from its first six cumulants.

An Edgeworth series is accurate only near the mean. So the distribution is first tilted by
exp(theta L), which moves its mean to near the strike (Esscher's approximation), and the series is
taken there. Amounts are in units of the largest loss that one name can have.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.special import normal_cdf

ByScenario = Float[Array, " scenario"]
ByOutcome = Float[Array, "outcome name #scenario"]
_REACH = 12.0  # in standard deviations. Further out, nothing is left of a payoff
_LEAST_SCORE = -5  # of the strike under the tilted law, in standard deviations
_LEAST_VARIANCE = 1e-8
_MOST_TILT_SQUARED = 10  # keeps theta within the radius of the Taylor series, which is about pi
_LEAST_TILTED, _MOST_SHRINKAGE = 1e-4, 50  # the tilted variance is at least 1e-4 + variance / 50
_FADING_VARIANCE = 0.2  # at which the series is trusted by half
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class AtStrike(NamedTuple):
    """The loss near a strike K, as if it had a smooth density f."""

    time_value: ByScenario  # E[(L - K)+] - (E[L] - K)+
    density: ByScenario  # f(K)
    slope: ByScenario  # of log f at K
    variance: ByScenario  # of the tilted loss


def cumulants(probabilities: ByOutcome, losses: ByOutcome, orders: range) -> list[ByScenario]:
    """Those of L, which are the sums of the names'. A name that survives loses nothing."""
    outcomes = list(zip(jnp.unstack(probabilities), jnp.unstack(losses), strict=True))
    if len(outcomes) == 1:
        p, loss = outcomes[0]
        v, s = p * (1 - p), 1 - 2 * p
        bernoulli = (p, v, v * s, v * (1 - 6 * v), v * s * (1 - 12 * v), v * (1 - 30 * v * s * s))
        return [over_names(bernoulli[n - 1], loss**n) for n in orders]
    m, k = dict[int, Array](), dict[int, Array]()  # each name's raw moments and cumulants
    for n in range(1, orders.stop):
        m[n] = jnp.asarray(sum(p * loss**n for p, loss in outcomes))
        k[n] = m[n] - sum(math.comb(n - 1, j - 1) * k[j] * m[n - j] for j in range(1, n))
    return [over_names(k[n]) for n in orders]


def over_names(x: Float[Array, "name scenario"], factors: Array | None = None) -> ByScenario:
    """The sum of `factors` times x, as a matrix product, which XLA does several times faster."""
    if factors is not None and factors.shape[1] == 1:
        return einsum("n,ns->s", factors[:, 0], x)
    return einsum("n,ns->s", jnp.ones(len(x)), x if factors is None else factors * x)


def at_strike(gap: ByScenario, kappas: Sequence[ByScenario]) -> AtStrike:
    """From the `gap` K - E[L], and the second to the sixth cumulants."""
    variance = jnp.maximum(kappas[0], _LEAST_VARIANCE)
    # Near the saddlepoint log(K / E[L]) of a Poisson count, and within the Taylor series' radius.
    curvature = variance + kappas[1] * gap / (2 * variance)
    theta = gap / jnp.sqrt(curvature**2 + gap**2 / _MOST_TILT_SQUARED)
    exponent, shift, *tilted = _tilted([0.0, 0.0, *kappas], theta)
    variance = jnp.maximum(tilted[0], _LEAST_TILTED + variance / _MOST_SHRINKAGE)
    # Below the mean it is the put that is wanted, which is the call on -L.
    side, deviation = jnp.where(gap < 0, -1, 1), jnp.sqrt(variance)
    scale = side / deviation
    score = (gap - shift) * scale
    peak = jnp.exp(jnp.minimum(exponent - theta * gap, 0) - score**2 / 2) / _ROOT_TWO_PI

    # The series diverges where the deviation is well below one name's loss, so fades out there.
    trust = 1 / (1 + (_FADING_VARIANCE / variance) ** 4)
    a, b, c = (tilted[n - 2] * scale**n * trust ** (n - 2) / math.factorial(n) for n in (3, 4, 5))
    # The coefficient of each Hermite polynomial, by its degree.
    series: dict[int, Any] = {0: 1, 3: a, 4: b, 5: c, 6: a * a / 2, 7: a * b, 9: a**3 / 6}

    decay = jnp.minimum(side * theta * deviation, _REACH)
    score = jnp.clip(score, _LEAST_SCORE, _REACH - decay)
    hermites = _hermites(score, 9)
    calls = _tilted_calls(score, decay, hermites)
    value, density = (sum(x * each[n] for n, x in series.items()) for each in (calls, hermites))
    slope = -theta - (score + 3 * a) * scale
    return AtStrike(deviation * peak * value, trust * peak * density / deviation, slope, variance)


def _tilted(kappas: list, theta: Array) -> list[Array]:
    """The cumulant generating function and its derivatives at theta, by its Taylor series."""

    def derivative(order: int) -> Array:
        total = kappas[-1]
        for n in range(len(kappas) - 2, order - 1, -1):
            total = kappas[n] + total * theta / (n - order + 1)
        return total

    return [derivative(order) for order in range(len(kappas) - 1)]


def _hermites(x: Array, degree: int) -> list[Array]:
    """He_0(x) to He_degree(x)."""
    values = [jnp.ones_like(x), x]
    for n in range(1, degree):
        values.append(x * values[n] - n * values[n - 1])
    return values


def _tilted_calls(d: Array, decay: Array, hermites: list[Array]) -> list[Array]:
    """For each n, the integral above d of (y - d) exp(-decay (y - d)) He_n(y) phi(y) / phi(d).

    By parts, each follows from the last, and from the same integral without the factor y - d.
    """
    x = d + decay
    digital = _ROOT_TWO_PI * normal_cdf(-x) * jnp.exp(x * x / 2)  # Mills' ratio
    calls = [1 - x * digital]
    for hermite in hermites[:-1]:
        calls.append(digital - decay * calls[-1])
        digital = hermite - decay * digital
    return calls
