"""Scenarios and paths of Gaussian and t copulas that have more than one common variable."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError
from diffcdo.models.base import Barriers, Conditional, Drawn, Driver, Scenarios
from diffcdo.numerics.arrays import einsum, repeated
from diffcdo.numerics.correlation import principal_first
from diffcdo.numerics.quantiles import Quantiles
from diffcdo.numerics.special import normal_cdf, normal_pdf

MOST_SUMMED = 3
_CAPACITY = {1: 2**10, 2: 2**13, 3: 2**15}
_MOST_SCENARIOS = 2**18
_REACH = 6.0
_SPACING = 1.45  # between nodes, in widths of the sharpest feature of the integrand


class Latents(NamedTuple):
    """Name i is in default if loadings . Z + noise e_i < threshold W."""

    thresholds: Float[Array, "date name"]
    loadings: Float[Array, "name factor"]
    noise: Float[Array, " name"]
    squares: Quantiles | None  # log W^2, unless W is 1

    @property
    def dimension(self) -> int:
        return self.loadings.shape[1] + (self.squares is not None)

    def scale(self, scores: Float[Array, "point dimension"]) -> Float[Array, "point 1"]:
        """W, from the last of the scores."""
        last = scores[:, -1:]
        return jnp.ones_like(last) if self.squares is None else jnp.exp(self.squares.at(last) / 2)


def summed(latents: Latents, granularity: int, nodes: int | None) -> Scenarios:
    """A product of trapezoid rules over the common variables' normal scores."""
    latents = latents._replace(loadings=principal_first(latents.loadings))
    dates, size = len(latents.thresholds), latents.dimension
    if nodes is None:
        capacity = _CAPACITY[size]
        counts = _counts(jax.lax.stop_gradient(latents), granularity, capacity)
    elif (capacity := nodes**size) <= _MOST_SCENARIOS:
        counts = jnp.full(size, nodes)
    else:
        raise InputError(
            f"{nodes} nodes for each of {size} variables make {capacity:,} scenarios, and the "
            f"limit is {_MOST_SCENARIOS:,}"
        )
    index = jnp.arange(capacity)
    places = index[:, None] // (counts.cumprod() // counts)[None] % counts[None]
    scores = _REACH * (2 * places / (counts[None] - 1) - 1)
    weights = normal_pdf(scores).prod(1) * (index < counts.prod())
    factors = jnp.append(latents.scale(scores), scores[:, : latents.loadings.shape[1]], axis=1)
    terms = jnp.append(latents.thresholds[..., None], repeated(-latents.loadings, dates), axis=2)
    conditional = _Linear(terms / latents.noise[None, :, None])
    return Scenarios(*repeated((weights / weights.sum(), factors), dates), conditional)


def _counts(latents: Latents, granularity: int, capacity: int) -> Array:
    """The first factor is resolved as in the one-factor copula. Summing over it blurs each name's
    threshold, so the other variables need fewer nodes."""
    blur = latents.noise**2 * math.pi / (2 * granularity)
    first, others = latents.loadings[:, 0] ** 2, latents.loadings[:, 1:] ** 2
    # Where sectors are all but independent, corners are left at which two of them turn together.
    sharpness = [
        (first / blur).mean()[None],
        (others * (3 / (first + blur) + 0.05 / blur)[:, None]).mean(0),
    ]
    if latents.squares is not None:
        scales = latents.scale(jnp.array([[-2.0], [-1.0]]))
        slopes = latents.thresholds[len(latents.thresholds) // 4] * (scales[1] - scales[0])
        sharpness.append(1 + 3 * (slopes**2 / (first + blur)).mean()[None])
    needed = 2 * _REACH / _SPACING * jnp.sqrt(2 + jnp.nan_to_num(jnp.concatenate(sharpness))) + 2
    needed = jnp.minimum(needed, capacity / 8 ** (len(needed) - 1))
    shrink = jnp.minimum(1, (capacity / needed.prod()) ** (1 / len(needed)))
    rest = jnp.maximum(jnp.floor(needed[1:] * shrink), 8)
    return jnp.append(jnp.floor(jnp.minimum(needed[0], capacity / rest.prod())), rest).astype(int)


def driver(latents: Latents) -> Driver:
    slopes = principal_first(latents.loadings) / latents.noise[:, None]
    turn = np.eye(latents.dimension)
    if latents.squares is not None:  # a low W brings defaults too, so the first normal moves both
        turn = turn[np.r_[0, 2 : len(turn), 1]]
        turn[np.ix_([0, -1], [0, 1])] = np.array([[1, -1], [1, 1]]) / math.sqrt(2)

    def draw(normals: Float[Array, "path dimension"]) -> Drawn:
        scores = einsum("pd,ed->pe", normals, turn)
        common = einsum("pk,nk->pn", scores[:, : slopes.shape[1]], slopes)
        return Drawn.plain(jnp.append(latents.scale(scores), common, axis=1)[None])

    return Driver(_ByName(latents.thresholds / latents.noise[None]), latents.dimension, draw)


class _Linear(Conditional):
    coefficients: Float[Array, "*date name term"]

    def __call__(self, factors: Float[Array, "scenario term"]) -> Float[Array, "name scenario"]:
        return normal_cdf(einsum("nc,sc->ns", self.coefficients, factors))


class _ByName(Conditional):
    """Its factors are W, and then each name's common part, which so serves for every date."""

    intercepts: Float[Array, "*date name"]

    def __call__(self, factors: Float[Array, "path term"]) -> Float[Array, "name path"]:
        return normal_cdf(self._scores(factors))

    def defaulted(self, factors: Array, barriers: Barriers) -> Float[Array, "name path"]:
        return jnp.heaviside(self._scores(factors) - barriers.normals, 0.0)

    def _scores(self, factors: Array) -> Array:
        return self.intercepts[:, None] * factors.T[:1] - factors.T[1:]
