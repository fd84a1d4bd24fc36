"""Engines that keep only the first moments of the loss in each scenario.

They are the normal and large-pool approximations, and the semi-analytical Monte Carlo of section
3.2 of Li (2010).
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from diffcdo.checks import checked_key, whole_number
from diffcdo.core.defaults import Drawing, Draws, JointDefaults, Outline
from diffcdo.core.estimate import Estimate
from diffcdo.core.layers import LossLayers
from diffcdo.core.scenarios import Scenarios
from diffcdo.engines.base import Engine, Job, Refusal
from diffcdo.engines.quadrature import QuadratureEngine
from diffcdo.numerics.arrays import einsum, replace
from diffcdo.numerics.sampling import sobol_normals

BATCHES = 8  # more would give a better standard error, but Sobol points gain most in large sets


class ConditionalNormal(QuadratureEngine):
    """Takes the loss in each scenario as normal, with its true mean and variance (Shelton, 2004).

    A normal loss can be negative, or more than the pool can lose. Those parts stay with the lowest
    and highest tranches, so that tranches add up to the pool.

    Examples:
        >>> large = dc.Market.from_hazards(
        ...     map(str, range(30)), 0.02, 0.4, discount, date="2025-11-19"
        ... )
        >>> equity = dc.Tranche(dc.Pool(large.names), 0, 0.1, "1Y")
        >>> value = dc.price(equity, large, model, engine=dc.ConditionalNormal())
        >>> print(round(float(value.par_spread), 4))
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


class SemiAnalytic(ConditionalNormal):
    """Samples the factors of a `MultiFactorDIC`, and takes the loss given them as normal.

    Prices and Greeks have a `standard_error`, from eight independent batches.

    Args:
        key: the same key gives the same points.
        paths: the least number to run. Each batch of Sobol points is rounded up to a power of two.
        sobol: scrambled Sobol points, or else pseudo-random ones.
        control_variate: whether to cut the error with the price at 100% correlation. By default,
            only pseudo-random points use it: Sobol points gain nothing more from it.

    Examples:
        >>> engine = dc.SemiAnalytic(jax.random.key(0), paths=65_536)
        >>> print(engine.paths, engine.sobol)
        65536 True
    """

    label: ClassVar[str] = "semi-analytic"
    samples: ClassVar[bool] = True
    key: PRNGKeyArray
    paths: int = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)
    control_variate: bool = eqx.field(static=True)
    _batch: Int[Array, ""] | None = eqx.field(repr=False)

    def __init__(
        self,
        key: PRNGKeyArray,
        *,
        paths: int = 8192,
        sobol: bool = True,
        control_variate: bool | None = None,
    ) -> None:
        self.key, self.sobol = checked_key(key), sobol
        self.control_variate = not sobol if control_variate is None else control_variate
        self.paths, self._batch = whole_number("paths", paths, least=256, most=2**24), None

    def admit(self, model: Outline) -> None:
        if not model.tabulated:
            name = type(self).__name__
            raise Refusal(
                f"{name} samples the factors of a MultiFactorDIC: use ConditionalNormal()"
            )

    def in_parts(self, work: Callable[[Engine], Any]) -> Estimate:
        return Estimate(jax.vmap(lambda k: work(replace(self, _batch=k)))(jnp.arange(BATCHES)))

    def expect(self, payoff: Any, defaults: JointDefaults) -> Estimate:
        if self._batch is None:
            return self.in_parts(lambda part: part.expect(payoff, defaults).mean)
        return super().expect(payoff, defaults)

    def excess(self, scenarios: Scenarios, layers: LossLayers, mean: Array) -> Array:
        """Uses the sample's E[L], so that noise cancels in E[L] - E[(L - K)+]."""
        return self.expected_payoffs(scenarios, layers).T

    @property
    def draws(self) -> Drawing:
        return self._draws

    def _draws(self, factors: int) -> Draws:
        size, keys = math.ceil(self.paths / BATCHES), jax.random.split(self.key, BATCHES)
        if self.sobol:
            size = 1 << (size - 1).bit_length()
            normals = jax.vmap(lambda key: sobol_normals(key, size, factors))(keys)
        else:
            normals = jax.random.normal(self.key, (BATCHES, size, factors))
        return Draws(normals, self._batch, self.control_variate)
