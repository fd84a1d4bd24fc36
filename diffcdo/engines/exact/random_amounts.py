"""The exact engine's kernel for amounts that vary with the scenario, as stochastic recoveries do.

Each name's amount is shared between even fractions of its notional, so that one table of transforms
serves every scenario. Each strike has a lattice of its own that stops soon after it. The transform
is damped, so that losses beyond the lattice's end fade instead of wrapping round.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffcdo.core.layers import LossLayers
from diffcdo.core.scenarios import Outcomes, Scenarios, may_cross, moments
from diffcdo.engines.exact.lattice import cubic_weights, linear_weights
from diffcdo.numerics.arrays import einsum, epsilon
from diffcdo.numerics.layouts import fold
from diffcdo.numerics.loops import map_where, when
from diffcdo.numerics.special import complex_product

_MARGIN = 32  # points below 0, where cubic shares put a little weight
_GROUP = 4  # names multiplied in within one pass
Steps = Complex[Array, "name fraction frequency"]


def random_excess(
    scenarios: Scenarios, layers: LossLayers, fineness: int = 1
) -> Float[Array, "date layer"]:
    """E[max(L - lower, 0)], or 0 for a `lower` that is not inside the range of losses."""
    layers = layers.on_a_lattice()
    inside = layers.inside(layers.lower)
    strikes = jnp.where(inside, layers.lower, 1)
    return map_where(
        inside, lambda strike: _excess(scenarios, layers.amounts, strike, fineness), strikes
    ).T


def random_distribution(scenarios: Scenarios, notionals: Array) -> tuple[Array, Array]:
    """Linear shares keep each probability positive, and the mean."""
    names, parts = len(notionals), 2 * notional_parts(len(notionals))
    reach = min(4096, names * parts) if names * 4 < 4096 else names * 4
    unit, points = notionals.sum() / reach, (reach + names) | 1
    steps = _steps(notionals / unit, parts, 2j * np.pi * np.fft.rfftfreq(points), linear_weights)

    def weighted_sum(outcomes: Outcomes, weights: Array) -> Array:
        real, imaginary = _transform(_shared(outcomes, parts, cubic=False), steps)
        return jax.lax.complex(*(einsum("sf,s->f", part, weights) for part in (real, imaginary)))

    masses = jnp.fft.irfft(scenarios.total(weighted_sum)[0], points)
    return unit * np.arange(points), jnp.where(masses < 4 * epsilon(), 0, masses)


def _excess(
    scenarios: Scenarios, notionals: Array, strike: Array, fineness: int
) -> Float[Array, " date"]:
    below = fineness * strike_points(len(notionals))
    points = (3 * below // 2 + 1) | 1  # odd, so that each frequency but 0 has a mirror image
    parts = fineness * notional_parts(len(notionals))
    damping = -0.55 * np.log(epsilon()) / points  # balances wrapping against rounding
    exponents = damping + 2j * np.pi * np.fft.rfftfreq(points)
    steps = _steps(notionals * below / strike, parts, exponents, cubic_weights)
    # The payoff max(1 - L / strike, 0), by Parseval's theorem.
    losses = np.arange(-_MARGIN, below)
    put = (1 - losses / below) @ np.exp(np.outer(losses, exponents))
    put *= np.r_[1, np.full(points // 2, 2)] / points

    def weighted_sum(outcomes: Outcomes, weights: Array) -> Array:
        def puts() -> Float[Array, " scenario"]:
            real, imaginary = _transform(_shared(outcomes, parts, cubic=True), steps)
            return einsum("sf,f->s", real, put.real) - einsum("sf,f->s", imaginary, put.imag)

        mean, variance = moments(outcomes, notionals)
        open_ = may_cross(strike - mean, variance, notionals.max()) & (weights != 0)
        excess = mean - strike + strike * when(open_.any(), puts)
        return einsum("s,s", jnp.where(open_, excess, jnp.maximum(mean - strike, 0)), weights)

    return scenarios.total(weighted_sum)


def strike_points(names: int) -> int:
    """How many points of the lattice lie below the strike."""
    return int(np.clip(2**13 // names, 128, 512))


def notional_parts(names: int) -> int:
    """Into how many a notional is cut. Small pools get most, since each loss matters more."""
    return 10 if names >= 50 else 20 if names >= 20 else 40


def _shared(
    outcomes: Outcomes, parts: int, *, cubic: bool
) -> Float[Array, "name scenario fraction"]:
    """The probability of losing each fraction, from one part below nothing to one above all."""
    places = np.arange(-1, parts + 2)[None, None, None]
    gap = jnp.abs(parts * outcomes.fractions[..., None] - places)
    if cubic:
        far = jnp.maximum(2 - gap, 0)
        shares = jnp.where(gap < 1, 1 + gap**2 * (1.5 * gap - 2.5), far**2 * (far - 1) / 2)
    else:
        shares = jnp.maximum(1 - gap, 0)
    return (outcomes.probabilities[..., None] * shares).sum(0)


def _steps(sizes: Array, parts: int, exponents: np.ndarray, split: Callable) -> Steps:
    """The transform, less 1, of each fraction of each name's size in lattice units."""
    amounts = sizes[:, None] * (np.arange(parts + 1) / parts)[None]
    whole = jnp.floor(jax.lax.stop_gradient(amounts))
    offsets = np.exp(-np.outer([-1, 0, 1, 2], exponents))
    near = einsum("ong,of->ngf", jnp.stack(split(amounts - whole)), offsets)
    steps = jnp.exp(-whole[..., None] * exponents[None, None]) * near - 1
    # The two fractions outside the range are extrapolated, which still keeps mean and variance.
    ends = np.eye(parts + 3, parts + 1, -1)
    ends[0, :3], ends[-1, -3:] = (3, -3, 1), (1, -3, 3)
    return einsum("eg,ngf->nef", ends, steps)


def _transform(masses: Array, steps: Steps) -> tuple[Array, Array]:
    """The real and imaginary parts of the product of the names' transforms, in each scenario."""
    real = 1 + einsum("nsg,ngf->nsf", masses, steps.real)
    imaginary = einsum("nsg,ngf->nsf", masses, steps.imag)
    spare = ((0, -len(real) % _GROUP), (0, 0), (0, 0))
    factors = (jnp.pad(real, spare, constant_values=1), jnp.pad(imaginary, spare))

    def multiply(product: Any, group: Any) -> Any:
        return functools.reduce(complex_product, zip(*group, strict=True), product)

    grouped = tuple(x.reshape(-1, _GROUP, *x.shape[1:]) for x in factors)
    return fold(
        multiply, (jnp.ones_like(real[0]), jnp.zeros_like(real[0])), grouped, complex_product
    )
