"""What a smooth density misses when most losses are near whole multiples of one unit h.

By Poisson summation, that adds to E[(L - K)+] a term for each frequency w = 2 pi j / h:

    2 Re[ f(K) exp(iwK) psi(w)^N / (iw + (log f)'(K) + log psi(w) N / K)^2 ]

where psi(w) is the mean of exp(-iw loss) over the defaults, and N of them reach the strike. If
every loss is a multiple, psi is 1, and the sum is near -h^2 f(K) B2(K / h) / 2, where B2 is the
second Bernoulli polynomial of the fractional part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.saddlepoint.expansion import AtStrike, ByScenario, over_names
from diffcdo.numerics.arrays import added, einsum, library_for, repeated
from diffcdo.numerics.loops import apart
from diffcdo.numerics.special import circle

HARMONICS = np.arange(1, 7)
_TINY = 1e-15
_SOFTENING = 1e-2  # keeps the denominator of a term from 0
_HIGHER_BLURRING, _HIGHER_ALIASING = 10, 100  # how much sooner those fade the higher frequencies
_ALIASED, _MOST_ALIASING = 0.3, 3  # squared turns between nodes at which a term fades; and a cap
_LEAST_STRETCH = 0.01  # of the typical losses, by a stochastic recovery
ByFrequency = Float[Array, "frequency scenario"]


class Comb(NamedTuple):
    """How the loss gathers at multiples of the unit, in each scenario."""

    unit: ByScenario
    defaults: ByScenario  # their expected number
    real: ByFrequency  # the expected sum of exp(-iw loss) - 1 over the defaults
    imaginary: ByFrequency
    noise: ByScenario  # the expected sum of their squared distances from the typical losses
    drift: ByScenario | None  # the squared change in 1 / unit from one node to the next

    def correction(self, strike: Array, mean: ByScenario, at: AtStrike) -> ByScenario:
        frequencies = 2 * np.pi * HARMONICS[:, None] / self.unit[None]
        # Apart, so that the derivative sums over frequencies in a step of its own, which is faster.
        shared = (self.defaults, mean + _TINY, at.slope, at.variance)
        defaults, mean, slope, variance = apart(lambda: repeated(shared, len(HARMONICS)))
        # The real and imaginary parts of log psi, to second order, for each unit of loss.
        x, y, count = self.real / defaults, self.imaginary / defaults, defaults / mean
        blurring = self.noise[None] / mean * frequencies**2 / 2
        fading, turning = count * (x - (x * x - y * y) / 2), count * (y - x * y)
        # The denominator is (u + iv)^2. This is in real arithmetic, which is faster.
        u, v = slope + fading - blurring, frequencies + turning
        cos, sin = circle(v * strike / (2 * np.pi))
        terms = 2 * (cos * (u * u - v * v) + 2 * sin * u * v) / (u * u + v * v + _SOFTENING) ** 2
        logs = (fading - blurring) * strike
        # The higher frequencies count only while every loss so far is a multiple.
        whole = added(fading - _HIGHER_BLURRING * blurring) * strike / len(HARMONICS)
        if self.drift is not None:
            # A term that turns more than half way between nodes has an integral near 0.
            aliasing = jnp.minimum(jnp.abs(self.drift) * strike**2 / _ALIASED, _MOST_ALIASING)
            logs -= (HARMONICS[:, None] ** 2 * aliasing[None]) ** 4
            whole -= (_HIGHER_ALIASING * aliasing) ** 2
        terms *= jnp.exp(logs) * (1 + 3 / (variance * v * v + 1))  # with f's curvature
        higher = jnp.exp(whole) * self.unit**2 / 2 * _higher(strike / self.unit)
        return at.density * (added(terms) - higher)


class Lattice(NamedTuple):
    """The names' typical losses, which a stochastic recovery moves in each scenario."""

    losses: Float[Array, "outcome name"]
    steady: bool  # whether they never move
    unit: Float[Array, ""]
    table: Float[Array, "outcome term name"]  # 1, the loss, and each part of exp(-iw loss) - 1

    @classmethod
    def of(cls, losses: Float[Array, "outcome name"], steady: bool) -> "Lattice":
        unit = best_unit(jax.lax.stop_gradient(losses).ravel())
        cos, sin = circle(HARMONICS[:, None, None] * losses[None] / unit)
        sizes = jnp.stack([losses > 0, losses])
        return cls(losses, steady, unit, jnp.concatenate([sizes, cos - 1, -sin]).swapaxes(0, 1))

    def comb(self, probabilities: Array, losses: Array, continuous: bool) -> Comb:
        """The names' `losses` in each scenario are taken as a common multiple of their typical
        ones, plus normal noise."""
        chances = jnp.unstack(probabilities) if len(self.losses) > 1 else [added(probabilities)]
        sums = sum(einsum("tn,ns->ts", *pair) for pair in zip(self.table, chances, strict=True))
        defaults, mean, real, imaginary = jnp.split(sums, [1, 2, 2 + len(HARMONICS)])
        moments = (defaults[0] + _TINY, real, imaginary)
        if self.steady:
            return Comb(jnp.full_like(mean[0], self.unit), *moments, jnp.zeros_like(mean[0]), None)
        stretch = over_names(added(probabilities * losses)) / (mean[0] + _TINY)
        stretch = jnp.maximum(stretch, _LEAST_STRETCH)
        residuals = losses - stretch[None, None] * self.losses[..., None]
        noise = over_names(added(probabilities * residuals**2))
        steps = jnp.pad(jnp.diff(1 / (stretch * self.unit)), 1, "edge")
        drift = steps[1:] * steps[:-1] if continuous else None
        return Comb(stretch * self.unit, *moments, noise, drift)


def best_unit(losses: Float[Any, " loss"]) -> Any:
    """Of the simple fractions of a few of the losses, the one whose terms are largest at a strike
    of six defaults. It runs on the host, or in compiled code."""
    xp, sample = library_for(losses), quantiles(losses, 32)
    units = (sample[4::12, None] / np.arange(1, 7)[None]).ravel()
    turns = HARMONICS[None] / units[:, None]
    psi = circle(turns[..., None] * sample[None, None])[0] @ np.full(32, 1 / 32)
    return units[(xp.exp(6 * (psi - 1)) / turns**2).sum(1).argmax()]


def quantiles(losses: Float[Any, " loss"], count: int) -> Any:
    """So many even quantiles of the losses that are above 0."""
    xp, zeros = library_for(losses), (losses <= 0).sum()
    places = zeros + (len(losses) - zeros) * np.arange(1, 2 * count, 2) // (2 * count)
    return xp.maximum(xp.sort(losses)[xp.minimum(places, len(losses) - 1)], 1e-6)


def _higher(x: Array) -> Array:
    """The sum of cos(2 pi j x) / (pi j)^2 over all j beyond the `HARMONICS`."""
    x -= jnp.round(x)
    once = circle(x)[0]
    last, cos, rest = 1.0, once, x * x - jnp.abs(x) + 1 / 6
    for j in HARMONICS.tolist():
        rest -= cos / (np.pi * j) ** 2
        last, cos = cos, 2 * once * cos - last
    return rest
