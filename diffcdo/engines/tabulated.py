"""Moments of the loss where each name has one factor: section 3.3 of Li (2010)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.engines.base import moments, name_moments
from diffcdo.models.base import Scenarios
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.devices import loop, shared_loop
from diffcdo.numerics.hats import neighbours

_CHUNK = 256
Moments = Float[Array, "scenario date"]


def tabulated_total(
    scenarios: Scenarios, amounts: Array, weighted_sum: Callable[[Moments, Moments, Moments], Array]
) -> Array:
    """Adds up `weighted_sum(mean, variance, weights)` over chunks of the scenarios."""
    assert scenarios.grid is not None
    tables, count = moment_tables(scenarios, amounts), scenarios.weights.shape[1]
    chunks = -(-count // _CHUNK)

    def chunked(x: Array) -> Array:
        return jnp.pad(x, ((0, -count % chunks), (0, 0))).reshape(chunks, -1, x.shape[1])

    @jax.checkpoint
    def one(chunk: tuple[Array, Array]) -> Array:
        return weighted_sum(*_looked_up(tables, chunk[0]), chunk[1])

    parts = (chunked(scenarios.grid.places), chunked(scenarios.weights.T))
    return shared_loop(one, parts, 16 * _CHUNK * len(scenarios.weights)).sum(0)


def scenario_means(scenarios: Scenarios, amounts: Array) -> Float[Array, "date scenario"]:
    if scenarios.grid is not None:
        return _looked_up(moment_tables(scenarios, amounts), scenarios.grid.places)[0].T
    dates = (scenarios.conditional, scenarios.factors)
    return jax.lax.map(lambda date: moments(date[0](date[1]), amounts)[0], dates)


def moment_tables(scenarios: Scenarios, amounts: Array) -> Float[Array, "factor node 2 date"]:
    """The mean and variance of the loss of each factor's names, at each of its nodes."""
    grid = scenarios.grid
    assert grid is not None

    @jax.checkpoint
    def one_date(date: tuple[Callable, Array]) -> Float[Array, "factor node 2"]:
        first, spread = name_moments(date[0](date[1]))
        parts = ((first, amounts), (spread, amounts**2))
        return jnp.stack([einsum("nf,nk->fk", grid.members * a[:, None], x) for x, a in parts], 2)

    size = 8 * len(amounts) * grid.weights.shape[1]
    return jnp.moveaxis(loop(one_date, (scenarios.conditional, grid.factors), size), 0, 3)


def _looked_up(tables: Array, places: Float[Array, "scenario factor"]) -> tuple[Moments, Moments]:
    """A factor between two nodes is at one or the other, which adds to the variance."""
    mean = variance = jnp.zeros(())
    for table, place in zip(tables, places.T, strict=True):
        below, above, share = neighbours(table, place)
        step, share = above - below, share[:, 0]
        mean += below[:, 0] + share * step[:, 0]
        variance += below[:, 1] + share * (step[:, 1] + (1 - share) * step[:, 0] ** 2)
    return mean, variance
