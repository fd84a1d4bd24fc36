"""Defaults after a start date. Given the factors' path, names still default independently then."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.defaults import Drawing, JointDefaults, Sampler
from diffcdo.core.layers import TrancheLoss
from diffcdo.core.scenarios import Conditional, Outcomes, Scenarios, Typical
from diffcdo.numerics.arrays import epsilon, library_for, replace, take


class ResetLoss(TrancheLoss):
    """Layers of the loss since a start, which is the maturity of the last layer."""

    title: ClassVar[str] = "a tranche whose strikes reset"
    of_two_dates: ClassVar[bool] = True

    @property
    def realised(self) -> Float[Array, " 2"]:
        return jnp.zeros(2)

    @property
    def steps(self) -> Float[Array, " step"]:
        """The first is the start."""
        start = take(self.dates.horizons, self.dates.maturities[-1])
        return library_for(self.dates).maximum(self.dates.times, start)

    def at_maturity(self) -> "ResetLoss":
        return self

    def counted(self, defaults: JointDefaults) -> JointDefaults:
        return _Since(defaults.curves, defaults, self.steps)


def between(earlier: Any, later: Any) -> Any:
    """The chance of a default between two dates, from what a `Conditional` gives at each.

    Under a stochastic recovery it is by outcome, at the recovery that keeps the expected amount:

        r = (P_2 r_2 - P_1 r_1) / (P_2 - P_1), held within 0 and 1.
    """
    if not isinstance(later, Outcomes):
        return later - earlier
    chances = later.probabilities - earlier.probabilities
    some = jnp.abs(chances) > epsilon() ** 0.75
    odds = jnp.where(some, earlier.probabilities / jnp.where(some, chances, 1), 0)
    recoveries = later.fractions + odds * (later.fractions - earlier.fractions)
    within = (recoveries >= 0) & (recoveries <= 1)  # `clip` would halve a slope at a bound
    return Outcomes(chances, jnp.where(within, recoveries, recoveries > 1))


class _Since(JointDefaults):
    """At the `steps` of its payoff, whatever times it is asked for."""

    inner: JointDefaults
    steps: Float[Array, " date"]

    def probabilities(self, times: Array) -> Array:
        p = self.inner.probabilities(self.steps)
        return p - p[:1]

    def scenarios(
        self, times: Array, granularity: int | None = None, draws: Drawing = None
    ) -> Scenarios:
        found, shifted, _ = self.inner.followed(self.steps, granularity)
        first, factors = shifted(-len(self.steps))
        both = jnp.stack([factors, found.factors], 2)
        return replace(found, factors=both, conditional=_Window(first, found.conditional))

    def sampler(self, times: Array, *, smooth: bool) -> Sampler:
        conditional, dimension, draw = self.inner.path_sampler(self.steps, smooth=smooth)

        def paired(*given: Any) -> Any:
            paths = draw(*given)
            first = jnp.broadcast_to(paths.factors[:1], paths.factors.shape)
            return paths._replace(factors=jnp.stack([first, paths.factors], 2))

        first = take(conditional, np.zeros(len(self.steps), int))
        return Sampler(_Window(first, conditional), dimension, paired)


class _Window(Conditional):
    first: Conditional
    last: Any

    def __call__(self, factors: Float[Array, "scenario 2 ..."]) -> Any:
        return between(self.first(factors[:, 0]), self.last(factors[:, 1]))

    @property
    def stochastic(self) -> bool:
        return self.last.stochastic

    def typical(self) -> Typical:
        return self.last.typical()
