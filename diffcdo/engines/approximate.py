"""Engines that keep only the first moments of the loss in each scenario."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcdo.engines.base import DeterministicEngine, Layers, moments
from diffcdo.engines.convolved import convolved_excess
from diffcdo.engines.tabulated import scenario_means, tabulated_total
from diffcdo.models.base import Scenarios
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.control import when_recomputed
from diffcdo.numerics.special import normal_cdf, normal_pdf


class ConditionalNormal(DeterministicEngine):
    """Takes the loss in each scenario as normal, with its true mean and variance (Shelton, 2004).

    A normal loss can be negative, or more than the pool can lose. Those parts stay with the lowest
    and highest tranches, so that tranches add up to the pool.
    """

    label: ClassVar[str] = "conditional-normal"

    def expected_payoffs(self, scenarios: Scenarios, layers: Layers) -> Float[Array, "date layer"]:
        strikes = jnp.append(layers.lower, layers.upper)
        beyond = layers.above_all_losses(strikes)
        excess = _expected_excess(scenarios, layers.amounts, strikes, (strikes > 0) & ~beyond)
        lower, upper = jnp.split(jnp.where((beyond & (strikes > 0))[None], 0, excess), 2, axis=1)
        return lower - upper

    def distribution(self, scenarios: Scenarios, amounts: Array) -> tuple[Array, Array]:
        reach = 4 * jnp.sqrt((amounts**2).sum())  # eight of the greatest possible deviations
        losses = jnp.linspace(-reach, amounts.sum() + reach, 4097)
        excess = _expected_excess(scenarios.listed(), amounts, losses, jnp.ones(len(losses), bool))[
            0
        ]
        # Second differences share each loss between its neighbours, keeping the mean.
        beyond = -jnp.diff(excess) / jnp.diff(losses)
        beyond = jax.lax.cummin(jnp.clip(beyond, 0, 1))
        return losses, -jnp.diff(beyond, prepend=1.0, append=0.0)


class LargePool(DeterministicEngine):
    """Takes the loss in each scenario as its mean, as in a pool of countless small names
    (Vasicek, 1991). Each name keeps its own curve, weight and recovery."""

    label: ClassVar[str] = "large-pool"

    def expected_payoffs(self, scenarios: Scenarios, layers: Layers) -> Float[Array, "date layer"]:
        def weighted_sum(p: Array, weights: Array) -> Array:
            return einsum("js,s->j", layers.payoffs(moments(p, layers.amounts)[0]), weights)

        return scenarios.total(weighted_sum)

    def distribution(self, scenarios: Scenarios, amounts: Array) -> tuple[Array, Array]:
        return scenario_means(scenarios, amounts)[0], scenarios.weights[0]

    def granularity(self, names: int) -> int:
        # With no noise left to smooth the payoff's corners, only close scenarios resolve them.
        return 2**18


def _expected_excess(
    scenarios: Scenarios, amounts: Array, strikes: Array, wanted: Bool[Array, " strike"]
) -> Float[Array, "date strike"]:
    """E[max(L - strike, 0)] where that is `wanted`, and otherwise E[L]."""

    def by_name(p: Array, weights: Array) -> Array:
        mean, variance = moments(p, amounts)
        excess = _normal_excess(mean[None], variance[None], strikes[:, None])
        return einsum("js,s->j", jnp.where(wanted[:, None], excess, mean[None]), weights)

    def by_table(mean: Array, variance: Array, weights: Array) -> Array:
        def one(strike: tuple[Array, Array]) -> Array:
            def work() -> Array:
                return einsum("sd,sd->d", _normal_excess(mean, variance, strike[0]), weights)

            return when_recomputed(strike[1], work)

        excess = jax.lax.map(one, (strikes, wanted)).T
        return jnp.where(wanted[None], excess, einsum("sd,sd->d", mean, weights)[:, None])

    if scenarios.grid is None:
        return scenarios.total(by_name)
    if scenarios.grid.common is not None:
        excess, mean = convolved_excess(scenarios, amounts, strikes)
        return jnp.where(wanted[None], excess, mean[:, None])
    return tabulated_total(scenarios, amounts, by_table)


def _normal_excess(mean: Array, variance: Array, strike: Array) -> Array:
    """E[max(L - strike, 0)] for a normal L."""
    gap, deviation = mean - strike, jnp.sqrt(jnp.maximum(variance, 0) + 1e-24)
    score = jnp.clip(gap / deviation, -12, 12)
    return gap * normal_cdf(score) + deviation * normal_pdf(score)
