"""Moments of the loss where each name has one factor: section 3.3 of Li (2010)."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcdo.core.scenarios import Scenarios, name_moments
from diffcdo.models.dic.convolved import CommonVariable, Tables, convolved_excess
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.devices import loop, shared_loop
from diffcdo.numerics.hats import neighbours
from diffcdo.numerics.loops import map_where
from diffcdo.numerics.modules import replace
from diffcdo.numerics.special import normal_call

_CHUNK = 256
Moments = Float[Array, "scenario date"]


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

        @jax.checkpoint
        def one(chunk: tuple[Array, Array]) -> Float[Array, "date strike"]:
            (mean, variance), weights = _looked_up(tables, chunk[0]), chunk[1]

            def call(strike: Array) -> Float[Array, " date"]:
                return einsum("sd,sd->d", normal_call(mean, variance, strike), weights)

            excess = map_where(wanted, call, strikes).T
            return jnp.where(wanted[None], excess, einsum("sd,sd->d", mean, weights)[:, None])

        parts = (chunked(self.places), chunked(self.weights.T))
        return shared_loop(one, parts, 16 * _CHUNK * len(self.weights)).sum(0)

    def _tables(self, amounts: Array) -> Tables:
        """The mean and variance of the loss of each factor's names, at each of its nodes."""

        @jax.checkpoint
        def one_date(date: tuple[Callable, Array]) -> Float[Array, "factor node 2"]:
            parts = zip(name_moments(date[0](date[1])), (amounts, amounts**2), strict=True)
            sums = [einsum("nf,nk->fk", self.members * a[:, None], x) for x, a in parts]
            return jnp.stack(sums, 2)

        size = 8 * len(amounts) * self.node_weights.shape[1]
        return jnp.moveaxis(loop(one_date, (self.conditional, self.node_factors), size), 0, 3)


def _looked_up(tables: Tables, places: Float[Array, "scenario factor"]) -> tuple[Moments, Moments]:
    """A factor between two nodes is at one or the other, which adds to the variance."""
    mean = variance = jnp.zeros(())
    for table, place in zip(tables, places.T, strict=True):
        below, above, share = neighbours(table, place)
        step, share = above - below, share[:, 0]
        mean += below[:, 0] + share * step[:, 0]
        variance += below[:, 1] + share * (step[:, 1] + (1 - share) * step[:, 0] ** 2)
    return mean, variance
