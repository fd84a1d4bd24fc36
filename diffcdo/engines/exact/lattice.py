"""The general exact kernel: any losses, on an even lattice, multiplied in Fourier space.

The lattice's size depends only on the number of names, and its unit is chosen in compiled code. So
new notionals or recoveries compile nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffcdo.core.layers import LossLayers
from diffcdo.core.scenarios import Scenarios
from diffcdo.numerics.arrays import einsum, library_for
from diffcdo.numerics.layouts import fold
from diffcdo.numerics.limits import require_affordable
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.sizes import padded_names

_MARGIN = 16  # spare points at each end, for the spread of losses that are split
_GROUP = 8  # names multiplied in within one pass over the frequencies
_BAND = 512  # frequencies of a whole distribution that are held at once, for every name
Spectrum = Complex[Array, "*batch frequency"]


class _Lattice(NamedTuple):
    unit: Float[Array, ""]
    points: int  # odd, so that no whole loss has a transform of -1, which could zero a factor

    @property
    def losses(self) -> Float[Array, " point"]:
        index = np.arange(self.points)
        return self.unit * np.where(index < self.points - _MARGIN, index, index - self.points)


def lattice_payoffs(
    scenarios: Scenarios, layers: LossLayers, fineness: int = 1
) -> Float[Array, "date layer"]:
    layers, points = layers.on_a_lattice(), lattice_points(len(layers.amounts), fineness)
    lattice = _Lattice(_unit(layers.amounts, points, finest=True), points)
    steps = _transforms(layers.amounts, lattice, cubic_weights, np.arange(points // 2 + 1)) - 1
    # By Parseval's theorem, with each frequency but 0 standing also for its negative.
    doubled = np.r_[1, np.full(points // 2, 2)] / points
    spectra = jnp.conj(jnp.fft.rfft(layers.payoffs(lattice.losses))) * doubled[None]

    def weighted_sum(p: Array, weights: Array) -> Array:
        return einsum("jf,f->j", spectra, _mixture(p, weights, steps)).real

    return scenarios.total(weighted_sum)


def lattice_distribution(scenarios: Scenarios, amounts: Array) -> tuple[Array, Array]:
    points = 4 * lattice_points(len(amounts)) + 3
    task = f"the exact distribution of about {len(amounts):,} names' loss"
    operations = 1.5 * len(amounts) * points * 6 * math.sqrt(len(amounts))
    require_affordable(task, operations, 64 * len(amounts) * _BAND, "use ConditionalNormal()")
    lattice = _Lattice(_unit(amounts, points, finest=False), points)

    def band(frequencies: Array) -> Spectrum:
        steps = _transforms(amounts, lattice, linear_weights, frequencies) - 1
        return scenarios.total(lambda p, weights: _mixture(p, weights, steps))[0]

    count = points // 2 + 1
    bands = np.resize(np.arange(count), (math.ceil(count / _BAND), min(count, _BAND)))
    masses = jnp.fft.irfft(map_each(band, bands).ravel()[:count], points)[:-_MARGIN]
    # What is left where no loss can fall is the transform's rounding error.
    noise = 4 * jnp.finfo(masses.dtype).eps
    return lattice.losses[:-_MARGIN], jnp.where(masses < noise, 0, masses)


def lattice_points(names: int, fineness: int = 1) -> int:
    """Small pools get the most points, since each of their losses is more likely on its own."""
    return fineness * 2 ** math.ceil(math.log2(max(6 * names, min(4096, 2**16 / names)))) - 1


def lattice_spacing(amounts: Float[np.ndarray, " name"], fineness: int) -> float:
    """The least unit that the lattice has room for, on the host."""
    return amounts.sum() / (lattice_points(padded_names(len(amounts)), fineness) - 1 - 2 * _MARGIN)


def share_a_unit(amounts: Float[np.ndarray, " name"], fineness: int = 1) -> bool:
    """Whether the lattice has room for a unit that divides every loss, on the host."""
    sizes = np.unique(amounts[amounts > 0])
    parts = np.arange(1, sizes[0] / lattice_spacing(amounts, fineness) + 1e-9)
    multiples = parts[:, None] * sizes[None] / sizes[0]
    return bool((np.abs(multiples - multiples.round()).max(1) < 1e-6).any())


def _unit(amounts: Array, points: int, *, finest: bool) -> Float[Array, ""]:
    """A unit that divides every loss if the lattice has room, or else the median loss alone."""
    amounts = jax.lax.stop_gradient(amounts)
    ranked = jnp.sort(amounts)
    median = ranked[(len(amounts) + (ranked <= 0).sum()) // 2]
    smallest = amounts.sum() / (points - 1 - 2 * _MARGIN)
    parts = jnp.arange(1, points)
    sizes = amounts[None, :] * (parts / median)[:, None]
    # The slack keeps the unit as it is when one recovery is bumped.
    whole = (jnp.abs(sizes - jnp.round(sizes)).max(1) < 0.01) & (median / parts >= smallest)
    if finest:  # a coarse unit that divides every loss only within the slack would blur more
        whole &= median / parts < 2 * smallest
    chosen = jnp.where(whole, parts, 1).max() if finest else parts[jnp.argmax(whole)]
    # Rounded for the same reason.
    rounded = jnp.exp2(jnp.round(2048 * jnp.log2(jnp.stack([median, smallest]))) / 2048)
    fallback = jnp.where(median > smallest, rounded[0] / jnp.floor(median / smallest), rounded[1])
    return jnp.where(median > 0, jnp.where(whole.any(), median / chosen, fallback), 1.0)


def linear_weights(t: Array) -> list[Array]:
    """Shares of a loss for the points at -1, 0, 1 and 2 that keep its mean, `t`."""
    return [0 * t, 1 - t, t, 0 * t]


def cubic_weights(t: Array) -> list[Array]:
    """Shares that keep the variance too, and are smooth in `t` (Keys, 1981).

    Two are negative, which does no harm to an expected payoff.
    """
    s = 1 - t
    return [-t * s * s / 2, s + t * s * (1 - 1.5 * t), t + t * s * (1 - 1.5 * s), -t * t * s / 2]


def _transforms(
    amounts: Array, lattice: _Lattice, split: Callable[[Array], list[Array]], frequencies: Any
) -> Complex[Array, "name frequency"]:
    """The Fourier transform of each name's loss on default."""
    sizes = amounts / lattice.unit
    whole = jnp.floor(jax.lax.stop_gradient(sizes))
    roots = np.exp(-2j * np.pi * np.arange(lattice.points) / lattice.points)
    shift = jnp.asarray(roots)[whole.astype(int)[:, None] * frequencies[None] % lattice.points]
    xp = library_for(frequencies)
    offsets = xp.asarray(roots)[xp.outer(np.array([-1, 0, 1, 2]), frequencies)]
    return shift * einsum("on,of->nf", jnp.stack(split(sizes - whole)), offsets)


def _mixture(p: Array, weights: Array, steps: Spectrum) -> Spectrum:
    return (weights[:, None] * _product(p, steps)).sum(0)


@eqx.filter_custom_jvp
def _product(p: Float[Array, "name scenario"], steps: Spectrum) -> Spectrum:
    """The transform of the pool's loss in each scenario: the product of 1 + p_i * steps_i."""

    def multiply(product: Array, group: Any) -> Array:
        for chance, step in zip(*group, strict=True):
            real, imaginary = chance[:, None] * step.real[None], chance[:, None] * step.imag[None]
            product *= jax.lax.complex(1 + real, imaginary)
        return product

    one = jnp.ones((p.shape[1], steps.shape[1]), steps.dtype)
    return fold(multiply, one, _grouped((p, steps)), jnp.multiply)


@_product.def_jvp
def _product_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Leave one out: a product keeps its relative accuracy, so each factor can be divided out."""
    product = _product(*primals)

    @jax.checkpoint
    def add(relative: tuple[Array, Array], group: Any) -> tuple[Array, Array]:
        ((p, steps), (d_p, d_steps)), (x, y) = group, relative
        real = 1 + p.T[:, :, None] * steps.real[None]
        imaginary = p.T[:, :, None] * steps.imag[None]
        scale = 1 / (real * real + imaginary * imaginary)
        if d_p is not None:
            along = steps.real[None] * real + steps.imag[None] * imaginary
            x += einsum("snf,ns->sf", along * scale, d_p)
            y += einsum("snf,ns->sf", steps.imag[None] * scale, d_p)
        if d_steps is not None:
            inverse = jax.lax.complex(real * scale, -imaginary * scale)
            change = einsum("snf,nf->sf", p.T[:, :, None] * inverse, d_steps)
            x, y = x + change.real, y + change.imag
        return x, y

    zeros = jnp.zeros(product.shape)
    summed = functools.partial(jax.tree.map, jnp.add)
    relative = fold(add, (zeros, zeros), _grouped((primals, tangents)), summed)
    return product, product * jax.lax.complex(*relative)


def _grouped(by_name: Any) -> Any:
    def leaf(x: Array) -> Array:
        return jnp.pad(x, ((0, -len(x) % _GROUP), (0, 0))).reshape(-1, _GROUP, x.shape[1])

    return jax.tree.map(leaf, by_name)
