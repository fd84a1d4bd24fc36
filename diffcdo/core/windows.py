"""Defaults after a start date. Given the factors' path, names still default independently then."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.defaults import Drawing, JointDefaults, Sampler
from diffcdo.core.layers import TrancheLoss
from diffcdo.core.payoff import KnownRecoveries
from diffcdo.core.scenarios import Conditional, Scenarios
from diffcdo.errors import InputError
from diffcdo.numerics.arrays import library_for, replace, take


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

    def planned(self, pool: KnownRecoveries) -> "ResetLoss":
        if pool.stochastic:
            raise InputError(
                f"{self.title} needs the recoveries of the defaults between two dates, but a "
                "stochastic recovery gives only those of all the defaults by each date: use a "
                "model without one, or give a fixed_recovery"
            )
        return self

    def at_maturity(self) -> "ResetLoss":
        return self

    def counted(self, defaults: JointDefaults) -> JointDefaults:
        return _Since(defaults.curves, defaults, self.steps)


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
    last: Conditional

    def __call__(self, factors: Float[Array, "scenario 2 ..."]) -> Float[Array, "name scenario"]:
        """Conditional Survival may let p fall a little within a premium period."""
        return (self.last(factors[:, 1]) - self.first(factors[:, 0])).clip(0)
