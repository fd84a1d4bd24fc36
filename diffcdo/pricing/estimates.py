"""What defaults are expected to take from any trades, by any engine."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.engines.semi_analytic import BATCHES, SemiAnalytic
from diffcdo.engines.simulation import Paths
from diffcdo.numerics.derivatives import first_order
from diffcdo.pricing.attrition import scenarios_of, with_strikes
from diffcdo.pricing.baskets import (
    basket_attrition,
    basket_seasoning,
    simulated_baskets,
    step_times,
)
from diffcdo.pricing.nested import nested_attrition, nested_seasoning, simulated_nest
from diffcdo.pricing.sampling import simulation_of
from diffcdo.pricing.tranches import simulated_tranches, tranche_attrition, tranche_seasoning
from diffcdo.problem import Problem
from diffcdo.structures import Basket, Nesting

Struck = Float[Array, "date name"] | None


def attrition_batches(
    problem: Problem, struck: Struck = None
) -> Float[Array, "batch 2 trade date"]:
    """The fraction of what is outstanding that is lost, and the fraction that stops paying premium.

    An engine that samples gives several independent estimates, and any other gives one. `struck` is
    as for `expected_amounts`.
    """
    engine = problem.engine
    if isinstance(engine, MonteCarlo):
        value, slope = (functools.partial(_simulated, smooth=smooth) for smooth in (False, True))
        return first_order(value, slope, (problem, struck))
    if isinstance(engine, SemiAnalytic):
        batch = jax.vmap(lambda k: tranche_attrition(problem.replace(engine=engine.in_batch(k))))
        return batch(jnp.arange(BATCHES))
    if isinstance(problem.structure, Basket):
        return basket_attrition(problem)[None]
    if isinstance(problem.structure, Nesting):
        marginals, used = (
            problem.marginals(problem.plan.times),
            jnp.ones(len(problem.plan.times), bool),
        )
        scenarios = scenarios_of(problem, problem.factor_model, marginals, used)
        conditional, _ = with_strikes(scenarios.conditional, marginals, struck)
        return nested_attrition(problem, scenarios._replace(conditional=conditional))[None]
    return tranche_attrition(problem, struck)[None]


def expected_attrition(problem: Problem, struck: Struck = None) -> Float[Array, "2 trade date"]:
    return attrition_batches(problem, struck).mean(0)


def seasoning(problem: Problem) -> tuple[Float[Array, " trade"], Float[Array, " trade"]]:
    """The fraction of each trade that past defaults have left, and the fraction lost to them."""
    if isinstance(problem.structure, Nesting):
        return nested_seasoning(problem)
    basket = isinstance(problem.structure, Basket)
    return basket_seasoning(problem) if basket else tranche_seasoning(problem)


def final_losses(problem: Problem) -> Float[Array, " trade"]:
    """`Valuation.expected_loss`, with no work on earlier dates unless it depends on them."""
    plan = problem.plan
    if not isinstance(problem.structure, Basket):
        plan = plan._replace(times=plan.horizons, slots=jnp.arange(len(plan.horizons))[:, None])
        problem = problem.replace(plan=plan, host_times=None)
    lost = expected_attrition(problem)[0]
    return lost[jnp.arange(len(lost)), plan.slots[plan.contracts, -1]]


def simulated_attrition(
    problem: Problem, probabilities: Float[Array, "date name"], paths: Paths
) -> tuple[Float[Array, "date 2 trade path"], Float[Array, "date path"]]:
    """Each path's attrition, and a control variate for it."""
    if isinstance(problem.structure, Basket):
        return simulated_baskets(problem, paths)
    simulate = simulated_tranches if problem.structure is None else simulated_nest
    return simulate(problem, probabilities, paths)


def _simulated(args: tuple[Problem, Struck], smooth: bool) -> Float[Array, "batch 2 trade date"]:
    """If it is `smooth`, only its derivative matters."""
    problem, struck = args
    times, known = problem.plan.times, None if smooth else problem.known_times
    if isinstance(problem.structure, Basket):
        times, known = (x if x is None else step_times(problem, x) for x in (times, known))
    marginals = problem.marginals(times)
    simulation = simulation_of(problem, marginals, known)
    conditional, probabilities = with_strikes(simulation.conditional, marginals, struck)
    observe = functools.partial(simulated_attrition, problem, probabilities)
    means = simulation._replace(conditional=conditional).batch_means(observe, smooth=smooth)
    return jnp.moveaxis(means, 1, 3)
