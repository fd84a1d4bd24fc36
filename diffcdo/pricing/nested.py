"""The expected losses of trades on nested pools."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.base import Layers
from diffcdo.engines.enumeration import state_losses, state_masses
from diffcdo.engines.indicators import Amounts
from diffcdo.engines.network import top_sum
from diffcdo.engines.recursion import joint_masses
from diffcdo.engines.simulation import Paths
from diffcdo.models.base import Scenarios
from diffcdo.numerics.arrays import einsum, nan_unless
from diffcdo.numerics.derivatives import tripwire
from diffcdo.pricing.attrition import (
    Struck,
    of_outstanding,
    outstanding,
    scenarios_of,
    with_strikes,
)
from diffcdo.pricing.sampling import paths_attrition
from diffcdo.problem import Problem
from diffcdo.products.nest import Network
from diffcdo.structures import Nesting


def networks_of(problem: Problem) -> list[Network]:
    """Of losses, and of recoveries if they can retire anything."""
    nesting, recoveries = _nesting(problem), problem.paid_curves.recoveries
    sides = (True, False)[: 1 + nesting.amortises]
    return [nesting.nest.network(recoveries, problem.fixed_recovery, losses=side) for side in sides]


def nested_seasoning(problem: Problem) -> tuple[Float[Array, " trade"], Float[Array, " trade"]]:
    lost, retired = _realised(problem).sum(0)[..., 0]
    return outstanding(retired), lost


def nested_attrition(problem: Problem, struck: Struck) -> Float[Array, "2 trade date"]:
    """By the exact engine."""
    marginals = problem.marginals(problem.plan.times)
    scenarios = scenarios_of(problem, marginals).at_dates(problem.used_dates)
    conditional, _ = with_strikes(scenarios.conditional, marginals, struck)
    return summed_nest(problem, scenarios._replace(conditional=conditional))


def summed_nest(problem: Problem, scenarios: Scenarios) -> Float[Array, "2 trade date"]:
    total = jnp.zeros(())
    for side in range(1 + _nesting(problem).amortises):
        levels, masses = top_distribution(problem, scenarios, side)
        if masses.shape[1] == 1 and _nesting(problem).recursions:  # the plan is not moving
            masses += tripwire(networks_of(problem)[side])
        table = jax.jvp(
            lambda sums, side=side: _to_come(problem, side, sums),
            (levels,),
            (jnp.ones_like(levels),),
        )
        total += einsum("mptk,dmk->ptd", jnp.stack(table[: masses.shape[1]]), masses)
    return total


def top_distribution(
    problem: Problem, scenarios: Scenarios, side: int
) -> tuple[Float[Array, " level"], Float[Array, "date moment level"]]:
    """The sums at the top of a network, with their probabilities and any expected changes."""
    network, plans = networks_of(problem)[side], _nesting(problem).recursions
    if plans:
        return plans[side].levels[0], joint_masses(scenarios, network, plans[side])
    levels = top_sum(network, jax.vmap(state_losses)(network.amounts))
    return levels, scenarios.total(state_masses)[:, None]


def simulated_nest(
    problem: Problem, probabilities: Float[Array, "date name"], paths: Paths
) -> tuple[Float[Array, "date 2 trade path"], Float[Array, "date path"]]:
    """Each path's attrition by date, and the loss of all its names less the mean."""
    networks, pools, weights = networks_of(problem), nest_amounts(problem), problem.weights[None]
    amounts = Amounts(*map(jnp.vstack, zip((weights, -weights), pools, strict=True)))

    def attrition(sums: Float[Array, "sum state"]) -> Float[Array, "2 trade state"]:
        tops = map(top_sum, networks, jnp.split(sums[1:], len(networks)))
        return jnp.stack([_to_come(problem, side, top) for side, top in enumerate(tops)]).sum(0)

    return paths_attrition(problem, probabilities, paths, amounts, attrition)


def nest_amounts(problem: Problem) -> Amounts:
    """By network, and within that by pool."""
    nesting = _nesting(problem)
    weights, counts = nesting.nest.weights, np.array(nesting.nest.counts)[:, None]
    sides = [(weights, -weights * ~counts), (weights * counts, weights * ~counts)]
    return Amounts(*map(jnp.concatenate, zip(*sides[: 1 + nesting.amortises], strict=True)))


def _to_come(problem: Problem, side: int, sums: Array) -> Float[Array, "2 trade state"]:
    """What these sums at the top add to the realised ones, as fractions of what is outstanding."""
    realised = _realised(problem)
    left = outstanding(realised.sum(0)[1, :, 0])
    return of_outstanding(_taken(problem, side, sums) - realised[side], left)


def _realised(problem: Problem) -> Float[Array, "side 2 trade 1"]:
    tops = (top_sum(each, jnp.zeros((len(each.parents), 1))) for each in networks_of(problem))
    return jnp.stack([_taken(problem, side, top) for side, top in enumerate(tops)])


def _taken(problem: Problem, side: int, sums: Array) -> Float[Array, "2 trade state"]:
    """The fractions of each trade that are lost and retired."""
    nest, attach, detach = _nesting(problem).nest, problem.terms.attach, problem.terms.detach
    strikes = (1 - detach, 1 - attach) if side else (attach, detach)
    widths = nan_unless(
        (attach >= 0) & (attach < detach) & ((detach <= 1) | nest.counts[-1]), detach - attach
    )
    retired = Layers(sums, *strikes).payoffs(sums) / widths[:, None]
    if not nest.counts[-1]:
        return jnp.stack([(1 - side) * retired, retired])
    recoveries = nest.trigger_recoveries(problem.paid_curves.recoveries, problem.fixed_recovery)
    top = len(nest.parents) - 1
    settled = top + detach.astype(int)  # the row of the nth member to have defaulted, if any has
    recovery = recoveries[jnp.where(settled < len(recoveries), settled, top)]
    return jnp.stack([(1 - recovery[:, None]) * retired, retired])


def _nesting(problem: Problem) -> Nesting:
    assert isinstance(problem.structure, Nesting)
    return problem.structure
