"""Scenarios in which only a name or two are in doubt, and the strike is within their reach.

They arise near correlation 1, if spreads are far apart. No series serves there. But the loss lies
in a short range, so a few frequencies of its exact characteristic function do. Amounts are in units
of the largest loss that one name can have.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.saddlepoint.expansion import ByOutcome
from diffcdo.numerics.arrays import added, einsum
from diffcdo.numerics.layouts import fold
from diffcdo.numerics.special import circle, complex_product

MOST_NAMES = 512  # in a larger pool, one name's loss is too small to matter
_RANGE = 8.0  # R: the Fourier series of |x| holds up to 2 R
# Inversion takes over as variance + gap^2 / _GAP_SCALE falls from _ONSET to _ONSET - _BLEND.
_ONSET, _BLEND, _GAP_SCALE = 1.2, 0.7, 3
_TURNS = (np.arange(96) + 0.5) / (2 * _RANGE)  # the frequencies, in turns for each unit of loss
ByStrike = Float[Array, "strike scenario"]


def inverted_share(gap: ByStrike, variance: ByStrike) -> ByStrike:
    """How much of each time value to take from here: 1 well within reach, falling smoothly to 0."""
    x = jnp.clip((_ONSET - variance - gap**2 / _GAP_SCALE) / _BLEND, 0, 1)
    return x**3 * (10 + x * (6 * x - 15))


def inverted_time_values(
    strikes: Float[Array, " strike"], gap: ByStrike, probabilities: ByOutcome, losses: ByOutcome
) -> ByStrike:
    """(E|L - K| - |E[L] - K|) / 2, by the Fourier series |x| = R - (2 / R) sum cos(wx) / w^2."""

    def multiply(product: tuple[Array, Array], name: tuple[Array, Array]) -> tuple[Array, Array]:
        chances, (cos, sin) = name[0][:, None], circle(name[1][:, None] * _TURNS[None, :, None])
        return complex_product(product, (1 + added(chances * (cos - 1)), added(chances * sin)))

    one = jnp.ones((len(_TURNS), gap.shape[1]))
    by_name = (probabilities.swapaxes(0, 1), losses.swapaxes(0, 1))
    transform = fold(multiply, (one, 0 * one), by_name, complex_product)
    terms = 2 / _RANGE / (2 * np.pi * _TURNS[None]) ** 2
    parts = zip(circle(strikes[:, None] * _TURNS[None]), transform, strict=True)
    distance = _RANGE - sum(einsum("kf,fs->ks", terms * wave, x) for wave, x in parts)
    return (distance - jnp.where(gap < 0, -gap, gap)) / 2
