"""The normal approximation where the factors are independent, given one common variable.

Each factor's names then lose independently of the others'. So the transform of the pool's loss is a
product over the factors, and the work grows only in proportion to their number.
"""

from typing import Any

import equinox as eqx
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

    transforms = _transforms(tables, common, frequencies[0], count)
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
    tables: Array, common: Common, first: Array, count: int
) -> Float[Array, "date 2 frequency"]:
    """The real and imaginary parts of E[exp(iuL)], at so many multiples of the first frequency."""
    means, variances = jnp.transpose(tables, (2, 3, 0, 1))
    phases, decays = first * means, first**2 / 2 * variances

    def one_block(block: tuple[Array, Array]) -> Array:
        given, weights = block

        def one_date(date: tuple[Array, Array, Array]) -> Float[Array, "2 frequency"]:
            parts = _normal_transforms(date[0], date[1], count=count)
            (x, y), *others = zip(*einsum("cfuk,kg->cfug", parts, given), strict=True)
            for a, b in others:
                x, y = x * a - y * b, x * b + y * a
            return jnp.stack([einsum("ug,g->u", part, date[2]) for part in (x, y)])

        def if_used(date: tuple[Array, Array, Array]) -> Array:
            return when_recomputed(date[2].any(), lambda: one_date(date))

        dates, size = (phases, decays, weights), 2 * means[0].size * count
        return when(weights.any(), lambda: shared_loop(if_used, dates, size))

    given = jnp.swapaxes(common.given.reshape(-1, COMMON_BLOCK, common.given.shape[1]), 1, 2)
    weights = jnp.swapaxes(common.weights.reshape(len(means), -1, COMMON_BLOCK), 0, 1)
    return jax.lax.map(one_block, (given, weights)).sum(0)


@eqx.filter_custom_jvp
def _normal_transforms(
    phases: Float[Array, "factor node"], decays: Float[Array, "factor node"], *, count: int
) -> Float[Array, "2 factor frequency node"]:
    """The real and imaginary parts of exp(i n phase - n^2 decay), for n from 1 to the count.

    Powers save all but one of the sines and cosines.
    """

    def powers(z: Complex[Array, "factor node"], count: int) -> Complex[Array, "factor count node"]:
        _, each = jax.lax.scan(lambda last, _: (last * z, last), jnp.ones_like(z), length=count)
        return jnp.swapaxes(each, 0, 1)

    fine = powers(jnp.exp(1j * phases), _STRIDE + 1)
    coarse, fine = powers(fine[:, -1], count // _STRIDE)[:, :, None], fine[:, None, 1:]
    a, b = jnp.stack([coarse.real, coarse.imag]), jnp.stack([-coarse.imag, coarse.real])
    harmonics = np.arange(1.0, count + 1).reshape(1, -1, _STRIDE, 1)
    sizes = jnp.exp(-decays[:, None, None] * harmonics**2)
    parts = sizes[None] * (a * fine.real[None] + b * fine.imag[None])
    return parts.reshape(2, len(phases), count, -1)


@_normal_transforms.def_jvp
def _normal_transforms_jvp(primals: Any, tangents: Any, *, count: int) -> tuple[Array, Array]:
    parts, harmonics = _normal_transforms(*primals, count=count), np.arange(1.0, count + 1)
    d_phases, d_decays = (jnp.zeros_like(primals[0]) if d is None else d for d in tangents)
    # As products, since XLA transposes those far better than it does a broadcast.
    turn, fade = (
        jnp.stack([einsum("uo,ok->uk", n[:, None], row[None]) for row in d])
        for n, d in ((harmonics, d_phases), (-(harmonics**2), d_decays))
    )
    x, y = parts
    return parts, jnp.stack([x * fade - y * turn, y * fade + x * turn])
