"""A dynamic model: the state of its factors at a later date, and defaults given that state."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from diffcdo.core.layers import PoolSide, TrancheLoss
from diffcdo.core.scenarios import Conditional, Outcomes, Scenarios, Typical
from diffcdo.numerics.arrays import chosen, einsum, epsilon, repeated, take

NO_DYNAMICS = (
    "{} needs a model of how spreads move, but a {} says only how names default together: use "
    "ConditionalSurvival"
)
USUAL_SCENARIOS = 200  # of the factors at each date, on a path. docs/future.md gives the bias
Past = Float[Array, "outcome name 1"]  # 1 for the outcome of each name that has defaulted


class State(NamedTuple):
    """Of the factors, on one path."""

    values: Float[Array, "*stop factor"]
    ahead: Any  # the factors that give their increments from then on
    log_density: Float[Array, "*stop"]  # of the path so far, for derivatives in the parameters


class Dynamics(eqx.Module):
    """A pool's defaults by some dates, as seen from any of some earlier `stops`."""

    dates: Float[Array, " date"]
    stops: Float[Array, " stop"]
    at_stops: Conditional
    recoveries: Float[Array, " name"]

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> State:
        """One path, at each stop."""

    @abc.abstractmethod
    def for_scenarios(self, wanted: Bool[Array, " stop"], most: int) -> Self:
        """Ready to give about so many `scenarios` from some of the stops."""

    @abc.abstractmethod
    def scenarios(self, stop: Array, state: State) -> Scenarios:
        """Values of the factors at each date, given their state. The conditional is the chance of
        any default since today. Dates up to the stop may have any scenarios."""

    @abc.abstractmethod
    def hazards(self, stop: Array, state: State) -> Float[Array, "date name"]:
        """A survivor's cumulative hazard from the stop, given the state."""

    def later(self, stop: Array) -> Bool[Array, " date"]:
        return self.dates > self.stops[stop] + 1e-6

    def by_then(self, stop: Array, state: State) -> Outcomes:
        """The chance of a default by the stop, given the factors, with an axis of one scenario."""
        return Outcomes.of(take(self.at_stops, stop)(state.values[None]), self.recoveries)

    def given(self, stop: Array, state: State, past: Past) -> Scenarios:
        """Scenarios in which the `past` defaults are certain. Whatever is summed over them is then
        linear in each of those, as it is in each probability."""
        found, later = self.scenarios(stop, state), self.later(stop)
        known = repeated((self.by_then(stop, state), past), len(later))
        weights = jnp.where(later[:, None], found.weights, jnp.eye(1, found.weights.shape[1]))
        return Scenarios(weights, found.factors, _Given(found.conditional, *known, later))

    def pool_mean(
        self, stop: Array, state: State, past: Past, given: Scenarios | None
    ) -> Callable[[PoolSide], Float[Array, " date"]]:
        """In closed form, unless the recoveries vary with the scenarios that are `given`."""

        def summed(p: Outcomes, weights: Array) -> Array:
            amounts = jnp.stack([p.probabilities, p.probabilities * p.fractions]).sum(1)
            return einsum("kns,s->kn", amounts, weights)

        if given is not None and given.conditional.stochastic:
            defaulted, recovered = given.total(summed).swapaxes(0, 1)
        else:
            dead, hazards = past.sum((0, 2))[None], self.hazards(stop, state)
            defaulted = dead - (1 - dead) * jnp.expm1(-hazards * self.later(stop)[:, None])
            recovered = defaulted * self.recoveries[None]

        def mean(side: PoolSide) -> Array:
            amounts = jnp.where(side.losses, defaulted - recovered, recovered)
            return einsum("dn,n->d", amounts, side.weights)

        return mean


class _Given(Conditional):
    """A survivor to t defaults by T with probability (p(T) - p(t)) / (1 - p(t)). That may fall a
    little below 0 within a premium period, and is then taken as 0.

    A stochastic recovery gives the law of all the defaults by each date, which no fixed recoveries
    have. So a past default keeps its rank among the outcomes, and takes that rank's recovery at T.
    """

    since_today: Any
    by_then: Outcomes
    past: Past
    later: Bool[Array, "*date"]

    def __call__(self, factors: Array) -> Any:
        now, dead = self.since_today(factors), self.past.sum(0)
        before = self.by_then.probabilities.sum(0)
        p = now.probabilities.sum(0) if self.stochastic else now
        fresh = (
            self.later * (1 - dead) * (p - before).clip(0) / (1 - before).clip(epsilon() ** 0.75)
        )
        if not self.stochastic:
            return dead + fresh
        now = chosen(self.later, now, self.by_then)
        old, new = shares_of(self.by_then), shares_of(now)
        ranks = (new.cumsum(0)[None] - (old.cumsum(0) - old)[:, None]) / old[:, None]
        below = (self.past[:, None] * ranks[:, :-1].clip(0, 1)).sum(0)
        kept = jnp.diff(jnp.append(below, (dead + 0 * p)[None], 0), axis=0, prepend=0.0)
        return Outcomes(kept + fresh[None] * new, now.fractions)

    @property
    def stochastic(self) -> bool:
        return self.since_today.stochastic

    def typical(self) -> Typical:
        return self.since_today.typical()


def shares_of(chances: Outcomes) -> Float[Array, "outcome name scenario"]:
    """The chance of each outcome, given a default."""
    some = chances.probabilities.clip(0) + epsilon()
    return some / some.sum(0, keepdims=True)


def drawn(chances: Float[Array, "outcome name 1"], uniforms: Float[Array, " name"]) -> Past:
    reached = 1.0 * (uniforms[None, :, None] < chances.clip(0).cumsum(0))
    return jnp.diff(reached, axis=0, prepend=0.0)


class OptionLoss(TrancheLoss):
    """The layers of forward tranches that start at an option's expiry. Its expectation has one
    more layer for each trade, which holds the option's value.

    Attributes:
        contract: it has the `expiry`, each trade's `side`, and the value of what is `exercised`.
    """

    contract: Any = None
    title: ClassVar[str] = "an option on a tranche"
    of_states: ClassVar[bool] = True

    def at_maturity(self) -> "OptionLoss":
        return self

    def underlying(self) -> TrancheLoss:
        return TrancheLoss(**{k: x for k, x in vars(self).items() if k != "contract"})
