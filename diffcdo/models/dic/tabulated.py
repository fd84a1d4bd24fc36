"""Moments of the loss where each name has one factor: section 3.3 of Li (2010).

Where the factors are independent given one common variable, the normal approximation is convolved.
Each factor's names then lose independently of the others'. So the transform of the pool's loss is a
product over the factors, and the work grows only in proportion to their number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from diffcdo.core.scenarios import Scenarios, name_moments
from diffcdo.numerics.arrays import einsum, repeated, replace
from diffcdo.numerics.devices import across_devices, shared_loop
from diffcdo.numerics.hats import neighbours
from diffcdo.numerics.loops import map_each, map_where, row_sums
from diffcdo.numerics.special import complex_product, normal_call

_STRIDE = 16  # each frequency is the sum of a coarse one and a fine one
COMMON_BLOCK = 48  # values of the common variable that are taken at once


Tables = Float[Array, "factor node 2 date"]  # the mean and variance of each factor's names' loss
_CHUNK = 256
Moments = Float[Array, "scenario date"]


class CommonVariable(NamedTuple):
    """Values of one variable, given which the factors are independent."""

    weights: Float[Array, "date common"]
    given: Float[Array, "common node"]  # the probability of each node, for any of the factors


def convolved_excess(
    tables: Tables, mean: Array, common: CommonVariable, amounts: Array, strikes: Array, count: int
) -> Float[Array, "date strike"]:
    """E[max(L - strike, 0)] for strikes inside the range of losses, from `count` frequencies.

    `mean` is E[L] at each date, and `amounts` are the names' losses on default.
    """
    margin = 8 * amounts.max() + 0.03 * amounts.sum() + 1e-9  # a normal loss overshoots both ends
    period = amounts.sum() + 2 * margin
    harmonics = np.arange(1, count + 1)
    frequencies = 2 * np.pi * harmonics / period

    transforms = _transforms(tables, common, frequencies[0], count)

    # The payoff less a ramp is periodic, with corners at the strike and the period's ends. Fading
    # out the last terms of its Fourier series keeps the error close to those corners.
    corners = jnp.append(strikes, -margin)[:, None] * frequencies[None]
    waves = jnp.stack([jnp.cos(corners), jnp.sin(corners)], axis=1)
    fading = np.exp(-8 * (harmonics / count) ** 10)
    terms = einsum("dcu,kcu,u->dk", transforms, waves, -2 * fading / (period * frequencies**2))
    slope = (period - margin - strikes) / period
    ramp = slope[None] * (mean[:, None] + margin + period * (slope[None] - 1) / 2)
    return ramp + terms[:, :-1] - terms[:, -1:]


def _transforms(tables: Tables, common: CommonVariable, first: Array, count: int) -> Array:
    """E[exp(iuL)] at `count` multiples u of the first frequency: by date, real or imaginary part,
    and frequency."""
    means, variances = jnp.transpose(tables, (2, 3, 0, 1))
    phases, decays = first * means, first**2 / 2 * variances

    def one_block(date: tuple[Array, Array], block: tuple[Array, Array]) -> Array:
        parts, (number, weights) = _normal_transforms(*date, count=count), block
        factors = zip(*einsum("cfuk,kg->cfug", parts, given[number]), strict=True)
        product = functools.reduce(complex_product, factors)
        return jnp.stack([einsum("ug,g->u", part, weights) for part in product])

    def some_dates(dates: Any) -> Array:
        rows, blocks = dates
        return row_sums(blocks[1].any(2), one_block, rows, blocks)

    given = jnp.swapaxes(common.given.reshape(-1, COMMON_BLOCK, common.given.shape[1]), 1, 2)
    weights = common.weights.reshape(len(means), -1, COMMON_BLOCK)
    numbers = repeated(jnp.arange(len(given)), len(means))
    return across_devices(some_dates, ((phases, decays), (numbers, weights)))


@eqx.filter_custom_jvp
def _normal_transforms(phases: Array, decays: Array, *, count: int) -> Array:
    """The real and imaginary parts of exp(i n phase - n^2 decay), for n from 1 to the count.

    The arguments are by factor and node, and the result is by part, factor, n and node. Taking
    powers saves all but one of the sines and cosines.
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


class TabulatedScenarios(Scenarios):
    """Each name's conditional default probability is tabulated on its own factor's nodes."""

    members: Float[Array, "name factor"]
    places: Float[Array, "scenario factor"]  # of the true scenarios, counted in nodes
    node_weights: Float[Array, "date node"]
    node_factors: Float[Array, "date node ..."]  # with all the factors at one node
    common: CommonVariable | None  # in place of the scenarios, where it can be

    @property
    def costs_by_strike(self) -> bool:
        return True

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights, common=None)

    def at_dates(self, used: Bool[Array, " date"]) -> Self:
        common = self.common and self.common._replace(weights=self.common.weights * used[:, None])
        return replace(super().at_dates(used), common=common)

    def for_single_names(self) -> Scenarios:
        return Scenarios(self.node_weights, self.node_factors, self.conditional)

    def means(self, amounts: Array) -> Float[Array, "date scenario"]:
        return _looked_up(self._tables(amounts), self.places)[0].T

    def normal_excess(self, amounts: Array, strikes: Array, wanted: Array) -> Array:
        tables, count = self._tables(amounts), self.weights.shape[1]
        if self.common is not None:
            mean = einsum("fkd,dk->d", tables[:, :, 0], self.node_weights)
            # Under a stochastic recovery, the amounts are whole notionals, so reach further.
            frequencies = 256 if self.conditional.stochastic else 128
            excess = convolved_excess(tables, mean, self.common, amounts, strikes, frequencies)
            return jnp.where(wanted[None], excess, mean[:, None])
        chunks = -(-count // _CHUNK)

        def chunked(x: Array) -> Array:
            return jnp.pad(x, ((0, -count % chunks), (0, 0))).reshape(chunks, -1, x.shape[1])

        def one(chunk: tuple[Array, Array]) -> Float[Array, "date strike"]:
            (mean, variance), weights = _looked_up(tables, chunk[0]), chunk[1]

            def call(strike: Array) -> Float[Array, " date"]:
                return einsum("sd,sd->d", normal_call(mean, variance, strike), weights)

            excess = map_where(wanted, call, strikes).T
            return jnp.where(wanted[None], excess, einsum("sd,sd->d", mean, weights)[:, None])

        parts = (chunked(self.places), chunked(self.weights.T))
        return shared_loop(one, parts).sum(0)

    def _tables(self, amounts: Array) -> Tables:
        """The mean and variance of the loss of each factor's names, at each of its nodes."""

        def one_date(date: tuple[Callable, Array]) -> Float[Array, "factor node 2"]:
            parts = zip(name_moments(date[0](date[1])), (amounts, amounts**2), strict=True)
            sums = [einsum("nf,nk->fk", self.members * a[:, None], x) for x, a in parts]
            return jnp.stack(sums, 2)

        return jnp.moveaxis(map_each(one_date, (self.conditional, self.node_factors)), 0, 3)


def _looked_up(tables: Tables, places: Float[Array, "scenario factor"]) -> tuple[Moments, Moments]:
    """A factor between two nodes is at one or the other, which adds to the variance."""
    mean = variance = jnp.zeros(())
    for table, place in zip(tables, places.T, strict=True):
        below, above, share = neighbours(table, place)
        step, share = above - below, share[:, 0]
        mean += below[:, 0] + share * step[:, 0]
        variance += below[:, 1] + share * (step[:, 1] + (1 - share) * step[:, 0] ** 2)
    return mean, variance
