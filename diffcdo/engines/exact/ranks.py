"""The exact engine for baskets, by the distribution of the number of defaults."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.defaults import Followed, JointDefaults
from diffcdo.core.estimate import Estimate
from diffcdo.core.ranks import NameLosses, NthLoss, WithinStep
from diffcdo.core.scenarios import Outcomes, Scenarios
from diffcdo.engines.base import Engine
from diffcdo.numerics.arrays import einsum, repeated
from diffcdo.numerics.counting import count_tree, leave_one_out

_MOST_NODES = 4  # along a step's line, which is exact for up to eight names


class ExactRanks(Engine):
    label: ClassVar[str] = "exact"

    def expect(self, payoff: NthLoss, defaults: JointDefaults) -> Estimate:
        times, needed = payoff.dates.times, payoff.needed[:, None]
        losses = payoff.losses(defaults.curves.recoveries, defaults.probabilities(times[-1:])[0])
        # The counts of future defaults at which each basket is triggered, and is one short of that.
        counts = jnp.arange(len(losses.held) + 1)[None]
        triggers = 1.0 * ((counts >= needed) & (needed > 0))
        pivots = 1.0 * (counts[:, :-1] == needed - 1)

        def triggering(p: Array | Outcomes, weights: Array) -> Float[Array, " trade"]:
            masses = count_tree(losses.split(p)[0])[-1][:, 0]
            return einsum("jk,k->j", triggers, einsum("ks,s->k", masses, weights))

        if payoff.alike:
            at_ends, excess = defaults.scenarios(times), jnp.zeros(())
        else:
            followed, last = defaults.followed(payoff.steps), payoff.last_steps
            at_ends, excess = followed.quadrature(last), _excess(followed, losses, pivots)[last]
        triggered = at_ends.at_dates(payoff.dates.used).total(triggering)
        return Estimate.exact(jnp.stack([(losses.mean * triggered + excess).T, triggered.T]))


def _excess(
    followed: Followed, losses: NameLosses, pivots: Float[Array, "trade others"]
) -> Float[Array, "step trade"]:
    """The sum over names and steps of P(n - 1 others are in default) times the name's excess."""
    nodes, masses = np.polynomial.legendre.leggauss(min(_MOST_NODES, (pivots.shape[1] + 1) // 2))

    def excess(step: Float[Array, "3 name scenario"], weights: Array) -> Float[Array, " trade"]:
        start, end, gains = step
        p = jnp.concatenate([start + (node + 1) / 2 * (end - start) for node in nodes], axis=1)
        table = jnp.broadcast_to(pivots[..., None], (*pivots.shape, p.shape[1]))
        gains = jnp.concatenate([mass / 2 * gains * weights[None] for mass in masses], axis=1)
        return einsum("jns,ns->j", leave_one_out(count_tree(p), table), gains)

    (earlier, before), now = followed.shifted(-1), followed.scenarios
    count = len(now.weights)
    steps = WithinStep(earlier, now.conditional, jnp.arange(count) > 0, repeated(losses, count))
    pairs = jnp.stack([before, now.factors], axis=2)
    return Scenarios(now.weights, pairs, steps).total(excess).cumsum(0)
