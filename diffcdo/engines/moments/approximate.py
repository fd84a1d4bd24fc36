"""The normal and large-pool approximations of the loss in each scenario."""

import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.core.defaults import Outline
from diffcdo.core.layers import LossLayers
from diffcdo.core.scenarios import Scenarios
from diffcdo.engines.base import Engine, Job
from diffcdo.engines.quadrature import QuadratureEngine
from diffcdo.numerics.arrays import einsum


class ConditionalNormal(QuadratureEngine):
    """Takes the loss in each scenario as normal, with its true mean and variance (Shelton, 2004).

    A normal loss can be negative, or more than the pool can lose. Those parts stay with the lowest
    and highest tranches, so that tranches add up to the pool.

    Examples:
        >>> large = dc.Market.from_hazards(
        ...     map(str, range(30)), 0.02, 0.4, discount, date="2025-11-19"
        ... )
        >>> equity = dc.Tranche(dc.Pool(large.names), 0, 0.1, "1Y")
        >>> print(
        ...     round(
        ...         float(dc.price(equity, large, model, engine=dc.ConditionalNormal()).par_spread),
        ...         4,
        ...     )
        ... )
        0.1172
    """

    label: ClassVar[str] = "conditional-normal"

    def admit(self, model: Outline) -> None:
        if not model.separable:
            super().admit(model)

    def plan(self, job: Job) -> Engine:
        """It warns only under the models for which it is the default."""
        if job.model.tabulated and (names := len(job.recoveries.names)) < 20:
            warnings.warn(
                f"the normal approximation is poor for a pool of {names} names: use Exact() for "
                "two factors, or MonteCarlo(key)",
                stacklevel=2,
            )
        return self

    def expected_payoffs(
        self, scenarios: Scenarios, layers: LossLayers
    ) -> Float[Array, "date layer"]:
        strikes = jnp.append(layers.lower, layers.upper)
        beyond = layers.above_all_losses(strikes)
        excess = scenarios.normal_excess(layers.amounts, strikes, (strikes > 0) & ~beyond)
        lower, upper = jnp.split(jnp.where((beyond & (strikes > 0))[None], 0, excess), 2, axis=1)
        return lower - upper

    def loss_distribution(self, scenarios: Scenarios, amounts: Array) -> tuple[Array, Array]:
        reach = 4 * jnp.sqrt((amounts**2).sum())  # eight of the greatest possible deviations
        losses = jnp.linspace(-reach, amounts.sum() + reach, 4097)
        listed = scenarios.reweighted(scenarios.weights)  # a convolution would smooth the corners
        excess = listed.normal_excess(amounts, losses, jnp.ones(len(losses), bool))[0]
        # Second differences share each loss between its neighbours, keeping the mean.
        beyond = -jnp.diff(excess) / jnp.diff(losses)
        beyond = jax.lax.cummin(jnp.clip(beyond, 0, 1))
        return losses, -jnp.diff(beyond, prepend=1.0, append=0.0)


class LargePool(QuadratureEngine):
    """Takes the loss in each scenario as its mean, as in a pool of countless small names
    (Vasicek, 1991). Each name keeps its own curve, weight and recovery.

    Examples:
        >>> value = dc.price(tranches, market, model, engine=dc.LargePool())
        >>> print(value.par_spread.round(4))
        [0.3351 0.09  ]
    """

    label: ClassVar[str] = "large-pool"
    # With no noise left to smooth the payoff's corners, only close scenarios resolve them.
    granularity: ClassVar[int] = 2**18

    def expected_payoffs(
        self, scenarios: Scenarios, layers: LossLayers
    ) -> Float[Array, "date layer"]:
        def weighted_sum(p: Array, weights: Array) -> Array:
            return einsum("js,s->j", layers.payoffs(layers.moments(p)[0]), weights)

        return scenarios.total(weighted_sum)

    def loss_distribution(self, scenarios: Scenarios, amounts: Array) -> tuple[Array, Array]:
        return scenarios.means(amounts)[0], scenarios.weights[0]
