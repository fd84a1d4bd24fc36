"""The exact engine for nested pools: the multivariate recursion, or else enumeration.

The recursion is that of Baheti, Mashal, Naldi and Schloegl (2005), and follows a plan. That fixes
the levels. For derivatives in the amounts, strikes and weights that made it, each state also
carries, for each open pool, the expected change in that pool's sum. Those changes are zero, and
have only a derivative.
"""

import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcdo.checks import is_traced, primal
from diffcdo.core.defaults import JointDefaults
from diffcdo.core.nested import NestedLoss, Network
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.core.scenarios import Scenarios
from diffcdo.engines.base import Job, Refusal
from diffcdo.engines.exact.enumeration import state_losses, state_masses
from diffcdo.engines.exact.recursion_plan import Enter, Fold, Recursion, exact_plans
from diffcdo.engines.quadrature import PoolMean, ScenarioEngine
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.derivatives import nan_gradient

# By default the recursion is used up to about a quarter of a minute's work, or of compiling.
_MOST_WORK, _MOST_STEPS = 3e10, 100
_MOST_ENUMERATED = 14  # names that are enumerated, if they overlap so much that no recursion helps
_SIMULATE = "leave out the engine, or use MonteCarlo(key)"
_DENSE = 16  # a matrix product is the faster, unless it has this many times more terms


class ExactNested(ScenarioEngine):
    """It has a recursion for the losses, and one for any recoveries. With none, it enumerates."""

    recursions: tuple[Recursion, ...]
    label: ClassVar[str] = "exact"

    def is_linear_for(self, payoff: Payoff) -> bool:
        return True

    def summed(
        self, payoff: NestedLoss, recoveries: Array, scenarios: Scenarios, mean: PoolMean
    ) -> Expected:
        total = jnp.zeros(())
        for side, network in enumerate(payoff.networks(recoveries)):
            levels, masses = self._top(scenarios, network, side)
            if self.recursions and not self.recursions[side].moving:
                masses += nan_gradient(network)
            future = functools.partial(payoff.future, recoveries, side)
            table = jax.jvp(future, (levels,), (jnp.ones_like(levels),))
            total += einsum("mptk,dmk->ptd", jnp.stack(table[: masses.shape[1]]), masses)
        return total

    def distribution(self, payoff: NestedLoss, defaults: JointDefaults) -> tuple[Array, Array]:
        network = payoff.networks(defaults.curves.recoveries)[0]
        levels, masses = self._top(defaults.scenarios(payoff.dates.times), network, 0)
        return levels + nan_gradient(network), masses[0, 0]

    def _top(
        self, scenarios: Scenarios, network: Network, side: int
    ) -> tuple[Float[Array, " level"], Float[Array, "date moment level"]]:
        """The sums at the top of a network, with their probabilities and any expected changes."""
        if self.recursions:
            plan = self.recursions[side]
            return plan.levels[0], joint_masses(scenarios, network, plan)
        levels = network.top_sum(jax.vmap(state_losses)(network.amounts))
        return levels, scenarios.total(state_masses)[:, None]


def planned_recursion(payoff: NestedLoss, job: Job) -> ExactNested:
    pool, attach, detach = job.recoveries, primal(payoff.attach), primal(payoff.detach)
    highest = [1.0, 1.0] if attach is None or detach is None else [detach.max(), 1 - attach.min()]
    few = len(pool.names) <= _MOST_ENUMERATED and not pool.stochastic
    given = (payoff.nest, pool.means, payoff.fixed_recovery)
    moving = pool.varying == "recoveries" or is_traced(given)
    tops = highest[: 1 + payoff.amortises]
    try:
        plans, costs = exact_plans(*given, tops, pool.stochastic, moving, _SIMULATE)
    except Refusal:
        if few:
            return ExactNested(())
        raise
    work, steps = sum(cost.work for cost in costs), sum(cost.steps for cost in costs)
    dates = len(np.unique(payoff.dates.times))
    slow = work * job.model.scenarios * dates > _MOST_WORK or steps > _MOST_STEPS
    costly = slow and not job.asked
    if costly and not few:
        raise Refusal(f"the exact recursion would be slow: {_SIMULATE}")
    return ExactNested(() if few and (costly or work > 2**18) else plans)


class _State(NamedTuple):
    pools: tuple[int, ...]  # that of each axis
    masses: Array
    changes: dict[int, Array]

    def fronted(self, pools: tuple[int, ...]) -> "_State":
        """With these pools' axes first, opening any that is not yet open."""
        have = self.pools + tuple(pool for pool in pools if pool not in self.pools)
        order = pools + tuple(pool for pool in have if pool not in pools)

        def turned(x: Array) -> Array:
            opened = x.reshape(x.shape + (1,) * (len(have) - x.ndim))
            return opened.transpose(*map(have.index, order))

        return _State(order, *jax.tree.map(turned, (self.masses, self.changes)))


def joint_masses(
    scenarios: Scenarios, network: Network, plan: Recursion
) -> Float[Array, "date moment *level"]:
    """The probabilities of the levels of the pools at the top; and then, if the plan is moving, the
    change in the last one's sum."""
    tops = tuple(pool for pool, parent in enumerate(network.parents) if parent < 0)
    moved = jax.tree.map(lambda x: x - jax.lax.stop_gradient(x), network)

    @jax.checkpoint
    def one(groups: Float[Array, "group moment outcome"]) -> Array:
        state = _State((), jnp.ones(()), {})
        for step in plan.steps:
            if isinstance(step, Enter):
                state = _entered(state, step, groups[step.group])
            else:
                state = _folded(state, step, network, moved.starts if plan.moving else None)
        _, masses, changes = state.fronted(tops)
        change = changes.get(tops[-1], 0) + moved.starts[tops[-1]] * masses
        return jnp.stack([masses, change][: 1 + plan.moving])

    def weighted_sum(p: Array, weights: Array) -> Array:
        groups = _group_masses(p, plan, moved.amounts)
        batch = plan.batch if plan.batch > 1 else None
        return einsum("s,s...->...", weights, jax.lax.map(one, groups, batch_size=batch))

    return scenarios.total(weighted_sum)


def _group_masses(
    p: Float[Array, "name scenario"], plan: Recursion, changes: Float[Array, "pool name"]
) -> Float[Array, "scenario group moment outcome"]:
    """Each group's own distribution, name by name, with all the groups side by side."""
    (_, groups, outcomes), places = plan.outcomes.shape, plan.moving * plan.pools.shape[1]

    def add(masses: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        names, moves = slot
        chance = (p[names] * (names >= 0)[:, None])[:, None, None]
        after = masses
        if plan.moving:
            gains = changes[plan.pools, names[:, None]][..., None, None]
            after = masses.at[:, 1:].add(gains * masses[:, :1])
        pushed = einsum("gon,gmos->gmns", jax.nn.one_hot(moves, outcomes), after)
        return masses * (1 - chance) + pushed * chance, None

    start = jnp.zeros((groups, 1 + places, outcomes, p.shape[1])).at[:, 0, 0].set(1)
    return jnp.moveaxis(jax.lax.scan(add, start, (plan.names, plan.outcomes))[0], 3, 0)


def _entered(state: _State, step: Enter, group: Float[Array, "moment outcome"]) -> _State:
    pools, masses, changes = state.fronted(step.pools)
    moves = jnp.zeros((len(step.moves[0]), 1), int)
    for own, size in zip(step.moves, step.sizes, strict=True):
        moves = (size * moves[:, :, None] + own[:, None]).reshape(len(own), -1)
    shape = step.sizes + masses.shape[len(step.pools) :]

    def push(x: Array, moment: int = 0) -> Array:
        flat = x.reshape(moves.shape[1], -1)
        pushed = _pushed(flat, group[moment, : len(moves)], moves, math.prod(step.sizes))
        return pushed.reshape(shape)

    changes = jax.tree.map(push, changes)
    for moment, pool in enumerate(step.pools[: len(group) - 1], start=1):
        changes[pool] = changes.get(pool, 0) + push(masses, moment)
    return _State(pools, push(masses), changes)


def _folded(state: _State, step: Fold, network: Network, starts: Array | None) -> _State:
    """`starts` are the changes in the network's, if it is moving."""
    parent, moves = network.parents[step.pool], step.moves.reshape(1, -1)
    pools, masses, changes = state.fronted((step.pool, parent))
    if starts is not None:
        held, own = jax.lax.stop_gradient(network), changes.pop(step.pool, 0 * masses)
        passed = network.passed_on(step.pool, step.levels + starts[step.pool])
        slopes = jax.grad(lambda sums: held.passed_on(step.pool, sums).sum())(step.levels)
        gains = einsum("k,k...->k...", passed - jax.lax.stop_gradient(passed), masses)
        changes[parent] = changes.get(parent, 0) + gains + einsum("k,k...->k...", slopes, own)

    def push(x: Array) -> Array:
        pushed = _pushed(x.reshape(moves.size, -1), jnp.ones(1), moves, step.size)
        return pushed.reshape(step.size, *x.shape[2:])

    return _State(pools[1:], *jax.tree.map(push, (masses, changes)))


def _pushed(
    x: Float[Array, "before rest"],
    chances: Float[Array, " outcome"],
    moves: Int[Array, "outcome before"],
    size: int,
) -> Float[Array, "after rest"]:
    """after[moves[o, k]] += chances[o] * x[k]: adds each outcome's mass to its destination."""
    if size <= _DENSE * max(len(moves), 2) and x.shape[1] >= 8:
        shares = jnp.broadcast_to(chances[:, None], moves.shape)
        matrix = jnp.zeros((size, len(x))).at[moves, jnp.arange(len(x))[None]].add(shares)
        return einsum("ab,br->ar", matrix, x)

    def add(total: Array, outcome: tuple[Array, Array]) -> tuple[Array, None]:
        return total.at[outcome[0]].add(outcome[1] * x), None

    return jax.lax.scan(add, jnp.zeros((size, x.shape[1])), (moves, chances))[0]
