"""Simulated paths, and payoffs on them that have unbiased derivatives.

A default indicator has a derivative of 0. But given the factors, an expectation is linear in each
name's default probability p_i, and its slope is E[f(with i in default) - f(without)]. Each path
gives that for every name, and it is worked out only if a derivative is asked for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.scenarios import Barriers, Conditional
from diffcdo.numerics.arrays import einsum, take
from diffcdo.numerics.derivatives import batched_with
from diffcdo.numerics.loops import map_each

PathPayoff = Callable[[Float[Array, "sum state"]], Float[Array, "*payoff state"]]


class FactorPaths(NamedTuple):
    """Whatever is the same at every date has a first axis of length 1."""

    factors: Float[Array, "#date path ..."]
    ratios: Float[Array, "#date path"]  # likelihood-ratio weights: value 1, gradient d log p

    @classmethod
    def plain(cls, factors: Array) -> "FactorPaths":
        return cls(factors, jnp.ones((1, factors.shape[1])))

    def at(self, date: Array) -> "FactorPaths":
        """Without the axis of dates."""
        return FactorPaths(*(x[0] if len(x) == 1 else x[date] for x in self))


class SimulatedPaths(NamedTuple):
    conditional: Conditional
    drawn: FactorPaths
    barriers: Barriers
    spare: Float[Array, " path"]  # one more uniform
    weights: Float[Array, " path"]

    def at(self, date: Array) -> tuple[Conditional, Array]:
        """One date's conditional and factors."""
        return take(self.conditional, date), self.drawn.at(date).factors

    def by_date(self, work: Callable[[Array], Any], dates: np.ndarray) -> Any:
        """Stacks `work(date)`, each of whose arrays has a last axis of paths."""

        def weighted(date: Array) -> Any:
            ratios = self.drawn.at(date).ratios
            return jax.tree.map(lambda x: x * jnp.broadcast_to(ratios, x.shape), work(date))

        return map_each(weighted, dates)


class Amounts(NamedTuple):
    """A name's default adds `fixed + per_recovery * its recovery` to each of some sums."""

    fixed: Float[Array, "sum name"]
    per_recovery: Float[Array, "sum name"]


def simulated_payoff(
    payoff: PathPayoff,
    amounts: Amounts,
    recoveries: Float[Array, " name"],
    conditional: Conditional,
    factors: Array,
    barriers: Barriers,
) -> Float[Array, "*payoff path"]:
    """At one date. The `recoveries` serve unless the conditional has its own."""
    if not conditional.stochastic:
        adds = amounts.fixed + amounts.per_recovery * recoveries[None]
        defaulted = conditional.defaulted(factors, barriers)
        sums = einsum("cn,np->cp", adds, defaulted)
        outcomes = (conditional(factors)[None], defaulted[None], adds[None, :, :, None])
        return with_slopes(payoff, sums, *outcomes)
    p, recovered = conditional(factors)
    reached = jnp.heaviside(p.cumsum(0) - barriers.uniforms[None], 0.0)
    taken = jnp.diff(reached, axis=0, prepend=0.0)
    sums = einsum("cn,np->cp", amounts.fixed, reached[-1])
    sums += einsum("cn,np->cp", amounts.per_recovery, (taken * recovered).sum(0))
    fixed, per_recovery = (x[None, :, :, None] for x in amounts)
    return with_slopes(payoff, sums, p, taken, fixed + per_recovery * recovered[:, None])


def with_slopes(
    payoff: PathPayoff,
    sums: Float[Array, "sum path"],
    p: Float[Array, "outcome name path"],
    taken: Float[Array, "outcome name path"],
    adds: Float[Array, "outcome sum name #path"],
) -> Float[Array, "*payoff path"]:
    """`payoff(sums)`, where the outcomes that were `taken` have each added to the sums."""
    value = payoff(sums)

    def flat(states: Float[Array, "sum name path"]) -> Float[Array, "payoff name path"]:
        return payoff(states.reshape(len(states), -1)).reshape(-1, *states.shape[1:])

    sums, adds = jax.lax.stop_gradient((sums, adds))
    without = sums[:, None] - (adds * taken[:, None]).sum(0)
    steps = jax.vmap(flat)(without[None] + adds) - flat(without)[None]
    return value + _slopes(jax.lax.stop_gradient(steps), p).reshape(value.shape)


@jax.custom_jvp
def _slopes(steps: Float[Array, "outcome payoff name path"], p: Array) -> Array:
    return batched_with((steps, p), jnp.zeros((steps.shape[1], steps.shape[3])))


_slopes.defjvps(None, lambda d_p, _, steps, p: (steps * d_p[:, None]).sum((0, 2)))
