"""Simulated paths of the factors and of the names' defaults, a chunk at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.core.dynamics import Dynamics, State, drawn
from diffcdo.core.scenarios import Outcomes
from diffcdo.core.windows import between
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
    """By stop: 1 for each name that has defaulted, and its recovery.

    A name defaults at the first stop at which its chance of having done so exceeds its uniform.
    Its recovery is drawn from those of the defaults since the stop before, and then stays.
    """
    stops = jnp.arange(len(dynamics.stops))

    def by_stop(stop: Array) -> Outcomes:
        return Outcomes.of(dynamics.by_then(stop, take(states, stop)), dynamics.recoveries)

    chances = jax.vmap(by_stop)(stops)
    reached = uniforms[None, :, :1] < chances.probabilities.sum(1)
    dead = jax.lax.cummax(1.0 * reached)
    earlier = jax.tree.map(lambda x: jnp.concatenate([0 * x[:1], x[:-1]]), chances)

    def recovery(window: Outcomes) -> Float[Array, "name 1"]:
        total = window.probabilities.clip(0).sum((0, 2))
        return (drawn(window, uniforms[:, 1] * total).probabilities * window.fractions).sum(0)

    new = jnp.diff(dead, axis=0, prepend=0.0)
    recoveries = (new * jax.vmap(recovery)(between(earlier, chances))).sum(0)
    return Outcomes(dead[:, None], jnp.broadcast_to(recoveries, dead.shape)[:, None])
