"""Simulated paths of the factors and of the names' defaults, a chunk at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.core.dynamics import Dynamics, State, drawn, shares_of
from diffcdo.core.scenarios import Outcomes
from diffcdo.models.conditional_survival.dynamics import draw_states
from diffcdo.numerics.arrays import take
from diffcdo.numerics.programs import program
from diffcdo.pricing.problem import Problem


class Path(NamedTuple):
    states: State  # at each stop
    uniforms: Float[Array, "name 2"]  # by the market's names: for a default, and for its recovery


class Source(NamedTuple):
    """A path's random numbers belong to its number, and not to its chunk."""

    key: PRNGKeyArray
    factors: Any
    clock: Any
    stops: Float[np.ndarray, " stop"]
    names: int

    @program
    def paths(self, numbers: Any) -> Path:
        def one(number: Array) -> Path:
            for_factors, for_names = jax.random.split(jax.random.fold_in(self.key, number))
            states = draw_states(self.factors, self.clock, self.stops, for_factors)
            return Path(states, jax.random.uniform(for_names, (self.names, 2)))

        return jax.vmap(one)(numbers)


@program
def dynamics_of(problem: Problem, dates: Any, stops: Any, wanted: Any = None, most: int = 0) -> Any:
    """With `most` scenarios from the stops that are `wanted`, if there are any."""
    found = problem.bound.defaults(problem.payoff, problem.curves).dynamics(dates, stops)
    return found.for_scenarios(wanted, most) if most else found


def defaults_on(dynamics: Dynamics, states: State, uniforms: Float[Array, "name 2"]) -> Outcomes:
    """By stop: 1 for the outcome of each name that has defaulted, with the outcomes' recoveries.

    A name defaults once its chance of having done so exceeds its first uniform. The second is its
    rank among the outcomes.
    """

    def by_stop(stop: Array) -> tuple[Array, Outcomes]:
        chances = dynamics.by_then(stop, take(states, stop))
        reached = 1.0 * (uniforms[:, :1] < chances.probabilities.sum(0))
        return reached, chances._replace(probabilities=drawn(shares_of(chances), uniforms[:, 1]))

    reached, (outcomes, recoveries) = jax.vmap(by_stop)(jnp.arange(len(dynamics.stops)))
    return Outcomes(jax.lax.cummax(reached)[:, None] * outcomes, recoveries)
