"""The normal approximation where the factors are independent, given one common variable.

Each factor's names then lose independently of the others'. So the transform of the pool's loss is a
product over the factors, and the work grows only in proportion to their number.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffcdo.engines.tabulated import moment_tables
from diffcdo.models.base import COMMON_BLOCK, Common, Random, Scenarios
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.control import when, when_recomputed
from diffcdo.numerics.devices import shared_loop

_STRIDE = 16  # each frequency is the sum of a coarse one and a fine one


def convolved_excess(
    scenarios: Scenarios, amounts: Array, strikes: Array
) -> tuple[Float[Array, "date strike"], Float[Array, " date"]]:
    """E[max(L - strike, 0)] for strikes inside the range of losses, and E[L]."""
    grid = scenarios.grid
    assert grid is not None
    common = grid.common
    assert common is not None
    tables, count = moment_tables(scenarios, amounts), 128
    count *= 2 if isinstance(scenarios.conditional, Random) else 1  # amounts reach further
    margin = 8 * amounts.max() + 0.03 * amounts.sum() + 1e-9  # a normal loss overshoots both ends
    period = amounts.sum() + 2 * margin
    harmonics = np.arange(1, count + 1)
    frequencies = 2 * np.pi * harmonics / period

    transforms = _transforms(tables, common, frequencies)
    mean = einsum("fkd,dk->d", tables[:, :, 0], grid.weights)

    # The payoff less a ramp is periodic, with corners at the strike and the period's ends. Fading
    # out the last terms of its Fourier series keeps the error close to those corners.
    corners = jnp.append(strikes, -margin)[:, None] * frequencies[None]
    waves = jnp.stack([jnp.cos(corners), jnp.sin(corners)], axis=1)
    fading = np.exp(-8 * (harmonics / count) ** 10)
    terms = einsum("dcu,kcu,u->dk", transforms, waves, -2 * fading / (period * frequencies**2))
    slope = (period - margin - strikes) / period
    ramp = slope[None] * (mean[:, None] + margin + period * (slope[None] - 1) / 2)
    return ramp + terms[:, :-1] - terms[:, -1:], mean


def _transforms(
    tables: Array, common: Common, frequencies: Array
) -> Float[Array, "date 2 frequency"]:
    """The real and imaginary parts of E[exp(iuL)], at multiples of the first frequency."""
    means, variances = jnp.transpose(tables, (2, 3, 0, 1))
    rates = -(frequencies.reshape(-1, _STRIDE) ** 2) / 2

    def one_block(block: tuple[Array, Array]) -> Array:
        given, weights = block

        def one_date(date: tuple[Array, Array, Array]) -> Float[Array, "2 coarse fine"]:
            real, imaginary = _normal_transforms(frequencies[0] * date[0], date[1], rates)
            parts = (einsum("fabk,gfk->fabg", part, given) for part in (real, imaginary))
            (x, y), *others = zip(*parts, strict=True)
            for a, b in others:
                x, y = x * a - y * b, x * b + y * a
            return einsum("cabg,g->cab", jnp.stack([x, y]), date[2])

        def if_used(date: tuple[Array, Array, Array]) -> Array:
            return when_recomputed(date[2].any(), lambda: one_date(date))

        dates, size = (means, variances, weights), means[0].size * rates.size
        return when(weights.any(), lambda: shared_loop(if_used, dates, size))

    given = common.given.reshape(-1, COMMON_BLOCK, *common.given.shape[1:])
    weights = jnp.swapaxes(common.weights.reshape(len(means), -1, COMMON_BLOCK), 0, 1)
    return jax.lax.map(one_block, (given, weights)).sum(0).reshape(len(means), 2, -1)


def _normal_transforms(
    phases: Float[Array, "factor node"], variances: Array, rates: Float[Array, "coarse fine"]
) -> tuple[Float[Array, "factor coarse fine node"], Float[Array, "factor coarse fine node"]]:
    """Of each factor's loss at each node. Powers save all but one of the sines and cosines."""

    def powers(z: Complex[Array, "factor node"], count: int) -> Complex[Array, "factor count node"]:
        _, each = jax.lax.scan(lambda last, _: (last * z, last), jnp.ones_like(z), length=count)
        return jnp.swapaxes(each, 0, 1)

    fine = powers(jnp.exp(1j * phases), _STRIDE + 1)
    coarse, fine = powers(fine[:, -1], len(rates))[:, :, None], fine[:, None, 1:]
    (a, b), (c, d) = ((z.real, z.imag) for z in (coarse, fine))
    size = jnp.exp(variances[:, None, None] * rates[None, :, :, None])
    return size * (a * c - b * d), size * (a * d + b * c)
